import { createHash } from 'node:crypto';
import type { Argument, RedisReply } from './connection.js';
import { FENCE, HEAD_FIELDS, type Keyspace, MAP_KEYS, RELOCATED, receiptsKey } from './layout.js';
import { isRefusal } from './refusal.js';
import type { Router } from './router.js';

const KEY_NAMES = MAP_KEYS.map((name) => name.toUpperCase()).join(', ');

/** What every script on maps starts with. Numbers stay text: Lua prints only 14 digits. */
const PRELUDE = `
local ${KEY_NAMES}

-- Turns to the map whose keys start at this index. Returns where its clients' keys start.
local function useMap(first)
  ${KEY_NAMES} = unpack(KEYS, first, first + ${MAP_KEYS.length - 1})
  return first + ${MAP_KEYS.length}
end
useMap(1)

local function countMembers(catalog)
  return redis.call('HLEN', VALUES) + redis.call('ZCARD', ORDER) + redis.call('ZCARD', EXPIRIES)
    + (catalog and 1 + redis.call('ZCARD', INDEXES) or 0)
end

local function readHead()
  local fields = redis.call('HMGET', HEAD, '${HEAD_FIELDS.join("', '")}', 'logStart', 'logEnd',
    'members', 'count', 'usedAt', 'unlisted')
  -- A head of format 1 has its count in 'members'.
  local count = fields[9] or fields[8] or 0
  if count == '${FENCE}' then
    error({ err = '${RELOCATED}' })
  elseif tonumber(count) ~= countMembers(fields[5]) then
    error({ err = 'DAMAGED some keys of ' .. HEAD .. ' were evicted or changed by hand' })
  end
  return { fields = fields, revision = tonumber(fields[1] or 0), stamp = fields[2] or '0',
    size = tonumber(fields[3] or 0), nextExpiry = tonumber(fields[4] or 0), catalog = fields[5],
    logStart = tonumber(fields[6] or 1), logEnd = tonumber(fields[7] or 0),
    count = count, usedAt = tonumber(fields[10] or ''), isUnlisted = fields[11] }
end

local function logId(revision)
  return string.format('%d-0', revision)
end

local function readLogEntry(revision)
  local found = redis.call('XRANGE', LOG, logId(revision), logId(revision))[1]
  if not found then return nil end
  local fields = found[2]
  return { stamp = fields[2], time = tonumber(fields[4]), offset = tonumber(fields[6]),
    record = fields[8], addedRows = fields[10], removedRows = fields[12] }
end

-- In parts, since Lua can unpack only a few thousand arguments.
local function callWithPacked(command, key, packed)
  local replies, at = {}, 1
  while at <= #packed do
    local part, count = {}, 0
    while at <= #packed and count < 1000 do
      count = count + 1
      part[count], at = struct.unpack('>I4c0', packed, at)
    end
    replies[#replies + 1] = redis.call(command, key, unpack(part))
  end
  return replies
end
`;

/** Redis checks these before a script starts, so none fails midway for want of memory. */
const FLAGS = {
  read: ' flags=no-writes',
  /** Runs on a full Redis too. It writes little, or frees memory. */
  maintain: ' flags=allow-oom',
  write: '',
};

/** A map that a script works on, and the clients whose receipts there it needs. */
export interface Target {
  readonly keyspace: Keyspace;
  readonly clients?: readonly string[] | undefined;
}

export interface RunOptions {
  readonly args?: readonly Argument[];
  /** Waits for a replica. */
  readonly durable?: boolean;
  readonly extraMs?: number;
}

/** A Lua script on keys of one slot, or of a Redis that is no cluster. */
export class Script {
  readonly #source: string;
  readonly #hash: string;

  constructor(kind: keyof typeof FLAGS, body: string) {
    this.#source = `#!lua${FLAGS[kind]}\n${body}`;
    this.#hash = createHash('sha1').update(this.#source).digest('hex');
  }

  call(
    router: Router,
    slot: number,
    keys: readonly string[],
    options: RunOptions,
  ): Promise<RedisReply> {
    const rest = [keys.length, ...keys, ...(options.args ?? [])];
    const method = options.durable ? 'write' : 'send';
    return router.at(slot, async (primary) => {
      try {
        return await primary[method](['evalsha', this.#hash, ...rest], options.extraMs);
      } catch (error) {
        if (!isRefusal(error, 'NOSCRIPT')) throw error;
        return primary[method](['eval', this.#source, ...rest], options.extraMs);
      }
    });
  }
}

export class MapScript extends Script {
  constructor(kind: keyof typeof FLAGS, body: string) {
    super(kind, PRELUDE + body);
  }

  run(router: Router, keyspace: Keyspace, options: RunOptions): Promise<RedisReply> {
    return this.runOn(router, [{ keyspace }], options);
  }

  runOn(router: Router, targets: readonly Target[], options: RunOptions): Promise<RedisReply> {
    const keys = targets.flatMap(({ keyspace, clients = [] }) => [
      ...MAP_KEYS.map((name) => keyspace.base + name),
      ...clients.map((client) => receiptsKey(keyspace, client)),
    ]);
    return this.call(router, (targets[0] as Target).keyspace.slot, keys, options);
  }
}
