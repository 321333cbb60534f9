// What the servers know together about all maps. It lives in a slot of its own, so no script can change it
// and a map at once. Two orders of steps keep every map that holds anything listed:
//
//   a writer:  sets the map's `listing` key, lists the name, and commits if that key is still there
//   a trimmer: marks the name as leaving, finds the map empty and without that key, and unlists the name
//              if it is still marked
//
// Listing a name removes its mark, so a trimmer that found the map empty before the writer came does nothing.
import { randomBytes } from 'node:crypto';
import type { Argument, RedisReply } from './connection.js';
import { type Keyspace, STREAM_BYTES } from './layout.js';
import type { LogSize } from './log-cuts.js';
import type { Router } from './router.js';
import { Script } from './script.js';

const KEYS = ['maps', 'due', 'leaving', 'logs', 'logged', 'absent'];
const PRELUDE = `local ${KEYS.join(', ').toUpperCase()} = unpack(KEYS)\n`;
/** A writer that has not committed by then lists the name again. */
const LISTING_MS = 60_000;
/** If the server that took a map does not report on it, another takes it this much later. */
const TAKEN_MS = 60_000;
export const NAMES_A_CALL = 500;

const BEGIN_LISTING_LUA = `local listing = redis.call('SET', KEYS[#KEYS], ARGV[1], 'NX', 'GET', 'PX', ${LISTING_MS}) or ARGV[1]`;
const LIST_LUA = `${PRELUDE}
redis.call('HDEL', LEAVING, ARGV[2])
redis.call('ZADD', DUE, 0, ARGV[2])
redis.call('SADD', MAPS, ARGV[2])
`;
const BEGIN_LISTING = new Script('maintain', `${BEGIN_LISTING_LUA} return listing`);
const LIST = new Script('maintain', LIST_LUA);
/** Outside a cluster one script can take both steps, which saves a sync. */
const LIST_AT_ONCE = new Script('maintain', `${LIST_LUA} ${BEGIN_LISTING_LUA} return listing`);

const ADOPT = new Script(
  'maintain',
  `${PRELUDE}
for _, map in ipairs(ARGV) do redis.call('ZADD', DUE, 'NX', 0, map) end
`,
);

const TAKE_DUE = new Script(
  'maintain',
  `${PRELUDE}
local now, mark = ARGV[1], ARGV[2]
local maps = redis.call('ZRANGE', DUE, '-inf', now, 'BYSCORE', 'LIMIT', 0, ${NAMES_A_CALL})
for _, map in ipairs(maps) do
  redis.call('ZADD', DUE, now + ${TAKEN_MS}, map)
  redis.call('HSET', LEAVING, map, mark)
end
return maps
`,
);

const REPORT = new Script(
  'maintain',
  `${PRELUDE}
local mark, grown = ARGV[1], 0
for at = 2, #ARGV, 5 do
  local map, state, dueAt, bytes, log = unpack(ARGV, at, at + 4)
  local before = tonumber(string.match(redis.call('HGET', LOGS, map) or '', '^%d+') or -${STREAM_BYTES})
  if bytes == '0' then
    redis.call('HDEL', LOGS, map)
  else
    redis.call('HSET', LOGS, map, log)
    grown = grown + math.max(0, bytes - before)
  end
  local isMarked = redis.call('HGET', LEAVING, map) == mark
  if isMarked then redis.call('HDEL', LEAVING, map) end
  if state == 'listed' then
    redis.call('SADD', MAPS, map)
    redis.call('ZADD', DUE, dueAt, map)
  elseif isMarked then
    redis.call('SREM', MAPS, map)
    if state == 'forgotten' then redis.call('ZREM', DUE, map) else redis.call('ZADD', DUE, dueAt, map) end
  else
    redis.call('ZADD', DUE, 'LT', dueAt, map)
  end
end
if grown > 0 then redis.call('INCRBY', LOGGED, grown) end
`,
);

