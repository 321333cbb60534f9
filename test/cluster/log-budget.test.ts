import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { startCluster } from '../../examples/cluster/redis.js';
import {
  type Change,
  commitTo,
  Model,
  numbered,
  scanAll,
  Writer,
} from '../../packages/server/test/store/model.js';
import { open } from '../../packages/server/test/store/places.js';
import { eventually, homeOf, memoryOf, openStores, ownRedis, shared } from './support.js';

const MiB = 1024 * 1024;
const LOGS = '*}:log';

/** Each commit logs the old and the new value whole. The model's log is dropped, to save memory. */
async function overwrite(writer: Writer, commits: number, bytes: number, between = async () => {}) {
  for (let n = 0; n < commits; n++) {
    const { head, entries } = await writer.write([['a', randomBytes(bytes)]]);
    writer.model = new Model(head, entries);
    await between();
  }
}

test.each([10, 400, 1100, 4200, 70_000])(
  'the size that is counted for a log of values of %i bytes is what Redis spends',
  async (bytes) => {
    const redis = await ownRedis({ appendfsync: 'no' });
    const store = await open(`${redis.url}?durability=ignore`);
    await overwrite(new Writer(store), bytes < 100 ? 2000 : 200, bytes);
    await store.trim(Date.now());
    const counted = Number.parseInt(await redis.call('hget', 'sojourn:{store}:logs', 'map'), 10);
    const freedByDeletion = `
      local function used() return string.match(redis.call('INFO', 'memory'), 'used_memory:(%d+)') end
      used()
      local before = used()
      redis.call('DEL', KEYS[1])
      return before - used()`;
    const ratio =
      (await redis.call<number>('eval', freedByDeletion, 1, 'sojourn:{map:map}:log')) / counted;
    expect(ratio).toBeGreaterThan(0.8);
    expect(ratio).toBeLessThan(1.15);
  },
);

test('the logs that two servers write stay within one budget, with no sweep', async () => {
  const redis = await ownRedis();
  const { stores } = await openStores(redis.url, 2, { retention: { logBytes: 8 * MiB } });
  const quiet = new Writer(stores[0], 'quiet');
  await overwrite(quiet, 5, 10_000);
  let peak = 0;
  const look = async () => {
    peak = Math.max(peak, await memoryOf(redis, LOGS));
  };
  const writers = [0, 1, 2, 3].map((n) => new Writer(stores[n % 2], `busy${n}`));
  await Promise.all(writers.map((writer) => overwrite(writer, 120, 50_000, look)));
  expect(peak).toBeGreaterThan(6 * MiB);
  expect(peak).toBeLessThan(9.5 * MiB);
  expect((await stores[1].readLog('quiet', 1, 1e6)).commits).toHaveLength(5);
});

test('the budget follows maxmemory, down and up again', async () => {
  const redis = await ownRedis({ maxmemory: '40mb' });
  const store = await open(redis.url);
  const writer = new Writer(store);
  const logsWith = async (maxmemory: string, commits: number) => {
    await redis.call('config', 'set', 'maxmemory', maxmemory);
    await store.health();
    await overwrite(writer, commits, 100_000);
    await store.trim(Date.now());
    return (await memoryOf(redis, LOGS)) / MiB;
  };
  for (const [maxmemory, commits] of [
    [40, 250],
    [20, 0],
    [80, 250],
  ]) {
    const share = (await logsWith(`${maxmemory}mb`, commits)) / maxmemory;
    expect(share).toBeGreaterThan(0.15);
    expect(share).toBeLessThan(0.25);
  }
});

test('the streams of many small maps count too, and the oldest go first', async () => {
  const redis = await ownRedis();
  const store = await open(redis.url, { retention: { logBytes: 2 * MiB } });
  const start = Date.now();
  for (let batch = 0; batch < 2000; batch += 50) {
    const commits = numbered(50, '').map((_, n) =>
      new Model().after([['a', '1']], start + batch + n),
    );
    await Promise.all(commits.map(({ last }, n) => commitTo(store, `map${batch + n}`, last)));
  }
  await store.trim(Date.now());
  expect(await memoryOf(redis, LOGS)).toBeLessThan(2.3 * MiB);
  const pages = await Promise.all(['map0', 'map1900'].map((map) => store.readLog(map, 1, 1)));
  expect(pages.map(({ commits }) => commits.length)).toEqual([0, 1]);
});

