import { spawnSync } from 'node:child_process';
import { Redis } from 'ioredis';
import { pack } from 'msgpackr';
import { RedisProcess } from '../../examples/cluster/redis.js';
import { batchesOf, entriesUpTo } from '../records.js';
import { type Idiom, type Peer, skipped } from './peer.js';

const CODECS = [
  { library: 'cjson', decode: 'cjson.decode', encode: 'cjson.encode', write: JSON.stringify },
  { library: 'cmsgpack', decode: 'cmsgpack.unpack', encode: 'cmsgpack.pack', write: pack },
];
type Codec = (typeof CODECS)[number];

export type Scripted<Name extends string> = Redis &
  Record<Name, <Result>(key: string, ...args: unknown[]) => Promise<Result>>;

export interface RedisPeer extends Peer {
  /** A new connection, with a method for each script. A script takes one key. */
  connect<Name extends string>(isPipelined: boolean, scripts: Record<Name, string>): Scripted<Name>;
}

export function nameOfRedis(form: string, isPipelined: boolean): string {
  return `Redis Lua (${form}, auto-pipelining ${isPipelined ? 'on' : 'off'})`;
}

function scriptsFor({ decode, encode }: Codec) {
  const eachAccount = (body: string): string => `
    local cursor = '0'
    repeat
      local page = redis.call('HSCAN', KEYS[1], cursor, 'COUNT', 2000)
      cursor = page[1]
      for i = 2, #page[2], 2 do
        local account = ${decode}(page[2][i])
        ${body}
      end
    until cursor == '0'`;
  const visit = (change: string): string => `
    local account = ${decode}(redis.call('HGET', KEYS[1], ARGV[1]))
    ${change}
    redis.call('HSET', KEYS[1], ARGV[1], ${encode}(account))
    return account.visits`;
  const add = 'account.visits = account.visits + ARGV[2]';
  return {
    visit: visit(add),
    visitIfEmailFits: visit(`if account.email:find('^[a-z0-9.]+@[a-z0-9.]+$') then ${add} end`),
    nameOf: `return ${decode}(redis.call('HGET', KEYS[1], ARGV[1])).name`,
    scores: `
      local totals, minAge = {}, tonumber(ARGV[1])
      ${eachAccount(`
        if account.active and account.age >= minAge then
          totals[account.country] = (totals[account.country] or 0) + account.score
        end`)}
      return cjson.encode(totals)`,
    topTen: `
      local best = {}
      ${eachAccount(`
        if #best < 10 or account.score > best[10].score then
          best[math.min(#best + 1, 10)] = account
          table.sort(best, function(a, b) return a.score > b.score end)
        end`)}
      for i, account in ipairs(best) do best[i] = account.name end
      return best`,
  };
}

export async function startRedisProcess(): Promise<RedisProcess | undefined> {
  if (spawnSync('redis-server', ['--version']).status !== 0)
    return skipped('Redis', 'redis-server');
  return RedisProcess.start({
    'busy-reply-threshold': 120_000,
    // A rewrite would run on into another store's turn.
    'auto-aof-rewrite-percentage': 0,
  });
}

/** Lua by EVALSHA, with JSON or MessagePack values, and with auto-pipelining on or off. */
export async function startRedis(): Promise<RedisPeer | undefined> {
  const server = await startRedisProcess();
  if (server === undefined) return undefined;
  const clients: Redis[] = [];

  const connect = <Name extends string>(isPipelined: boolean, scripts: Record<Name, string>) => {
    const client = new Redis(server.url, { enableAutoPipelining: isPipelined });
    clients.push(client);
    for (const [name, lua] of Object.entries<string>(scripts)) {
      client.defineCommand(name, { numberOfKeys: 1, lua });
    }
    return client as Scripted<Name>;
  };

  const idiomFor = (codec: Codec, hash: string, isPipelined: boolean): Idiom => {
    const scripts = connect(isPipelined, scriptsFor(codec));
    return {
      name: nameOfRedis(codec.library, isPipelined),
      data: hash,
      visit: (key, by) => scripts.visit(hash, key, by),
      visitIfEmailFits: (key, by) => scripts.visitIfEmailFits(hash, key, by),
      nameOf: (key) => scripts.nameOf(hash, key),
      scoresByCountry: async (minAge) => JSON.parse(await scripts.scores(hash, minAge)),
      topTen: () => scripts.topTen(hash),
    };
  };

  return {
    connect,
    async load(count) {
      const idioms: Idiom[] = [];
      for (const codec of CODECS) {
        const hash = `${codec.library}${count}`;
        idioms.push(idiomFor(codec, hash, false), idiomFor(codec, hash, true));
        for (const batch of batchesOf(entriesUpTo(count), 2000)) {
          await clients[0]?.hset(
            hash,
            new Map(batch.map(([key, account]) => [key, codec.write(account)])),
          );
        }
      }
      return idioms;
    },
    async stop() {
      for (const client of clients) client.disconnect();
      server.discard();
    },
  };
}
