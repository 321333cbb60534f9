import { Redis } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { expectHistory, writeHistory } from '../../packages/server/test/store/fixtures/history.js';
import { open } from '../../packages/server/test/store/places.js';
import fixture from './redis-format-1.json' with { type: 'json' };
import { ownRedis } from './support.js';

// The fixture is the commands that rebuild the data, with bytes as in a URL.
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
      return [['sadd', key, ...(await read('smembers'))]];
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

test('format 1 is read', async () => {
  const redis = await ownRedis();
  for (const [command, ...args] of fixture) await redis.call(command, ...args.map(unescaped));
  await expectHistory(await open(redis.url));
});

test('format 1 is what is written', async () => {
  const { url } = await ownRedis();
  const redis = new Redis(url, { protocol: 2 });
  onTestFinished(() => redis.disconnect());
  await redis.set('sojourn:{store}:format', '1 the-id');
  await redis.set('sojourn:{store}:secret', 'the-secret');
  await writeHistory(await open(url));
  const keys = (await redis.keysBuffer('*')).sort(Buffer.compare);
  const commands = (await Promise.all(keys.map((key) => commandsFor(redis, key)))).flat();
  const written = commands.map(([command, ...args]) => [command, ...args.map(escaped)]);
  expect(written).toEqual([...fixture, ['set', 'sojourn:{store}:secret', 'the-secret']]);
});