test('an open snapshot on another server keeps the log beyond logBytes, and only until it closes', async () => {
  const redis = await ownRedis();
  const [a, b] = (await openStores(redis.url, 2, { retention: { logBytes: 10_000 } })).stores;
  const writer = new Writer(a);
  const model = await writer.write(numbered(100, 'old'));
  const snapshot = await b.snapshot('map');
  await writer.write(numbered(50, 'new', 2));
  await overwrite(writer, 30, 100_000);
  await a.trim(Date.now());
  expect(await a.snapshotAt('map', model.head)).toBeUndefined();
  expect(await scanAll(snapshot)).toEqual(model.rows());
  snapshot.close();
  await eventually(() => a.trim(Date.now()).then(() => memoryOf(redis, LOGS))).toBe(0);
});

test('an open snapshot keeps no more log than Redis has room for', async () => {
  const redis = await ownRedis({ maxmemory: '20mb' });
  const store = await open(redis.url, { retention: { logBytes: 10_000 } });
  const writer = new Writer(store);
  await writer.write([['b', '1']]);
  const snapshot = await store.snapshot('map');
  await overwrite(writer, 200, 100_000);
  expect(await memoryOf(redis, LOGS)).toBeLessThan(6 * MiB);
  await expect(scanAll(snapshot)).rejects.toThrow('trimmed or rewound');
});

test('a commit that is larger than the room for logs ends its log, and the next starts it again', async () => {
  const redis = await ownRedis({ maxmemory: '20mb' });
  const store = await open(redis.url);
  const writer = new Writer(store);
  const keys = numbered(60, '').map(([key]) => key);
  for (const key of keys) await writer.write([[key, randomBytes(100_000)]]);
  await writer.write(keys.map((key): Change => [key, undefined]));
  expect(await memoryOf(redis, LOGS)).toBe(0);
  const { last } = await writer.write([['a', '1']]);
  const pages = await Promise.all([60, 61, 62].map((from) => store.readLog('map', from, 1)));
  expect(pages.map(({ commits }) => commits[0]?.head)).toEqual([undefined, undefined, last.head]);
});

const cluster = shared(() => startCluster());

/** The name of a map on each primary. */
async function mapOnEachNode(prefix: string) {
  const names = new Map();
  for (let n = 0; names.size < 3; n++)
    names.set((await homeOf(cluster(), prefix, `m${n}`)).node, `m${n}`);
  return cluster().primaries.map((node) => names.get(node));
}

test('on a cluster logBytes covers all nodes, and each node keeps what it has room for', async () => {
  const { primaries } = cluster();
  await primaries[0].call('config', 'set', 'maxmemory', '12mb');
  const { stores, prefix } = await openStores(cluster().url, 1, {
    retention: { logBytes: 16 * MiB },
  });
  const [store] = stores;
  const maps = await mapOnEachNode(prefix);
  await Promise.all(maps.map((map) => overwrite(new Writer(store, map), 150, 50_000)));
  await store.trim(Date.now());
  const [small, ...others] = await Promise.all(primaries.map((node) => memoryOf(node, LOGS)));
  expect(small).toBeLessThan(3 * MiB);
  expect(Math.min(...others)).toBeGreaterThan(5 * MiB);
  expect(small + others[0] + others[1]).toBeLessThan(16 * MiB);

  await primaries[0].call('config', 'set', 'maxmemory', '1mb');
  expect(await store.health()).toBe('full');
  const refusals = maps.map((map) => store.admit(100, 1, map)?.message);
  expect(refusals).toEqual([
    expect.stringContaining(`:${primaries[0].port} `),
    undefined,
    undefined,
  ]);
});