/** What a trimmer found at a map. */
export interface Report extends LogSize {
  /** An `unlisted` map is empty, and takes no commit before its name is listed again. */
  readonly state: 'listed' | 'unlisted' | 'forgotten';
  /** When a trimmer should look again. */
  readonly dueAt: number;
}

export class Registry {
  readonly #router: Router;
  readonly #keyspace: Keyspace;
  readonly #cluster: boolean;

  constructor(router: Router, keyspace: Keyspace, cluster: boolean) {
    this.#router = router;
    this.#cluster = cluster;
    this.#keyspace = keyspace;
  }

  /** Of the maps that hold anything, and of some that were emptied lately or never got their commit. */
  async names(): Promise<string[]> {
    return ((await this.#send('smembers', 'maps')) as Buffer[]).map(String);
  }

  /** Resolves to what the commit must show, or to undefined if `settle` finds that the map has moved. */
  async list(
    map: string,
    keyspace: Keyspace,
    settle: () => Promise<boolean>,
  ): Promise<string | undefined> {
    const [key, args] = [`${keyspace.base}listing`, [newMark(), map]];
    if (!this.#cluster) return String(await this.#run(LIST_AT_ONCE, args, true, [key]));
    const listing = String(await BEGIN_LISTING.call(this.#router, keyspace.slot, [key], { args }));
    if (!(await settle())) return undefined;
    await this.#run(LIST, args, true);
    return listing;
  }

  /** Makes the maps due that a server of format 1 has listed. */
  async adopt(): Promise<void> {
    const names = await this.names();
    while (names.length > 0) await this.#run(ADOPT, names.splice(-NAMES_A_CALL));
  }

  /** Takes some of the maps that are due from the other servers, and marks them as leaving. */
  async takeDue(now: number): Promise<{ maps: string[]; mark: string }> {
    const mark = newMark();
    return { maps: ((await this.#run(TAKE_DUE, [now, mark])) as Buffer[]).map(String), mark };
  }

  /** Only a name that still has the `mark` is unlisted. */
  async report(reports: readonly Report[], mark = ''): Promise<void> {
    const fields = reports.flatMap(({ map, state, dueAt, bytes, slot, writtenAt }) => {
      return [map, state, dueAt, bytes, `${bytes} ${slot} ${writtenAt}`];
    });
    if (fields.length > 0) await this.#run(REPORT, [mark, ...fields]);
  }

  /** All that the logs were ever reported to have grown by. It tells cheaply when `logs` is worth reading. */
  async logged(): Promise<number> {
    return Number(String((await this.#send('get', 'logged')) ?? 0));
  }

  async logs(): Promise<LogSize[]> {
    const logs = new Map<string, LogSize>();
    let cursor = '0';
    do {
      const reply = await this.#send('hscan', 'logs', cursor, 'COUNT', 4 * NAMES_A_CALL);
      const [next, fields] = reply as [Buffer, Buffer[]];
      for (let at = 0; at < fields.length; at += 2) {
        const map = String(fields[at]);
        const [bytes = 0, slot = 0, writtenAt = 0] = String(fields[at + 1])
          .split(' ')
          .map(Number);
        logs.set(map, { map, slot, bytes, writtenAt });
      }
      cursor = String(next);
    } while (cursor !== '0');
    return [...logs.values()];
  }

  #send(command: string, key: string, ...args: Argument[]): Promise<RedisReply> {
    const { slot, base } = this.#keyspace;
    return this.#router.at(slot, (primary) => primary.send([command, base + key, ...args]));
  }

  #run(
    script: Script,
    args: readonly Argument[],
    durable = false,
    moreKeys: readonly string[] = [],
  ): Promise<RedisReply> {
    const { slot, base } = this.#keyspace;
    const keys = [...KEYS.map((name) => base + name), ...moreKeys];
    return script.call(this.#router, slot, keys, { args, durable });
  }
}

export function newMark(): string {
  return randomBytes(8).toString('hex');
}
