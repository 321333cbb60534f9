import { paced } from '../../base/pacing.js';
import type { SortKey } from '../../model/sort-key.js';
import { type SpanPage, type SpanRead, spanAfter } from '../../model/spans.js';
import { decodeCommits, type StoredCommit } from '../commit-record.js';
import { addRow, decodeEntry, emptyRows } from '../entry-record.js';
import type { RecordPage } from '../log-expander.js';
import { DUE_BYTES } from '../pages.js';
import { type Head, type MapRead, type MapReadResult, PAGE_BYTES, type Rows } from '../store.js';
import type { Argument, RedisReply } from './connection.js';
import {
  HEAD_FIELDS,
  type Keyspace,
  pack,
  parseHead,
  RECEIPT_HEADER_BYTES,
  RELOCATED,
  unpackRows,
} from './layout.js';
import { Refusal } from './refusal.js';
import type { Router } from './router.js';
import { MapScript } from './script.js';

const FETCH_LUA = `
-- The values of the first keys, up to the one that uses up the room, and the room that is left.
local function fetch(keys, room)
  local values = {}
  for index, key in ipairs(keys) do
    if room <= 0 then break end
    values[index] = redis.call('HGET', VALUES, key)
    room = room - (values[index] and #values[index] or 0)
  end
  return values, room
end

-- The same as rows. It drops the keys that did not fit.
local function fill(keys, room)
  local values = fetch(keys, room)
  for index = #keys, #values + 1, -1 do keys[index] = nil end
  return { keys, values }
end
`;

const READ = new MapScript(
  'read',
  `${FETCH_LUA}
local function unpackAll(packed)
  local items, offset = {}, 1
  while offset <= #packed do items[#items + 1], offset = struct.unpack('>I4c0', packed, offset) end
  return items
end

-- The rows of each span, and the keys that they stand for.
local function readSpans(fields)
  local pages, keys = {}, {}
  for at = 1, #fields, 5 do
    local of, from, to, limit, reverse = unpack(fields, at, at + 4)
    local rows = redis.call('ZRANGE', of == 'keys' and ORDER or INDEXES, from, to,
      'BYLEX', 'LIMIT', 0, limit, unpack(reverse == '1' and { 'REV' } or {}))
    pages[#pages + 1] = rows
    for _, row in ipairs(rows) do
      keys[#keys + 1] = of == 'keys' and row or string.sub(row, string.find(row, '\\0', 1, true) + 1)
    end
  end
  return pages, keys
end

local results, room, firstKey = {}, tonumber(ARGV[1]), 1
for at = 2, #ARGV, 5 do
  local packed, spans, clientCount, dueUntil, dueLimit = unpack(ARGV, at, at + 4)
  local firstClient = useMap(firstKey)
  firstKey = firstClient + clientCount
  local head, epochs, due = readHead(), {}, false
  for index = firstClient, firstKey - 1 do
    epochs[#epochs + 1] = redis.call('ZSCORE', KEYS[index], '')
  end
  if head.nextExpiry > 0 and head.nextExpiry <= tonumber(dueUntil) then
    local found = redis.call('ZRANGE', EXPIRIES, '-inf', dueUntil, 'BYSCORE', 'LIMIT', 0, dueLimit)
    local rows = fill(found, ${DUE_BYTES})
    due = { rows, redis.call('ZRANGE', EXPIRIES, #found, #found, 'WITHSCORES')[2] or '0' }
  end
  local values
  values, room = fetch(unpackAll(packed), room)
  local pages, spanKeys = readSpans(unpackAll(spans))
  results[#results + 1] = { head.fields, values, epochs, due, pages,
    fill(spanKeys, math.min(room, ${PAGE_BYTES})) }
end
return results
`,
);

