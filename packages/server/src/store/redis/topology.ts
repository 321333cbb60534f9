import { type Endpoint, nameOf } from './address.js';
import type { RedisReply } from './connection.js';
import { SetupRefusal } from './refusal.js';

// Reads where a cluster says that its nodes are. An empty host stands for the host that answered.
// `?` stands for a node that should announce a host name and does not, and may be any host.

export interface SlotRange {
  readonly first: number;
  readonly last: number;
  readonly primary: Endpoint;
  readonly replicas: readonly Endpoint[];
}

type NodeReply = [host: Buffer | null, port: number, id?: Buffer, metadata?: Buffer[]];
type RangeReply = [first: number, last: number, ...nodes: NodeReply[]];

/** The reply of `from` to CLUSTER SLOTS. */
export function parseSlots(reply: RedisReply, from: Endpoint): SlotRange[] {
  return (reply as RangeReply[]).map(([first, last, ...nodes]) => {
    const [primary, ...replicas] = nodes.map((node) => parseNode(node, from));
    if (primary === undefined) {
      throw new SetupRefusal(
        `Redis at ${nameOf(from)} gives no address for the node of slot ${first} in CLUSTER SLOTS`,
        'Set cluster-announce-hostname on each node, or cluster-preferred-endpoint-type to ip',
      );
    }
    return { first, last, primary, replicas: replicas.filter((each) => each !== undefined) };
  });
}

/** The `host:port` of a MOVED reply of `from`. Undefined if that does not say where to go. */
export function parseRedirect(target: string, from: Endpoint): Endpoint | undefined {
  const colon = target.lastIndexOf(':');
  const host = target.slice(0, colon) || from.host;
  return host === '?' ? undefined : { host, port: Number(target.slice(colon + 1)) };
}

function parseNode([preferred, port, , metadata]: NodeReply, from: Endpoint): Endpoint | undefined {
  const fields = (metadata ?? []).map(String);
  const field = (name: string): string | undefined =>
    fields.find((_, index) => index % 2 === 1 && fields[index - 1] === name);
  const host = preferred?.toString() === '?' ? field('ip') : (preferred?.toString() ?? '');
  if (host === undefined) return undefined;
  return { host: host || from.host, port, hostname: field('hostname') };
}
