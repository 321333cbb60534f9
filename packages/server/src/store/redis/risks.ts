import type { Address } from './address.js';
import { countLiveReplicas } from './cluster-nodes.js';
import { parseInfo, type RedisConnection } from './connection.js';
import { Denial, SetupRefusal } from './refusal.js';
import { DEFAULT_NODE_TIMEOUT_MS, IGNORE_REPLICAS } from './replicas.js';

// Each risk is a sentence whose subject is the node. A setting that cannot be read is a risk too.

interface Setting {
  readonly name: string;
  readonly safe: string;
  readonly found: string | undefined;
  readonly harm: string;
}

function unsafeAmong(settings: readonly Setting[]): Setting[] {
  return settings.filter(({ found, safe }) => found !== undefined && found !== safe);
}

/** Throws if the node is seen to have a setting under which it can lose acknowledged writes. */
export async function demandDurability(connection: RedisConnection): Promise<void> {
  const unsafe = unsafeAmong(await readSettings(connection));
  if (unsafe.length === 0) return;
  const wanted = unsafe.map(({ name, safe }) => `${name} to ${safe}`);
  // With no append-only file the setting for syncing is not looked at, and would be refused next.
  if (unsafe.some(({ name }) => name === 'appendonly')) wanted.push('appendfsync to always');
  throw new SetupRefusal(
    `${connection.name} ${unsafe.map(({ harm }) => harm).join(', and ')}`,
    `Set ${wanted.join(' and ')}, or accept such losses by adding ?durability=ignore to the address`,
  );
}

export async function durabilityRisks(connection: RedisConnection): Promise<string[]> {
  const settings = await readSettings(connection);
  const risks = unsafeAmong(settings).map(
    ({ name, safe, harm }) => `${harm}. Set ${name} to ${safe}.`,
  );
  const hidden = settings.filter(({ found }) => found === undefined);
  if (hidden.length === 0) return risks;
  const wanted = hidden.map(({ name, safe }) => `${name} is ${safe}`).join(' and ');
  return [
    ...risks,
    'hides some settings from INFO and CONFIG GET, so Sojourn cannot tell whether it can lose ' +
      `writes. Check that ${wanted}.`,
  ];
}

async function readSettings(connection: RedisConnection): Promise<Setting[]> {
  const info = parseInfo(await connection.send(['info', 'memory', 'persistence']));
  const policy = info.get('maxmemory_policy');
  const appendOnly = { 0: 'no', 1: 'yes' }[info.get('aof_enabled') as '0' | '1'];
  const settings: Setting[] = [];
  if (info.get('maxmemory') !== '0') {
    const harm = `evicts keys (${policy}), which loses data`;
    settings.push({ name: 'maxmemory-policy', safe: 'noeviction', found: policy, harm });
  }
  const harm = 'keeps no append-only file, so a restart loses writes';
  settings.push({ name: 'appendonly', safe: 'yes', found: appendOnly, harm });
  if (appendOnly === 'no') return settings;
  for (const [name, safe, harm] of [
    ['appendfsync', 'always', 'syncs late, so a crash can lose its last writes'],
    ['no-appendfsync-on-rewrite', 'no', 'does not sync while it saves, so a crash can lose writes'],
  ] as const) {
    settings.push({ name, safe, found: await connection.setting(name), harm });
  }
  return settings;
}

/** Some commands are needed only once a replica comes or goes, which is a bad time to find out. */
export async function replicationRisks(
  connection: RedisConnection,
  address: Address,
): Promise<string[]> {
  if (address.ignoresReplicas) {
    return ['is written with replicas=ignore, so a failover can lose acknowledged writes.'];
  }
  const risks: string[] = [];
  if (await isDenied(connection.checkWait())) {
    risks.push(
      `does not allow WAIT, so writes are refused while it has a replica. Allow it, ${IGNORE_REPLICAS}.`,
    );
  }
  if (!address.cluster) return risks;
  if (await isDenied(countLiveReplicas(connection))) {
    risks.push(
      'does not allow CLUSTER NODES, so writes are refused while it has no replica in step. ' +
        `Allow it, ${IGNORE_REPLICAS}.`,
    );
  }
  if ((await connection.setting('cluster-node-timeout')) === undefined) {
    risks.push(
      'hides cluster-node-timeout from CONFIG GET, so Sojourn cannot tell how long a failover ' +
        `takes. Check that it is at most ${DEFAULT_NODE_TIMEOUT_MS}, or a primary that is cut off can lose writes.`,
    );
  }
  return risks;
}

async function isDenied(pending: Promise<unknown>): Promise<boolean> {
  try {
    await pending;
    return false;
  } catch (error) {
    if (error instanceof Denial) return true;
    throw error;
  }
}
