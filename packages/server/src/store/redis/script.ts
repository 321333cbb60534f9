import { createHash } from 'node:crypto';
import { type Argument, Refusal, type Reply } from './connection.js';
import { HEAD_FIELDS, MAP_KEYS, type Place } from './layout.js';
import type { Router } from './router.js';

/** What every script on a map starts with. Numbers stay text: Lua prints only 14 digits. */
const PRELUDE = `
local ${MAP_KEYS.map((name) => name.toUpperCase()).join(', ')} = unpack(KEYS, 1, ${MAP_KEYS.length})
local FIRST_CLIENT = ${MAP_KEYS.length + 1}

local function countMembers()
  return redis.call('HLEN', VALUES) + redis.call('ZCARD', ORDER) + redis.call('ZCARD', EXPIRIES)
end

local function readHead()
  local fields = redis.call('HMGET', HEAD, '${HEAD_FIELDS.join("', '")}', 'logStart', 'logEnd', 'members')
  if tonumber(fields[7] or 0) ~= countMembers() then
    error({ err = 'DAMAGED some keys of ' .. HEAD .. ' were evicted or changed by hand; ' ..
      'delete the rest and restore the map from a backup' })
  end
  return { fields = fields, revision = tonumber(fields[1] or 0), stamp = fields[2] or '0',
    nextExpiry = tonumber(fields[4] or 0), logStart = tonumber(fields[5] or 1),
    logEnd = tonumber(fields[6] or 0) }
end

local function logId(revision)
  return string.format('%d-0', revision)
end

local function readLogEntry(revision)
  local found = redis.call('XRANGE', LOG, logId(revision), logId(revision))[1]
  if not found then return nil end
  local fields = found[2]
  return { stamp = fields[2], time = tonumber(fields[4]), offset = tonumber(fields[6]),
    record = fields[8] }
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
  /** Writes little, or frees memory. */
  tend: ' flags=allow-oom',
  write: '',
};

export interface Call {
  readonly args?: readonly Argument[];
  readonly clientKeys?: readonly string[];
  /** Waits for a replica. */
  readonly durable?: boolean;
  readonly extraMs?: number;
}

/** A Lua script on one map. */
export class Script {
  readonly #source: string;
  readonly #hash: string;

  constructor(kind: keyof typeof FLAGS, body: string) {
    this.#source = `#!lua${FLAGS[kind]}\n${PRELUDE}${body}`;
    this.#hash = createHash('sha1').update(this.#source).digest('hex');
  }

  run(router: Router, { slot, base }: Place, call: Call): Promise<Reply> {
    const keys = [...MAP_KEYS.map((name) => base + name), ...(call.clientKeys ?? [])];
    const rest = [keys.length, ...keys, ...(call.args ?? [])];
    const method = call.durable ? 'write' : 'send';
    return router.at(slot, async (primary) => {
      try {
        return await primary[method](['evalsha', this.#hash, ...rest], call.extraMs);
      } catch (error) {
        if (!(error instanceof Refusal && error.reply.startsWith('NOSCRIPT'))) throw error;
        return primary[method](['eval', this.#source, ...rest], call.extraMs);
      }
    });
  }
}
