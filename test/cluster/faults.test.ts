import { expect, test } from 'vitest';
import {
  commitTo,
  numbered,
  readMap,
  receipt,
  receiptsOf,
  scanAll,
  Writer,
} from '../../packages/server/test/store/model.js';
import { open } from '../../packages/server/test/store/places.js';
import { eventually, ownRedis } from './support.js';

const damaged = (text: string) => ({
  code: 'STORE_DAMAGED',
  message: expect.stringContaining(text),
});
const unavailable = (text: string) => ({
  code: 'STORE_UNAVAILABLE',
  message: expect.stringContaining(text),
});

test('scripts are loaded again after SCRIPT FLUSH', async () => {
  const redis = await ownRedis();
  const writer = new Writer(await open(redis.url));
  await writer.write([['a', '1']]);
  await redis.call('script', 'flush');
  const model = await writer.write([['b', '2']]);
  expect(await scanAll(await writer.store.snapshot('map'))).toEqual(model.rows());
});

test('a full Redis takes a commit whole or not at all, and still reads and trims', async () => {
  const redis = await ownRedis({ maxmemory: '4mb' });
  const store = await open(redis.url);
  const writer = new Writer(store);
  const fill = async () => {
    for (let n = 0; ; n++)
      await writer.write(numbered(100, '').map(([key]) => [key + n, 'x'.repeat(999)]));
  };
  await expect(fill()).rejects.toMatchObject(unavailable('The store is full'));
  await redis.call('config', 'set', 'maxmemory', '2mb');
  expect(await store.health()).toBe('full');
  expect(await scanAll(await store.snapshot('map'))).toEqual(writer.model.rows());
  await store.trim(Date.now() + 1e9);
  expect(await redis.call('xlen', 'sojourn:{map:map}:log')).toBe(0);
  await redis.call('config', 'set', 'maxmemory', 0);
  await writer.write([['a', '1']]);
  expect(await store.health()).toBe('ready');
});

test.each(['values', 'order', 'expiries', 'head'])(
  'a map that lost its %s says so',
  async (key) => {
    const redis = await ownRedis();
    const writer = new Writer(await open(redis.url));
    await writer.write([['a', '1', 5]]);
    await redis.call('del', `sojourn:{map:map}:${key}`);
    await expect(readMap(writer.store, 'map', { keys: ['a'] })).rejects.toMatchObject(
      damaged('evicted'),
    );
    await expect(writer.write([])).rejects.toMatchObject(damaged('evicted'));
    await expect(writer.store.trim(Date.now())).rejects.toMatchObject(damaged('evicted'));
    await expect(writer.store.trim(Date.now())).resolves.toBeUndefined();
  },
);

test("a stranger's key in the way fails a commit before its first write", async () => {
  const redis = await ownRedis();
  const writer = new Writer(await open(redis.url));
  await redis.call('set', 'sojourn:{map:map}:receipts:c', 'text');
  await expect(writer.write([['a', '1']], { receipts: [receipt('c', 1)] })).rejects.toMatchObject(
    damaged('WRONGTYPE'),
  );
  const keys = await redis.call<string[]>('keys', '*{map:map}*');
  expect(keys.map((key) => key.replace(/.*}:/, '')).sort()).toEqual(['listing', 'receipts:c']);
});

test('the store recovers by itself when Redis restarts', async () => {
  const redis = await ownRedis();
  const store = await open(redis.url);
  const writer = new Writer(store);
  await writer.write([['a', '1']], { receipts: [receipt('c', 1)] });
  await redis.kill();
  await eventually(() => store.health()).toBe('unavailable');
  await expect(writer.write([['b', '2']])).rejects.toMatchObject(unavailable('ECONNREFUSED'));
  await redis.run();
  const model = await writer.write([['c', '3']]);
  expect(await scanAll(await store.snapshot('map'))).toEqual(model.rows());
  expect((await receiptsOf(store, 'c')).outcomes).toEqual(['c1']);
});

test('a Redis that hangs fails a read, and leaves a commit unknown', async () => {
  const redis = await ownRedis();
  const store = await open(redis.url);
  const writer = new Writer(store);
  await writer.write([]);
  const next = writer.model.after([['a', '1']]);
  // Holds up scripts that write, but not the survey that precedes them.
  await redis.call('client', 'pause', 60_000, 'write');
  const committed = commitTo(store, 'map', next.last, []).catch((error) => error);
  await eventually(() => redis.call('info', 'clients')).toContain('blocked_clients:1');
  redis.signal('SIGSTOP');
  await expect(readMap(store, 'map', { keys: [] })).rejects.toMatchObject(unavailable('no answer'));
  expect(await committed).toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  redis.signal('SIGCONT');
  await redis.call('client', 'unpause');
  expect(await store.health()).toBe('ready');
});

test('lost data gets its id and its list of maps back', async () => {
  const redis = await ownRedis();
  const store = await open(redis.url);
  const writer = new Writer(store);
  await writer.write([]);
  await redis.call('del', 'sojourn:{store}:format', 'sojourn:{store}:maps');
  await store.trim(Date.now());
  const { head } = await writer.write([]);
  const later = await open(redis.url);
  expect([later.id, await later.maps()]).toEqual([store.id, new Map([['map', head]])]);
});

test.each(['trimmed', 'rewound'])('a scan fails when the log is %s under it', async (fate) => {
  const redis = await ownRedis();
  const store = await open(redis.url);
  const writer = new Writer(store);
  await writer.write(numbered(100, 'old'));
  const scanned = scanAll(await store.snapshot('map'), {}, async () => {
    if (fate === 'rewound') await redis.call('flushall');
    await (fate === 'rewound' ? new Writer(store) : writer).write(numbered(100, 'new'));
    await store.trim(Date.now() + 1e9);
  });
  await expect(scanned).rejects.toMatchObject(unavailable('trimmed or rewound'));
});

test('a commit of 300,000 writes and 60 MB is stored whole', async () => {
  const store = await open((await ownRedis()).url);
  const value = new Uint8Array(200);
  const { head } = await new Writer(store).write(
    numbered(300_000, '').map(([key]) => [key, value]),
  );
  let count = 0;
  for await (const { keys } of (await store.snapshot('map')).scan({})) count += keys.length;
  expect([count, head.size]).toEqual([300_000, 300_000]);
  expect((await store.readLog('map', 1, 1)).commits[0].writes.length).toBe(300_000);
});
