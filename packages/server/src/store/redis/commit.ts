import { CostMeter } from '../../base/cost.js';
import { paced, type Steps } from '../../base/pacing.js';
import type { Write } from '../../model/entry.js';
import { ByteWriter } from '../bytes.js';
import { commitBytes, writeCommit } from '../commit-record.js';
import { encodeEntry } from '../entry-record.js';
import type { Commit, MapChange } from '../store.js';
import type { Argument } from './connection.js';
import { channelOf, type Keyspace, pack, RECEIPT_HEADER_BYTES } from './layout.js';
import { LEASES_LUA } from './leases.js';
import type { Router } from './router.js';
import { Script } from './script.js';

// Redis does not undo a script that fails. So all that can fail comes first, for every map: the
// reads prove each key's type, and that XADD will take its id.
const COMMIT = new Script(
  'write',
  `${LEASES_LUA}
local server, receiptMs = ARGV[1], ARGV[2]
local at, firstKey = 3, 1
local function take(count)
  at = at + count
  return unpack(ARGV, at - count, at - 1)
end

local changes, conflicts, stored = {}, {}, true
while at <= #ARGV do
  local channel, fromRevision, fromStamp, hasCommit, clientCount = take(5)
  local change = { firstKey = firstKey, channel = channel, receipts = {} }
  change.commit = hasCommit == '1' and { take(15) }
  local firstClient = useMap(firstKey)
  firstKey = firstClient + clientCount
  change.head, change.leases = readHead(), loadLeases()
  local fits = change.head.revision == tonumber(fromRevision) and change.head.stamp == fromStamp
  if change.commit then
    if change.commit[12] == '1' then redis.call('ZCARD', INDEXES) end
    fits = fits and (#change.leases == 0 or change.leases[1].server == server)
    if fits and redis.call('XRANGE', LOG, logId(fromRevision + 1), '+', 'COUNT', 1)[1] then
      error({ err = 'DAMAGED the log is ahead of ' .. HEAD })
    end
  end
  for index = firstClient, firstKey - 1 do
    local receipts = { KEYS[index], take(4) }
    change.receipts[#change.receipts + 1] = receipts
    -- The client has sent its calls again through a newer connection.
    fits = fits and tonumber(redis.call('ZSCORE', KEYS[index], '') or 0) >= tonumber(receipts[2])
  end
  changes[#changes + 1] = change
  conflicts[#changes] = fits and 0 or 1
  stored = stored and fits
end

-- Returns those of the rows that it changed, packed again: only they may be undone for a snapshot.
local function changeRows(packed, adds)
  local changed, at = {}, 1
  while at <= #packed do
    local row, nextAt = struct.unpack('>I4c0', packed, at)
    local count = adds and redis.call('ZADD', INDEXES, 0, row) or redis.call('ZREM', INDEXES, row)
    if count == 1 then changed[#changed + 1] = string.sub(packed, at, nextAt - 1) end
    at = nextAt
  end
  return table.concat(changed)
end

local function writeCommit(change)
  local revision, stamp, size, nextExpiry, time, record, puts, added, removed, expiring, lasting,
    changesCatalog, catalog, addedRows, removedRows = unpack(change.commit)
  addedRows, removedRows = changeRows(addedRows, true), changeRows(removedRows, false)
  local rowBytes = #addedRows + #removedRows
  redis.call('XADD', LOG, revision .. '-0',
    'stamp', stamp, 'time', time, 'offset', change.head.logEnd, 'record', record,
    unpack(rowBytes > 0 and { 'addedRows', addedRows, 'removedRows', removedRows } or {}))
  if changesCatalog == '0' then
    catalog = change.head.catalog
  elseif catalog == '' then
    catalog = false
    redis.call('HDEL', HEAD, 'catalog')
  else
    redis.call('HSET', HEAD, 'catalog', catalog)
  end
  callWithPacked('HSET', VALUES, puts)
  callWithPacked('ZADD', ORDER, added)
  callWithPacked('HDEL', VALUES, removed)
  callWithPacked('ZREM', ORDER, removed)
  callWithPacked('ZADD', EXPIRIES, expiring)
  callWithPacked('ZREM', EXPIRIES, lasting)
  redis.call('HSET', HEAD, 'revision', revision, 'stamp', stamp, 'size', size,
    'nextExpiry', nextExpiry, 'logEnd', change.head.logEnd + #record + rowBytes,
    'members', countMembers(catalog))
  redis.pcall('SPUBLISH', change.channel, 'commit ' .. stamp .. ' ' .. server)
end

for _, change in ipairs(changes) do
  useMap(change.firstKey)
  if stored and change.commit then writeCommit(change) end
  for _, receipts in ipairs(stored and change.receipts or {}) do
    local key, epochScore, lastId, floor, outcomes = unpack(receipts)
    redis.call('ZREMRANGEBYSCORE', key, 0, '(' .. floor)
    redis.call('ZADD', key, 'LT', epochScore, '', lastId, outcomes)
    redis.call('PEXPIRE', key, receiptMs)
  end
  leaveLeases(change.leases, server)
  saveLeases(change.leases, change.channel)
end
return conflicts
`,
);

