import { CostMeter } from '../../base/cost.js';
import { paced, type Steps } from '../../base/pacing.js';
import type { Write } from '../../model/entry.js';
import { ByteWriter } from '../bytes.js';
import { commitBytes, writeCommit } from '../commit-record.js';
import { encodeEntry } from '../entry-record.js';
import type { Commit, MapChange } from '../store.js';
import type { Argument } from './connection.js';
import {
  channelOf,
  FENCE,
  type Keyspace,
  pack,
  RECEIPT_HEADER_BYTES,
  STREAM_BYTES,
} from './layout.js';
import { LEASES_LUA } from './leases.js';
import type { Router } from './router.js';
import { MapScript } from './script.js';

// Redis does not undo a script that fails. So all that can fail comes first, for every map: the
// reads prove each key's type, and that XADD will take its id.
const COMMIT_LUA = `${LEASES_LUA}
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
  change.commit = hasCommit == '1' and { take(16) }
  local firstClient = useMap(firstKey)
  firstKey = firstClient + clientCount
  change.head, change.leases = readHead(), loadLeases()
  local fits = change.head.revision == tonumber(fromRevision) and change.head.stamp == fromStamp
  if change.commit then
    change.lists = change.head.revision == 0 or change.head.isUnlisted
    if fits and change.lists and redis.call('GET', LISTING) ~= change.commit[16] then
      error({ err = 'UNLISTED the name of ' .. HEAD .. ' may not be in the list of maps' })
    end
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

-- Small entries share the nodes of a stream. A large one has its own, and the allocator has four
-- sizes for each doubling.
local function costOfEntry(bytes)
  if bytes < 2048 then return bytes + 48 end
  local step = 2 ^ (math.floor(math.log(bytes + 128) / math.log(2)) - 2)
  return math.ceil((bytes + 128) / step) * step + 64
end

local loggedBytes = 0
local function writeCommit(change)
  local revision, stamp, size, nextExpiry, time, record, puts, added, removed, expiring, lasting,
    changesCatalog, catalog, addedRows, removedRows = unpack(change.commit)
  addedRows, removedRows = changeRows(addedRows, true), changeRows(removedRows, false)
  local rowBytes = #addedRows + #removedRows
  local cost = costOfEntry(#record + rowBytes)
  loggedBytes = loggedBytes + cost
  if record == '' then
    redis.call('DEL', LOG)
  else
    if redis.call('XLEN', LOG) == 0 then loggedBytes = loggedBytes + ${STREAM_BYTES} end
    redis.call('XADD', LOG, revision .. '-0',
      'stamp', stamp, 'time', time, 'offset', change.head.logEnd, 'record', record,
      unpack(rowBytes > 0 and { 'addedRows', addedRows, 'removedRows', removedRows } or {}))
  end
  if change.lists then
    redis.call('DEL', LISTING)
    redis.call('HDEL', HEAD, 'unlisted')
  end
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
    'nextExpiry', nextExpiry, 'logEnd', change.head.logEnd + cost,
    'members', '${FENCE}', 'count', countMembers(catalog), 'usedAt', time)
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
return { conflicts, loggedBytes }
`;

const COMMIT = new MapScript('write', COMMIT_LUA);
const COMMIT_WHEN_FULL = new MapScript('maintain', COMMIT_LUA);

export interface CommitTarget {
  readonly router: Router;
  readonly server: string;
  readonly receiptMs: number;
}

export interface LocatedChange extends MapChange {
  readonly keyspace: Keyspace;
  /** From `Registry.list`. */
  readonly listing?: string;
}

export interface CommitOutcome {
  /** For each map. If any had one, nothing is stored. */
  readonly conflicts: boolean[];
  /** What Redis spends on the new log entries. */
  readonly loggedBytes: number;
}

/** A commit whose change record and index rows take more than `maxLogBytes` ends its map's log. */
export async function storeCommit(
  { router, server, receiptMs }: CommitTarget,
  changes: readonly LocatedChange[],
  maxLogBytes: number,
): Promise<CommitOutcome> {
  const args: Argument[] = [server, receiptMs];
  let extraMs = 0;
  for (const { keyspace, from, commit, receipts, listing = '' } of changes) {
    args.push(channelOf(keyspace), from.revision, from.stamp, commit ? 1 : 0, receipts.length);
    if (commit !== undefined) {
      args.push(...(await paced(commitArguments(commit, maxLogBytes))), listing);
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
  const script = onlyAdds(changes) ? COMMIT : COMMIT_WHEN_FULL;
  const reply = await script.runOn(router, targets, { args, durable: true, extraMs });
  const [conflicts, loggedBytes] = reply as [number[], number];
  return { conflicts: conflicts.map(Boolean), loggedBytes };
}

/**
 * Redis may refuse such a commit at `maxmemory`. Any other must go through, for its deletions, its
 * receipts or its upkeep of indexes. What it adds beside them has passed `Store.admit`.
 */
function onlyAdds(changes: readonly MapChange[]): boolean {
  let writes = false;
  for (const { commit } of changes) {
    if (commit === undefined) continue;
    const { added = [], removed = [] } = commit.indexChanges ?? {};
    if (removed.length > added.length || commit.writes.some(shrinks)) return false;
    writes ||= commit.writes.length > 0;
  }
  return writes;
}

function shrinks({ before, after }: Write): boolean {
  return !after || after.value.length < (before?.value.length ?? 0);
}

function* commitArguments(commit: Commit, maxLogBytes: number): Steps<Argument[]> {
  const { revision, stamp, size, nextExpiry } = commit.head;
  const { catalog, ...rows } = commit.indexChanges ?? { added: [], removed: [] };
  const addedRows = yield* pack(rows.added, 'latin1');
  const removedRows = yield* pack(rows.removed, 'latin1');
  const writer = new ByteWriter(commitBytes(commit));
  yield* writeCommit(writer, commit);
  const record = writer.finish();
  const fits = record.length + addedRows.length + removedRows.length <= maxLogBytes;
  const args: Argument[] = [revision, stamp, size, nextExpiry, commit.time, fits ? record : ''];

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
  args.push(Number(catalog !== undefined), Buffer.from(catalog ?? []), addedRows, removedRows);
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
