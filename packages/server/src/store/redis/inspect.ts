import { randomUUID } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import { checkFormat } from '../failures.js';
import { newSecret } from '../secret.js';
import type { Health } from '../store.js';
import { type Address, nameOf } from './address.js';
import { parseInfo, type RedisConnection } from './connection.js';
import { FORMAT, type Keyspace } from './layout.js';
import type { Primary } from './primary.js';
import { probe } from './probe.js';
import { isRefusal, SetupRefusal } from './refusal.js';
import { durabilityRisks, replicationRisks } from './risks.js';
import type { Router } from './router.js';
import { Script } from './script.js';

/**
 * Checks what the scripts call. A refusal midway through a commit would be too late, and Redis does
 * not say which command of a script it refused.
 */
const FORBIDDEN_COMMAND = `#!lua flags=no-writes
local key = KEYS[1]
for _, command in ipairs({
  { 'XADD', key, '*', 'f', 'v' }, { 'HSET', key, 'f', 'v' }, { 'HDEL', key, 'f' },
  { 'ZADD', key, '0', 'm' }, { 'ZREM', key, 'm' }, { 'ZREMRANGEBYSCORE', key, '0', '0' },
  { 'PEXPIRE', key, '1' }, { 'SET', key, 'v' }, { 'DEL', key }, { 'TIME' },
  { 'GET', key }, { 'HGET', key, 'f' }, { 'HMGET', key, 'f' }, { 'HLEN', key },
  { 'ZCARD', key }, { 'ZSCORE', key, 'm' }, { 'ZRANGE', key, '0', '0' },
  { 'XRANGE', key, '-', '+' }, { 'XLEN', key }, { 'XTRIM', key, 'MINID', '0' },
  { 'SADD', key, 'm' }, { 'SREM', key, 'm' }, { 'SMEMBERS', key }, { 'HSCAN', key, '0' },
  { 'INCRBY', key, '1' }, { 'PERSIST', key },
}) do
  local exists, allowed = pcall(redis.acl_check_cmd, unpack(command))
  if not (exists and allowed) then return command[1] end
end`;

/** Throws if Sojourn cannot work with these nodes, and warns of the risks that it cannot rule out. */
export async function inspect(
  router: Router,
  address: Address,
  prefix: string,
  warn: (message: string) => void,
): Promise<void> {
  const nodesByRisk = new Map<string, string[]>();
  const note = ({ endpoint }: Primary, risk: string): void => {
    nodesByRisk.set(risk, [...(nodesByRisk.get(risk) ?? []), nameOf(endpoint)]);
  };
  const inspectNode = async (primary: Primary): Promise<void> => {
    let connection: RedisConnection;
    try {
      connection = await primary.connection('reads');
    } catch (error) {
      // In a cluster, the maps on the other nodes can be served meanwhile.
      if (!address.cluster) throw error;
      if (error instanceof SetupRefusal) warn(`${error.message}.`);
      return note(primary, 'cannot be reached, so Sojourn cannot tell whether it can lose writes.');
    }
    const info = parseInfo(await connection.send(['info']));
    checkKind(connection, info, address);
    const forbidden = await probe(router, primary, prefix, {
      source: FORBIDDEN_COMMAND,
      method: 'send',
    });
    if (forbidden) {
      throw unfit(
        connection,
        `forbids this user ${forbidden} on ${prefix}:*. Allow it in the ACL, and do not rename it.`,
      );
    }
    await primary.check();
    for (const risk of await durabilityRisks(connection)) note(primary, risk);
    for (const risk of await replicationRisks(connection, address)) note(primary, risk);
  };
  await Promise.all(router.primaries.map(inspectNode));
  for (const [risk, nodes] of nodesByRisk) warn(`Redis at ${nodes.sort().join(', ')} ${risk}`);
}

function checkKind(connection: RedisConnection, info: Map<string, string>, address: Address): void {
  const version = info.get('redis_version') ?? 'unknown';
  if (!(Number.parseInt(version, 10) >= 7)) {
    throw unfit(connection, `is version ${version}. Sojourn needs Redis 7 or later, or Valkey.`);
  }
  if (!address.cluster && info.get('cluster_enabled') === '1') {
    throw unfit(connection, 'is a node of a cluster. Start its address with redis+cluster://.');
  }
}

function unfit(connection: RedisConnection, problem: string): SojournError {
  return new SojournError('STORE_UNAVAILABLE', `${connection.name} ${problem}`);
}

/** Answers what the key holds afterwards. It is a script because a full Redis refuses a plain SET. */
const REPLACE = new Script(
  'maintain',
  `
if (redis.call('GET', KEYS[1]) or '') == ARGV[1] then redis.call('SET', KEYS[1], ARGV[2]) end
return redis.call('GET', KEYS[1])
`,
);

/** Stores `value` if the key holds `expected`, which is empty for a missing key. */
async function replace(
  router: Router,
  slot: number,
  key: string,
  expected: string,
  value: string,
): Promise<string> {
  return String(
    await REPLACE.call(router, slot, [key], { args: [expected, value], durable: true }),
  );
}

/** What the key holds. If it is missing, it gets `value`. */
async function keep(router: Router, slot: number, key: string, value: string): Promise<string> {
  const stored = await router.at(slot, (primary) => primary.send(['get', key]));
  return stored === null ? replace(router, slot, key, '', value) : String(stored);
}

/** The store's id and secret. Where Redis has none, the given one is stored. */
export async function identify(
  router: Router,
  { slot, base }: Keyspace,
  { id, secret } = { id: randomUUID() as string, secret: newSecret() },
): Promise<{ id: string; secret: string }> {
  const key = `${base}format`;
  const record = await keep(router, slot, key, `${FORMAT} ${id}`).catch((error: unknown) => {
    if (isRefusal(error, 'WRONGTYPE')) return 'foreign';
    throw error;
  });
  const [format, found] = record.split(' ');
  checkFormat(found ? Number(format) : 0, FORMAT, `The Redis key ${JSON.stringify(key)}`);
  // Format 2 reads the maps of format 1 as they are. The new number keeps older servers from starting.
  if (Number(format) < FORMAT) await replace(router, slot, key, record, `${FORMAT} ${found}`);
  return { id: found as string, secret: await keep(router, slot, `${base}secret`, secret) };
}

/**
 * Whether this node would take a commit. If not, Redis itself refuses a script that may write, as it
 * does one with a key while the cluster is down.
 */
export function healthOf(router: Router, primary: Primary, prefix: string): Promise<Health> {
  return probe(router, primary, prefix, { source: '#!lua\nreturn 1', method: 'write' }).then(
    () => 'ready',
    (error) => (isRefusal(error, 'OOM') ? 'full' : 'unavailable'),
  );
}