const SCAN = new MapScript(
  'read',
  `${FETCH_LUA}
local from, to, count = ARGV[1], ARGV[2], ARGV[3]
local head = readHead()
local keys = redis.call('ZRANGE', ORDER, from, to, 'BYLEX', 'LIMIT', 0, count, unpack(ARGV, 4))
local found = #keys
local rows = fill(keys, ${PAGE_BYTES})
return { head.fields, rows, (found < tonumber(count) and #keys == found) and 1 or 0 }
`,
);

/** A page ends between two ids, so that the next can start after its last. */
const READ_RECEIPTS = new MapScript(
  'read',
  `
local key, from, members, room = KEYS[#KEYS], ARGV[1], {}, ${PAGE_BYTES}
while room > 0 do
  local lastId = redis.call('ZRANGE', key, from, '+inf', 'BYSCORE', 'LIMIT', 0, 1, 'WITHSCORES')[2]
  if not lastId then return { members, false } end
  for _, member in ipairs(redis.call('ZRANGE', key, lastId, lastId, 'BYSCORE')) do
    members[#members + 1] = member
    room = room - #member
  end
  from = '(' .. lastId
end
return { members, from }
`,
);

const READ_LOG = new MapScript(
  'read',
  `
local revision, maxBytes, inGrace = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3] == '1'
local head, records, rows, bytes = readHead(), {}, {}, 0
if revision >= (inGrace and 1 or head.logStart) then
  while revision <= head.revision and #records < 1000 and (bytes < maxBytes or #records == 0) do
    local entry = readLogEntry(revision)
    if not entry then break end
    records[#records + 1] = entry.record
    bytes = bytes + #entry.record
    if inGrace and entry.addedRows then
      rows[#rows + 1] = { #records - 1, entry.addedRows, entry.removedRows }
      bytes = bytes + #entry.addedRows + #entry.removedRows
    end
    revision = revision + 1
  end
end
return { head.fields, records, rows }
`,
);

type ReadReply = [
  head: RedisReply,
  records: (Buffer | null)[],
  epochScores: (Buffer | null)[],
  due: [rows: RedisReply, next: Buffer] | null,
  spanRows: Buffer[][],
  spanEntries: RedisReply,
];

function spanFields({ span: { of, gte, lt, reverse }, limit }: SpanRead): string[] {
  const bounds = [`[${gte}`, lt === undefined ? '+' : `(${lt}`];
  return [of, ...(reverse ? bounds.reverse() : bounds), `${limit}`, `${Number(reverse)}`];
}

function toSpanPage({ span, limit }: SpanRead, members: Buffer[] = []): SpanPage {
  const rows = members.map((member) => member.toString('latin1'));
  return { rows, rest: rows.length < limit ? undefined : spanAfter(span, rows.at(-1) as SortKey) };
}

export async function readMaps(
  router: Router,
  requests: readonly (Omit<MapRead, 'map'> & { readonly keyspace: Keyspace })[],
  maxBytes: number,
): Promise<MapReadResult[]> {
  const args: Argument[] = [Math.min(maxBytes, 2 ** 29)];
  let extraMs = 0;
  for (const { keys, spans = [], clients = [], due = { until: 0, limit: 0 } } of requests) {
    args.push(await paced(pack(keys)), await paced(pack(spans.flatMap(spanFields), 'latin1')));
    args.push(clients.length);
    args.push(Math.min(due.until, Number.MAX_VALUE), Math.min(due.limit, 1e5));
    extraMs += spans.reduce((count, { limit }) => count + limit, keys.length) / 100;
  }
  const replies = (await READ.runOn(router, requests, { args, extraMs })) as ReadReply[];
  return replies.map(([head, records, epochScores, due, spanRows, spanEntries], index) => ({
    head: parseHead(head),
    ...(spanRows.length > 0 && {
      spans: requests[index]?.spans?.map((read, at) => toSpanPage(read, spanRows[at])) ?? [],
      spanEntries: parseRows(spanEntries),
    }),
    entries: records.map((record) => (record ? decodeEntry(record) : undefined)),
    epochs: epochScores.map((score) => (score ? -1 - Number(score.toString()) : 0)),
    ...(due && { due: { rows: parseRows(due[0]), next: Number(due[1].toString()) } }),
  }));
}

