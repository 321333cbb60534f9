import { randomUUID } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import { checkFormat, reasonOf } from '../failures.js';
import { type Address, nameOf } from './address.js';
import { parseInfo, Refusal, type Reply } from './connection.js';
import { FORMAT, type Place } from './layout.js';
import type { Primary } from './primary.js';
import type { Router } from './router.js';

/** Checks what the commit script calls to write, since a refusal midway would be too late. */
const FORBIDDEN_COMMAND = `#!lua flags=no-writes
local key = ARGV[1]
for _, command in ipairs({
  { 'XADD', key, '*', 'f', 'v' }, { 'HSET', key, 'f', 'v' }, { 'HDEL', key, 'f' },
  { 'ZADD', key, '0', 'm' }, { 'ZREM', key, 'm' }, { 'ZREMRANGEBYSCORE', key, '0', '0' },
  { 'PEXPIRE', key, '1' }, { 'SET', key, 'v' }, { 'DEL', key }, { 'TIME' },
}) do
  if not redis.acl_check_cmd(unpack(command)) then return command[1] end
end`;

/** Throws if Sojourn cannot work with these nodes, and warns of settings that can lose data. */
export async function inspect(
  router: Router,
  address: Address,
  prefix: string,
  warn: (message: string) => void,
): Promise<void> {
  const nodesByRisk = new Map<string, string[]>();
  const inspectNode = async (primary: Primary): Promise<void> => {
    // In a cluster, the maps on the other nodes can be served meanwhile.
    const isDown = await primary.connection('reads').then(
      () => false,
      (error) => (address.cluster ? true : Promise.reject(error)),
    );
    for (const risk of isDown ? ['cannot be reached.'] : await risksOf(primary, address, prefix)) {
      nodesByRisk.set(risk, [...(nodesByRisk.get(risk) ?? []), nameOf(primary.endpoint)]);
    }
    if (!isDown) await primary.check();
  };
  await Promise.all(router.primaries.map(inspectNode));
  for (const [risk, nodes] of nodesByRisk) warn(`Redis at ${nodes.sort().join(', ')} ${risk}`);
}

async function risksOf(primary: Primary, address: Address, prefix: string): Promise<string[]> {
  const connection = await primary.connection('reads');
  const info = parseInfo(await connection.send(['info']));
  const unfit = (problem: string): SojournError =>
    new SojournError('STORE_UNAVAILABLE', `${connection.name} ${problem}`);
  const version = info.get('redis_version') ?? 'unknown';
  if (!(Number.parseInt(version, 10) >= 7)) {
    throw unfit(`is version ${version}. Sojourn needs Redis 7 or later, or Valkey.`);
  }
  if (!address.cluster && info.get('cluster_enabled') === '1') {
    throw unfit('is a node of a cluster. Start its address with redis+cluster://.');
  }
  const forbidden = await connection.send(['eval', FORBIDDEN_COMMAND, 0, `${prefix}:{map:}:head`]);
  if (forbidden) throw unfit(`forbids this user ${forbidden} on ${prefix}:*. Allow it in the ACL.`);

  const risks: string[] = [];
  const policy = info.get('maxmemory_policy');
  if (policy !== 'noeviction' && Number(info.get('maxmemory')) > 0) {
    risks.push(`evicts keys (${policy}), which loses data. Set maxmemory-policy to noeviction.`);
  }
  if (info.get('aof_enabled') !== '1') {
    risks.push('keeps no append-only file, so a restart loses writes. Set appendonly to yes.');
  } else if (((await connection.setting('appendfsync')) ?? 'always') !== 'always') {
    risks.push('syncs late, so a crash can lose its last writes. Set appendfsync to always.');
  }
  return risks;
}

/** The store's id. If there is none, `id` becomes it. */
export async function identify(
  router: Router,
  { slot, base }: Place,
  id: string = randomUUID(),
): Promise<string> {
  const key = `${base}format`;
  let record: Reply;
  try {
    record = await router.at(slot, async (primary) => {
      const stored = await primary.send(['get', key]);
      return stored ?? primary.write(['set', key, `${FORMAT} ${id}`, 'NX', 'GET']);
    });
  } catch (error) {
    if (!(error instanceof Refusal && error.reply.startsWith('WRONGTYPE'))) throw error;
    record = Buffer.from('foreign');
  }
  if (record === null) return id;
  const [format, found] = String(record).split(' ');
  checkFormat(found ? Number(format) : 0, FORMAT, `The Redis key ${JSON.stringify(key)}`);
  return found as string;
}

/** Whether this node would take a commit. Redis itself refuses a script that may write, if not. */
export async function takesWrites(primary: Primary, cluster: boolean): Promise<boolean> {
  await primary.write(['eval', '#!lua\nreturn 1', 0]);
  return (
    !cluster || parseInfo(await primary.send(['cluster', 'info'])).get('cluster_state') === 'ok'
  );
}

export function explainOpening(error: unknown): SojournError {
  if (error instanceof SojournError) return error;
  const reason = reasonOf(error);
  let advice = 'Check that Redis is running and ready, and that the address is right.';
  if (/WRONGPASS|NOAUTH/.test(reason)) advice = 'Put the right user and password in the address.';
  if (/NOPERM/.test(reason)) advice = "Allow it in the user's ACL.";
  if (/cluster support disabled/.test(reason)) advice = 'Start its address with redis://.';
  if (/is a replica/.test(reason)) advice = "Give the primary's address.";
  if (/certificate/.test(reason)) advice = 'Name its authority in NODE_EXTRA_CA_CERTS.';
  return new SojournError('STORE_UNAVAILABLE', `Cannot open the store. ${reason}. ${advice}`);
}