export interface CommitTarget {
  readonly router: Router;
  readonly server: string;
  readonly receiptMs: number;
}

/** Resolves to whether each map had a conflict. If any had, nothing is stored. */
export async function storeCommit(
  { router, server, receiptMs }: CommitTarget,
  changes: readonly (MapChange & { readonly keyspace: Keyspace })[],
): Promise<boolean[]> {
  const args: Argument[] = [server, receiptMs];
  let extraMs = 0;
  for (const { keyspace, from, commit, receipts } of changes) {
    args.push(channelOf(keyspace), from.revision, from.stamp, commit ? 1 : 0, receipts.length);
    if (commit !== undefined) {
      args.push(...(await paced(commitArguments(commit))));
      const { added = [], removed = [] } = commit.indexChanges ?? {};
      const itemCount = commit.writes.length + added.length + removed.length;
      extraMs += commitBytes(commit) / 8192 + itemCount / 50;
    }
    for (const { epoch, lastId, floor, outcomes } of receipts) {
      const member = Buffer.allocUnsafe(RECEIPT_HEADER_BYTES + outcomes.length);
      member.set(outcomes, member.writeDoubleBE(lastId));
      args.push(-1 - epoch, lastId, floor, member);
    }
  }
  const targets = changes.map(({ keyspace, receipts }) => {
    return { keyspace, clients: receipts.map(({ client }) => client) };
  });
  const conflicts = await COMMIT.runOn(router, targets, { args, durable: true, extraMs });
  return (conflicts as number[]).map(Boolean);
}

function* commitArguments(commit: Commit): Steps<Argument[]> {
  const { revision, stamp, size, nextExpiry } = commit.head;
  const record = new ByteWriter(commitBytes(commit));
  yield* writeCommit(record, commit);
  const args: Argument[] = [revision, stamp, size, nextExpiry, commit.time, record.finish()];

  const puts: (string | Uint8Array)[] = [];
  const added: string[] = [];
  const removed: string[] = [];
  const expiring: string[] = [];
  const lasting: string[] = [];
  const meter = new CostMeter();
  for (const { key, before, after } of yield* netWrites(commit.writes)) {
    if (meter.add(after?.value.length)) yield;
    if (after) puts.push(key, encodeEntry(after));
    if (after && !before) added.push('0', key);
    if (before && !after) removed.push(key);
    const expiresAt = after?.expiresAt ?? 0;
    if (expiresAt === (before?.expiresAt ?? 0)) continue;
    if (expiresAt) expiring.push(String(expiresAt), key);
    else lasting.push(key);
  }
  for (const items of [puts, added, removed, expiring, lasting]) args.push(yield* pack(items));
  const { catalog, ...rows } = commit.indexChanges ?? { added: [], removed: [] };
  args.push(Number(catalog !== undefined), Buffer.from(catalog ?? []));
  args.push(yield* pack(rows.added, 'latin1'), yield* pack(rows.removed, 'latin1'));
  return args;
}

/** One write for each key: from what it was before the first to what it is after the last. */
function* netWrites(writes: readonly Write[]): Steps<Iterable<Write>> {
  const net = new Map<string, Write>();
  const meter = new CostMeter();
  for (const write of writes) {
    const earlier = net.get(write.key);
    net.set(write.key, earlier ? { ...write, before: earlier.before } : write);
    if (meter.add()) yield;
  }
  return net.values();
}