export async function* readReceipts(
  router: Router,
  keyspace: Keyspace,
  client: string,
  fromId: number,
): AsyncGenerator<Uint8Array[]> {
  const targets = [{ keyspace, clients: [client] }];
  for (let from: Argument | null = fromId; from !== null; ) {
    const reply = await READ_RECEIPTS.runOn(router, targets, { args: [from] });
    const [members, next] = reply as [Buffer[], Buffer | null];
    yield members.map((member) => member.subarray(RECEIPT_HEADER_BYTES));
    from = next;
  }
}

export interface ScanPage {
  readonly at: Head;
  readonly rows: Rows;
  readonly isLast: boolean;
}

/** `from` and `to` are bounds as ZRANGE BYLEX takes them, in the order of the scan. */
export async function readPage(
  router: Router,
  keyspace: Keyspace,
  page: { from: string; to: string; count: number; reverse: boolean },
): Promise<ScanPage> {
  const args = [page.from, page.to, page.count, ...(page.reverse ? ['REV'] : [])];
  const [head, rows, isLast] = (await SCAN.run(router, keyspace, { args })) as RedisReply[];
  return { at: parseHead(head), rows: parseRows(rows as RedisReply), isLast: isLast === 1 };
}

/** `inGrace` is for running snapshots: it adds index rows, and what is past the retention. */
export async function readLogPage(
  router: Router,
  keyspace: Keyspace,
  page: { revision: number; maxBytes: number; inGrace: boolean },
): Promise<RecordPage> {
  const args = [page.revision, Math.min(page.maxBytes, 2 ** 26), Number(page.inGrace)];
  const reply = await READ_LOG.run(router, keyspace, { args });
  const [head, records, rows] = reply as [RedisReply, Buffer[], [number, Buffer, Buffer][]];
  const commits = await paced(decodeCommits(records));
  for (const [index, ...packed] of rows) {
    const [added, removed] = [
      await paced(unpackRows(packed[0])),
      await paced(unpackRows(packed[1])),
    ];
    const indexChanges = { catalog: undefined, added, removed };
    commits[index] = { ...(commits[index] as StoredCommit), indexChanges };
  }
  return { head: parseHead(head), commits };
}

/** Cheaper than a script, for looking at many maps. */
export async function readHead(router: Router, { slot, base }: Keyspace): Promise<Head> {
  const command = ['hmget', `${base}head`, ...HEAD_FIELDS, 'group'];
  return parsePlacedHead(await router.at(slot, (primary) => primary.send(command)));
}

const READ_HEADS = `#!lua flags=no-writes
local heads = {}
for index, key in ipairs(KEYS) do heads[index] = redis.call('HMGET', key, '${HEAD_FIELDS.join("', '")}', 'group') end
return heads`;

/** At one moment, of maps that can commit together. */
export async function readHeads(router: Router, keyspaces: readonly Keyspace[]): Promise<Head[]> {
  const command = [
    'eval',
    READ_HEADS,
    keyspaces.length,
    ...keyspaces.map(({ base }) => `${base}head`),
  ];
  const heads = await router.at((keyspaces[0] as Keyspace).slot, (primary) =>
    primary.send(command),
  );
  return (heads as RedisReply[]).map(parsePlacedHead);
}

/** Refuses a head that only names the map's group, as the scripts do. */
function parsePlacedHead(reply: RedisReply): Head {
  if ((reply as RedisReply[]).at(-1) !== null) throw new Refusal(RELOCATED, RELOCATED);
  return parseHead(reply);
}

function parseRows(reply: RedisReply): Rows {
  const [keys, records] = reply as [Buffer[], (Buffer | null)[]];
  const rows = emptyRows();
  for (const [index, key] of keys.entries()) {
    // The rows of a dropped index outlive their entries until they are swept.
    const record = records[index];
    if (record) addRow(rows, key.toString(), decodeEntry(record));
  }
  return rows;
}
