import { decodeCommit } from '../commit-record.js';
import { addRow, decodeEntry, emptyRows } from '../entry-record.js';
import { DUE_BYTES } from '../pages.js';
import {
  type ClientRecord,
  type Head,
  type LogPage,
  PAGE_BYTES,
  type ReadRequest,
  type ReadResult,
  type Rows,
} from '../store.js';
import { RECEIPT_HEADER_BYTES } from './commit.js';
import type { Reply } from './connection.js';
import { HEAD_FIELDS, type Place, pack, parseHead, receiptsKey } from './layout.js';
import type { Router } from './router.js';
import { Script } from './script.js';

/** Fetches the values of `keys` until they fill `maxBytes`, and drops the keys beyond. */
const FILL_LUA = `
local function fill(keys, maxBytes)
  local values, count, bytes = {}, 0, 0
  while count < #keys and bytes < maxBytes do
    local fitting = count == 0 and 1 or math.ceil((maxBytes - bytes) * count / (bytes + 1))
    local last = math.min(#keys, count + math.min(fitting, count + 1, 256))
    for _, value in ipairs(redis.call('HMGET', VALUES, unpack(keys, count + 1, last))) do
      if bytes >= maxBytes then break end
      count = count + 1
      values[count] = value
      bytes = bytes + #keys[count] + #value
    end
  end
  for index = #keys, count + 1, -1 do keys[index] = nil end
  return { keys, values }
end
`;

const READ = new Script(
  'read',
  `${FILL_LUA}
local keys, wantsOutcomes, dueUntil, dueLimit = unpack(ARGV)
local head, clients, due = readHead(), {}, false
for index = FIRST_CLIENT, #KEYS do
  local number = index - FIRST_CLIENT + 1
  local wanted = wantsOutcomes:sub(number, number) == '1'
  clients[number] = {
    redis.call('ZSCORE', KEYS[index], ''),
    wanted and redis.call('ZRANGE', KEYS[index], 1, -1) or {},
  }
end
if dueUntil and head.nextExpiry > 0 and head.nextExpiry <= tonumber(dueUntil) then
  local found = redis.call('ZRANGE', EXPIRIES, '-inf', dueUntil, 'BYSCORE', 'LIMIT', 0, dueLimit)
  local rows = fill(found, ${DUE_BYTES})
  due = { rows, redis.call('ZRANGE', EXPIRIES, #found, #found, 'WITHSCORES')[2] or '0' }
end
return { head.fields, callWithPacked('HMGET', VALUES, keys), clients, due }
`,
);

const SCAN = new Script(
  'read',
  `${FILL_LUA}
local from, to, count = ARGV[1], ARGV[2], ARGV[3]
local head = readHead()
local keys = redis.call('ZRANGE', ORDER, from, to, 'BYLEX', 'LIMIT', 0, count, unpack(ARGV, 4))
local found = #keys
local rows = fill(keys, ${PAGE_BYTES})
return { head.fields, rows, (found < tonumber(count) and #keys == found) and 1 or 0 }
`,
);

const READ_LOG = new Script(
  'read',
  `
local revision, maxBytes, inGrace = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3] == '1'
local head, records, bytes = readHead(), {}, 0
if revision >= (inGrace and 1 or head.logStart) then
  while revision <= head.revision and #records < 1000 and (bytes < maxBytes or #records == 0) do
    local entry = readLogEntry(revision)
    if not entry then break end
    records[#records + 1] = entry.record
    bytes = bytes + #entry.record
    revision = revision + 1
  end
end
return { head.fields, records }
`,
);

export async function readKeys(
  router: Router,
  place: Place,
  { keys, clients = [], due }: ReadRequest,
): Promise<ReadResult> {
  const wantsOutcomes = clients.map(({ outcomes }) => Number(outcomes)).join('');
  const dueArgs = due ? [Math.min(due.until, Number.MAX_VALUE), Math.min(due.limit, 1e5)] : [];
  const [head, parts, records, found] = (await READ.run(router, place, {
    args: [pack(keys), wantsOutcomes, ...dueArgs],
    clientKeys: clients.map(({ client }) => receiptsKey(place, client)),
    extraMs: keys.length / 100,
  })) as [Reply, (Buffer | null)[][], [Buffer | null, Buffer[]][], [Reply, Buffer] | null];
  const result = {
    head: parseHead(head),
    entries: parts.flat().map((record) => (record ? decodeEntry(record) : undefined)),
    clients: records.map(parseClient),
  };
  if (!found) return result;
  return { ...result, due: { rows: parseRows(found[0]), next: Number(found[1].toString()) } };
}

export interface ScanPage {
  readonly at: Head;
  readonly rows: Rows;
  readonly isLast: boolean;
}

/** `from` and `to` are bounds as ZRANGE BYLEX takes them, in the order of the scan. */
export async function readPage(
  router: Router,
  place: Place,
  page: { from: string; to: string; count: number; reverse: boolean },
): Promise<ScanPage> {
  const args = [page.from, page.to, page.count, ...(page.reverse ? ['REV'] : [])];
  const [head, rows, isLast] = (await SCAN.run(router, place, { args })) as Reply[];
  return { at: parseHead(head), rows: parseRows(rows as Reply), isLast: isLast === 1 };
}

/** `inGrace` also reads what is past the retention, but still kept for running snapshots. */
export async function readLogPage(
  router: Router,
  place: Place,
  page: { revision: number; maxBytes: number; inGrace: boolean },
): Promise<LogPage> {
  const args = [page.revision, Math.min(page.maxBytes, 2 ** 26), Number(page.inGrace)];
  const [head, records] = (await READ_LOG.run(router, place, { args })) as [Reply, Buffer[]];
  return { head: parseHead(head), commits: records.map(decodeCommit) };
}

/** Cheaper than a script, for looking at many maps. */
export async function readHead(router: Router, { slot, base }: Place): Promise<Head> {
  const command = ['hmget', `${base}head`, ...HEAD_FIELDS];
  return parseHead(await router.at(slot, (primary) => primary.send(command)));
}

function parseClient([epochScore, members]: [Buffer | null, Buffer[]]): ClientRecord {
  return {
    epoch: epochScore ? -1 - Number(epochScore.toString()) : 0,
    outcomes: members.map((member) => member.subarray(RECEIPT_HEADER_BYTES)),
  };
}

function parseRows(reply: Reply): Rows {
  const [keys, records] = reply as [Buffer[], Buffer[]];
  const rows = emptyRows();
  for (const [index, key] of keys.entries()) {
    addRow(rows, key.toString(), decodeEntry(records[index] as Buffer));
  }
  return rows;
}
