import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { seeded } from '../../packages/server/test/store/edits.js';
import {
  expectHistory,
  MAP,
  stamped,
  writeHistory,
} from '../../packages/server/test/store/fixtures/history.js';
import {
  commitTo,
  Model,
  RETENTION,
  readMap,
  showCommit,
  Writer,
} from '../../packages/server/test/store/model.js';
import { open } from '../../packages/server/test/store/places.js';
import format1 from './redis-format-1.json' with { type: 'json' };
import format2 from './redis-format-2.json' with { type: 'json' };
import { ownRedis } from './support.js';

// A fixture is the commands that rebuild the data, with bytes as in a URL.
const escaped = (bytes: Buffer) =>
  bytes
    .toString('latin1')
    .replace(/[^ -$&-~]/g, (byte) => `%${Buffer.from(byte, 'latin1').toString('hex')}`);
const unescaped = (text: string) =>
  Buffer.from(
    text.replace(/%(..)/g, (_, hex) => Buffer.from(hex, 'hex').toString('latin1')),
    'latin1',
  );

async function commandsFor(redis: Redis, key: Buffer) {
  const read = (command: string, ...args) => redis.callBuffer(command, key, ...args);
  const pairs = (flat) => flat.flatMap((item, n) => (n % 2 ? [] : [[item, flat[n + 1]]]));
  switch (await redis.type(key)) {
    case 'string':
      return [['set', key, await read('get')]];
    case 'set':
      return [['sadd', key, ...(await read('smembers')).sort(Buffer.compare)]];
    case 'hash':
      return [['hset', key, ...pairs(await read('HGETALL')).flat()]];
    case 'zset':
      return [
        [
          'zadd',
          key,
          ...pairs(await read('zrange', 0, -1, 'WITHSCORES')).flatMap((pair) => pair.reverse()),
        ],
      ];
    default:
      return (await read('xrange', '-', '+')).map(([id, fields]) => ['xadd', key, id, ...fields]);
  }
}

async function redisWith(fixture: string[][]) {
  const redis = await ownRedis();
  for (const [command, ...args] of fixture) await redis.call(command, ...args.map(unescaped));
  return redis;
}

const FILLER = '.'.repeat(520);
const time = 1_800_000_000_000;
const large = stamped(new Model().after([['a', `1${FILLER}1`, 5]], time), 1);
const patched = stamped(large.after([['a', `22${FILLER}2`, 6]], time), 2);
const emptied = stamped(new Model().after([], time - 60_000), 3);

test('format 1 is read, and its logs come under the budget', async () => {
  const redis = await redisWith(format1);
  await expectHistory(await open(redis.url));
  expect(await redis.call('get', 'sojourn:{store}:format')).toBe('2 the-id');

  const untouched = await redisWith(format1);
  const store = await open(untouched.url, { retention: { logBytes: 100 } });
  await store.trim(time);
  const pages = await Promise.all([1, 2].map((revision) => store.readLog(MAP, revision, 1)));
  expect(pages.map(({ commits }) => commits.length)).toEqual([0, 1]);
});

test('format 2 is read', async () => {
  const store = await open((await redisWith(format2)).url);
  const { commits } = await store.readLog('patched', 1, 1e6);
  expect(commits.map(showCommit)).toEqual(patched.log.map(showCommit));
  await new Writer(store, 'patched', patched).write([['a', undefined]], { time: time - 60_000 });
  expect((await readMap(store, 'emptied', { keys: [] })).head).toEqual(emptied.head);
  await store.trim(time + RETENTION.logMs - 1);
  expect((await readMap(store, 'emptied', { keys: [] })).head.revision).toBe(0);
  await expectHistory(store);
});

test('format 2 is what is written', async () => {
  seeded(1);
  const { url } = await ownRedis();
  const redis = new Redis(url, { protocol: 2 });
  onTestFinished(() => redis.disconnect());
  await redis.set('sojourn:{store}:format', '2 the-id');
  await redis.set('sojourn:{store}:secret', 'the-secret');
  const store = await open(url);
  await writeHistory(store);
  await store.trim(time);
  for (const commit of patched.log) await commitTo(store, 'patched', commit);
  await store.trim(time);
  await commitTo(store, 'emptied', emptied.last);
  await store.trim(time);
  const keys = (await redis.keysBuffer('*')).sort(Buffer.compare);
  const commands = (await Promise.all(keys.map((key) => commandsFor(redis, key)))).flat();
  const written = commands.map(([command, ...args]) => [command, ...args.map(escaped)]);
  expect(written).toEqual(format2);
});
