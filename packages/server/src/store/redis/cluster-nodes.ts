import type { RedisConnection, RedisReply } from './connection.js';
import { Denial } from './refusal.js';

/** A line of CLUSTER NODES or CLUSTER REPLICAS. */
interface ClusterNode {
  readonly id: string;
  readonly flags: readonly string[];
  readonly primaryId: string;
}

/** Only a majority can mark a node `fail`, so a primary that is cut off never sees that flag. */
export async function countLiveReplicas(connection: RedisConnection): Promise<number> {
  const replicas = await listReplicas(connection);
  return replicas.filter(({ flags }) => !flags.includes('fail')).length;
}

/** Either way will do, since ACLs and services differ in which they allow. */
async function listReplicas(connection: RedisConnection): Promise<ClusterNode[]> {
  try {
    const nodes = String(await connection.send(['cluster', 'nodes']))
      .split('\n')
      .map(parseNode);
    const self = nodes.find(({ flags }) => flags.includes('myself'));
    // A proxy may mark no node as itself.
    if (self) return nodes.filter(({ primaryId }) => primaryId === self.id);
  } catch (error) {
    if (!(error instanceof Denial)) throw error;
    return askForReplicas(connection).catch((other) => {
      throw other instanceof Denial ? error : other;
    });
  }
  return askForReplicas(connection);
}

async function askForReplicas(connection: RedisConnection): Promise<ClusterNode[]> {
  const id = String(await connection.send(['cluster', 'myid']));
  const lines = (await connection.send(['cluster', 'replicas', id])) as RedisReply[];
  return lines.map(String).map(parseNode);
}

function parseNode(line: string): ClusterNode {
  const [id = '', , flags = '', primaryId = '-'] = line.split(' ');
  return { id, flags: flags.split(','), primaryId };
}
