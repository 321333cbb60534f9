// A Redis that is at its maxmemory, as a user meets it.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import type { RedisProcess } from '../../examples/cluster/redis.js';
import { errorOf, owned, scene, scratchFolder } from '../../packages/server/test/support/scene.js';
import { spawnServer } from '../../packages/server/test/support/servers.js';
import { root } from '../../scripts/workspace.js';
import { exec } from '../support.js';
import { clientOf, mirror } from './servers.js';
import { eventually, memoryOf, ownRedis } from './support.js';

const MiB = 1024 * 1024;
const FULL = { code: 'STORE_UNAVAILABLE', message: expect.stringContaining('The store is full') };
/** Longer than a test may take, so a call that waited for room would fail it. */
const PATIENT = { storeWaitMs: 3_600_000 };

const record = (n: number) => ({ n, count: 0, text: randomBytes(5000).toString('hex') });
const records = (count: number) => Array.from({ length: count }, (_, n) => [`k${n}`, record(n)]);
const readiness = async ({ url }) => (await fetch(`${url.replace('ws', 'http')}/readyz`)).status;

/** Another application leaves Redis well past its maxmemory. */
async function crowdOut(redis: RedisProcess, megabytes: number) {
  await redis.call('setrange', 'stranger', megabytes * MiB, 'x');
  await expect(redis.call('set', 'more', 1)).rejects.toThrow('OOM');
}

test('9,500 increments of records of 10 KB leave a small log, which a subscriber reads whole', async () => {
  const redis = await ownRedis({ maxmemory: '100mb' });
  const [{ map }, other] = [await scene({ store: redis.url }), await scene({ store: redis.url })];
  await map.setMany(records(100));
  const view = await mirror(other.map.query().map(({ count, text }) => count + text.length));
  for (let round = 0; round < 95; round++) {
    const increments = Array.from({ length: 100 }, (_, n) =>
      map.updateKey(`k${n}`, (row) => void row.count++),
    );
    await Promise.all(increments);
  }
  expect(await memoryOf(redis, '*}:log')).toBeLessThan(3 * MiB);
  await eventually(() => view.changes.length).toBe(9600);
  expect([view.faults, view.resets, [...new Set(view.entries.values())]]).toEqual([
    [],
    0,
    [10_095],
  ]);
  await map.clear();
  expect(await map.size()).toBe(0);
});

test('new data is refused while there is a reserve, and taken again after a clear', async () => {
  const redis = await ownRedis({ maxmemory: '30mb' });
  const server = await owned(spawnServer({ store: redis.url, logLevel: 'warn', limits: PATIENT }));
  const map = (await clientOf(server.url)).map('m');
  let stored = 0;
  const fill = async () => {
    for (; ; stored += 10)
      await map.setMany(records(10).map(([key, value]) => [`${stored}${key}`, value]));
  };
  expect(await errorOf(fill())).toMatchObject(FULL);
  expect(await map.size()).toBe(stored);
  expect(stored * 10_000).toBeGreaterThan(18 * MiB);
  const info = await redis.call('info', 'memory', 'errorstats');
  expect(Number(/used_memory:(\d+)/.exec(info)[1])).toBeLessThan(28 * MiB);
  expect(info).not.toContain('errorstat_OOM');
  await eventually(server.log).toContain('The store is full');

  await map.clear();
  await map.setMany(records(100));
  expect(await readiness(server)).toBe(200);
  await eventually(server.log).toContain('takes new data again');
});

test('all that frees or reads works on a Redis that another application has filled', async () => {
  const redis = await ownRedis({ maxmemory: '40mb' });
  const options = { store: redis.url, limits: { ...PATIENT, transactionBytes: 2 * MiB } };
  const before = await scene(options);
  for (const name of ['m', 'large'])
    for (const entry of records(name === 'm' ? 50 : 600)) await before.db.map(name).set(...entry);
  await before.map.createIndex('n', (row) => row.n);
  await crowdOut(redis, 60);

  // The running server has not measured yet, so it may be Redis that refuses.
  const [refused, deleted] = await Promise.all([
    errorOf(before.map.set('new', record(0))),
    before.db.map('large').delete('k0'),
  ]);
  expect([refused, deleted]).toMatchObject([FULL, true]);
  await before.db.close();
  await before.server.close();

  const { server, db, map } = await scene(options);
  expect(await readiness(server)).toBe(503);
  for (const write of [
    () => map.set('new', 1),
    () => db.map('another').set('new', 1),
    () => map.createIndex('count', (row) => row.count),
  ]) {
    expect(await errorOf(write())).toMatchObject(FULL);
  }
  const view = await mirror(map.query().map((row) => row.n));
  expect(await map.query({ index: 'n', lt: 10 }).count()).toBe(10);
  const command = join(root, 'packages/server/dist/cli/main.js');
  await exec(['node', command, 'export', 'all.backup', '--url', server.url], scratchFolder());

  expect(await map.delete('k0')).toBe(true);
  await map.query({ prefix: 'k1' }).deleteEach();
  await map.dropIndex('n');
  await eventually(() => redis.call('exists', 'sojourn:{map:m}:indexes')).toBe(0);
  await eventually(() => view.entries.size).toBe(38);
  expect([view.faults, view.resets]).toEqual([[], 0]);
  await db.map('large').clear();
  expect(await db.maps()).toEqual(['m']);
  expect(await errorOf(map.set('new', 1))).toMatchObject(FULL);

  await redis.call('del', 'stranger');
  expect(await readiness(server)).toBe(200);
  await map.set('new', 1);
});

test('a Redis that is full of logs which no server has counted gets its room back', async () => {
  const redis = await ownRedis();
  const first = await scene({ store: redis.url });
  for (let round = 0; round < 15; round++) await first.map.setMany(records(100));
  await first.db.close();
  await first.server.close();
  // Format 1 has neither key.
  await redis.call('del', 'sojourn:{store}:logs', 'sojourn:{store}:due');
  await redis.call('config', 'set', 'maxmemory', '25mb');
  const { server, map } = await scene({ store: redis.url });
  await eventually(() => readiness(server)).toBe(200);
  await map.set('new', 1);
  expect(await memoryOf(redis, '*}:log')).toBeGreaterThan(2 * MiB);
});

test('entries expire on a full Redis', async () => {
  const redis = await ownRedis({ maxmemory: '10mb' });
  const first = await scene({ store: redis.url });
  await first.map.set('fleeting', 1, { ttlMs: 1000 });
  await first.db.close();
  await first.server.close();
  await crowdOut(redis, 20);
  await scene({ store: redis.url });
  await eventually(() => redis.call('exists', 'sojourn:{map:m}:values')).toBe(0);
});

test('a server starts on a full Redis that it has never seen', async () => {
  const redis = await ownRedis({ maxmemory: '10mb' });
  await crowdOut(redis, 20);
  const { server, map } = await scene({ store: redis.url });
  expect([await readiness(server), await map.get('a'), await map.delete('a')]).toEqual([
    503,
    undefined,
    false,
  ]);
});
