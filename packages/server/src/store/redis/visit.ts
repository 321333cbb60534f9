// One visit to a map trims its log. If the map is empty, the visit may also unlist or forget it.
import type { Retention } from '../store.js';
import { channelOf, FENCE, type Keyspace, readersChannelOf } from './layout.js';
import { GRACE } from './readers.js';
import type { Report } from './registry.js';
import type { Router } from './router.js';
import { MapScript } from './script.js';

/** A server reports on what it writes. A listed map is visited this often too, in case its writer died. */
export const REVISIT_MS = 5 * 60_000;
/** A map that is empty for less, as a queue often is, stays listed. */
const UNLIST_MS = 10_000;

const VISIT = new MapScript(
  'maintain',
  `
local now, logMs, maxBytes, graceBytes, idleMs =
  tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
local mayRetire, isFollowedHere, notices, readers = ARGV[6] == '1', ARGV[7] == '1', ARGV[8], ARGV[9]
local head, dueAt = readHead(), math.huge

-- Where the ACL hides subscribers or forbids them, there may be a server that would be one.
local function hasSubscribers(channel)
  local exists, allowed = pcall(redis.acl_check_cmd, 'SSUBSCRIBE', channel)
  return not (exists and allowed) or redis.pcall('PUBSUB', 'SHARDNUMSUB', channel)[2] ~= 0
end

-- A probe copies a whole record. So the first few go by the entries' average size, and only the rest bisect.
local function firstKept(low, maxMs, maxBytes)
  local high, probe, kept, guesses = head.revision + 1, low, nil, 3
  while low < high do
    local entry = readLogEntry(probe)
    local bytes = entry and head.logEnd - entry.offset or 0
    local isRecent = entry and entry.time >= now - maxMs
    if isRecent and bytes <= maxBytes then high, kept = probe, entry else low = probe + 1 end
    local guess = isRecent and head.revision + 1 - math.floor((head.revision + 1 - probe) * maxBytes / bytes)
    guesses = guess and guesses - 1 or -1
    probe = guesses >= 0 and math.max(low, math.min(guess, high - 1)) or math.floor((low + high) / 2)
  end
  return low, kept
end

-- Returns what the remaining entries cost.
local function trim()
  local stored = head.revision + 1 - redis.call('XLEN', LOG)
  local start, first = firstKept(math.max(stored, head.logStart), logMs, maxBytes)
  if first then dueAt = first.time + logMs + 1 end
  if start > stored and hasSubscribers(readers) then
    if start > head.logStart then redis.call('HSET', HEAD, 'logStart', start) end
    start, first = firstKept(stored, math.max(logMs, ${GRACE.logMs}), graceBytes)
    dueAt = now + 1
  end
  if not first then
    redis.call('DEL', LOG)
    return 0
  end
  if start > stored then redis.call('XTRIM', LOG, 'MINID', logId(start)) end
  return head.logEnd - first.offset
end

local function stateOfEmptyMap()
  local listedUntil = head.usedAt + math.min(idleMs, ${UNLIST_MS})
  if redis.call('GET', LISTING) then return 'listed', now + 1 end
  if not head.isUnlisted and (not mayRetire or now <= listedUntil) then return 'listed', listedUntil + 1 end
  if mayRetire and now > head.usedAt + idleMs then
    if not (isFollowedHere or hasSubscribers(notices)) then
      redis.call('DEL', HEAD, LOG, INDEXES)
      return 'forgotten', now + 1
    end
    -- Looking again only after idleMs makes it unlikely that a follower is just reconnecting then.
    head.usedAt = now
    redis.call('HSET', HEAD, 'usedAt', now)
  end
  if not head.isUnlisted then redis.call('HSET', HEAD, 'unlisted', 1) end
  return 'unlisted', head.usedAt + idleMs + 1
end

if head.revision == 0 then return { redis.call('GET', LISTING) and 'listed' or 'forgotten', now + 1, 0, 0 } end
if not head.usedAt then
  local last = readLogEntry(head.revision)
  head.usedAt = last and last.time or now
  redis.call('HSET', HEAD, 'members', '${FENCE}', 'count', head.count, 'usedAt', head.usedAt)
end
local bytes, state, stateDueAt = trim(), 'listed', now + ${REVISIT_MS}
if head.size == 0 and not head.catalog then state, stateDueAt = stateOfEmptyMap() end
return { state, math.min(dueAt, stateDueAt), state == 'forgotten' and 0 or bytes, head.usedAt }
`,
);

export interface Visit extends Pick<Retention, 'logMs'> {
  readonly map: string;
  readonly keyspace: Keyspace;
  readonly now: number;
  /** What the log keeps, and what it keeps while a snapshot of the map is open. */
  readonly maxBytes: number;
  readonly graceBytes: number;
  /** How long the map must have been unused to be forgotten. */
  readonly idleMs: number;
  /** Only for a map whose name is marked as leaving. */
  readonly mayRetire: boolean;
  /** A follower on this server counts before its subscription has reached Redis. */
  readonly isFollowed: boolean;
}

export async function visit(router: Router, plan: Visit): Promise<Report> {
  const { map, keyspace, now, logMs, maxBytes, graceBytes, idleMs, mayRetire, isFollowed } = plan;
  const limits = [now, logMs, maxBytes, graceBytes, idleMs].map((each) => Math.min(each, 2 ** 52));
  const channels = [channelOf(keyspace), readersChannelOf(keyspace)];
  const args = [...limits, Number(mayRetire), Number(isFollowed), ...channels];
  // The registry must not drop a name on the word of a primary that a failover then replaces.
  const reply = await VISIT.run(router, keyspace, { args, durable: mayRetire });
  const [state, dueAt, bytes, writtenAt] = reply as [Buffer, number, number, number];
  return {
    map,
    slot: keyspace.slot,
    state: String(state) as Report['state'],
    dueAt,
    bytes,
    writtenAt,
  };
}
