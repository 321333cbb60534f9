import { encodeCommit } from '../commit-record.js';
import { encodeEntry } from '../entry-record.js';
import { netWrites } from '../net-writes.js';
import type { Commit, Position, Receipts } from '../store.js';
import type { Argument } from './connection.js';
import { channelOf, type Place, pack, receiptsKey } from './layout.js';
import type { Router } from './router.js';
import { Script } from './script.js';
import { TURNS_LUA } from './turns.js';

/** Keeps equal outcomes apart in a sorted set: they are stored after their `lastId`. */
export const RECEIPT_HEADER_BYTES = 8;

// Redis does not undo a script that fails. So all that can fail comes first: the reads prove each
// key's type, and XADD, which can refuse its id, is the first write.
const COMMIT = new Script(
  'write',
  `${TURNS_LUA}
local channel, server, previousStamp, revision, stamp, size, nextExpiry, time, record,
  puts, added, removed, expiring, lasting, receiptMs = unpack(ARGV, 1, 15)

local head, turns = readHead(), loadTurns()
local hasTurn = #turns == 0 or turns[1].server == server
leaveTurns(turns, server)
if not hasTurn or head.revision + 1 ~= tonumber(revision) or head.stamp ~= previousStamp then
  saveTurns(turns, channel)
  return 0
end
for index = FIRST_CLIENT, #KEYS do redis.call('ZCARD', KEYS[index]) end

redis.call('XADD', LOG, revision .. '-0',
  'stamp', stamp, 'time', time, 'offset', head.logEnd, 'record', record)
callWithPacked('HSET', VALUES, puts)
callWithPacked('ZADD', ORDER, added)
callWithPacked('HDEL', VALUES, removed)
callWithPacked('ZREM', ORDER, removed)
callWithPacked('ZADD', EXPIRIES, expiring)
callWithPacked('ZREM', EXPIRIES, lasting)
redis.call('HSET', HEAD, 'revision', revision, 'stamp', stamp, 'size', size,
  'nextExpiry', nextExpiry, 'logEnd', head.logEnd + #record, 'members', countMembers())

local at = 16
for index = FIRST_CLIENT, #KEYS do
  local epochScore, lastId, floor, outcomes = unpack(ARGV, at, at + 3)
  redis.call('ZREMRANGEBYSCORE', KEYS[index], 0, '(' .. floor)
  redis.call('ZADD', KEYS[index], 'LT', epochScore, '', lastId, outcomes)
  redis.call('PEXPIRE', KEYS[index], receiptMs)
  at = at + 4
end

redis.pcall('SPUBLISH', channel, 'commit ' .. stamp .. ' ' .. server)
saveTurns(turns, channel)
return 1
`,
);

// WAIT covers only what its own connection wrote, so this writes something that changes nothing.
const CONFIRM = new Script(
  'tend',
  `
local head, revision, stamp = readHead(), tonumber(ARGV[1]), ARGV[2]
if (head.revision == revision and head or readLogEntry(revision) or {}).stamp ~= stamp then
  return 0
end
redis.call('HSET', HEAD, 'stamp', head.stamp)
return 1
`,
);

export interface Committer {
  readonly router: Router;
  readonly server: string;
  readonly receiptMs: number;
}

export async function storeCommit(
  { router, server, receiptMs }: Committer,
  place: Place,
  commit: Commit,
  receipts: readonly Receipts[],
): Promise<boolean> {
  const { revision, stamp, size, nextExpiry } = commit.head;
  const record = encodeCommit(commit);
  const args: Argument[] = [channelOf(place), server, commit.previousStamp];
  args.push(revision, stamp, size, nextExpiry, commit.time, record);
  args.push(...entryArguments(commit), receiptMs);
  for (const { epoch, lastId, floor, outcomes } of receipts) {
    const member = Buffer.allocUnsafe(RECEIPT_HEADER_BYTES + outcomes.length);
    member.set(outcomes, member.writeDoubleBE(lastId));
    args.push(-1 - epoch, lastId, floor, member);
  }
  const clientKeys = receipts.map(({ client }) => receiptsKey(place, client));
  const extraMs = record.length / 8192 + commit.writes.length / 50;
  return (await COMMIT.run(router, place, { args, clientKeys, durable: true, extraMs })) === 1;
}

/** Resolves once `position` is as durable as a commit that was acknowledged. */
export async function confirm(router: Router, place: Place, position: Position): Promise<void> {
  const args = [position.revision, position.stamp];
  if ((await CONFIRM.run(router, place, { args, durable: true })) === 1) return;
  throw new Error('a failover undid the commit that was read');
}

function entryArguments(commit: Commit): Buffer[] {
  const puts: (string | Uint8Array)[] = [];
  const added: string[] = [];
  const removed: string[] = [];
  const expiring: string[] = [];
  const lasting: string[] = [];
  for (const { key, before, after } of netWrites(commit.writes)) {
    if (after) puts.push(key, encodeEntry(after));
    if (after && !before) added.push('0', key);
    if (before && !after) removed.push(key);
    const expiresAt = after?.expiresAt ?? 0;
    if (expiresAt === (before?.expiresAt ?? 0)) continue;
    if (expiresAt) expiring.push(String(expiresAt), key);
    else lasting.push(key);
  }
  return [puts, added, removed, expiring, lasting].map(pack);
}
