import { appendFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from '@sojourn/client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { run } from './cli/support.js';
import { canConfine } from './support/bubblewrap.js';
import { errorOf, owned, seeded, until } from './support/scene.js';
import { spawnServer } from './support/servers.js';
import { smallDisk } from './support/small-disk.js';

const DISK_BYTES = 48 * 2 ** 20;
const FULL = {
  code: 'STORE_UNAVAILABLE',
  message: expect.stringMatching(/^The store is full: the data folder.*Delete entries, or .*free/),
};

/** A server on a small disk. A call that waited for the store would outlast the test. */
async function onSmallDisk() {
  const disk = await smallDisk(DISK_BYTES);
  const options = {
    store: join(disk.path, 'data'),
    logLevel: 'warn',
    // Every query reads the folder, and none a resident copy.
    limits: { storeWaitMs: 3_600_000, residentBytes: 1 },
  };
  const place = {
    disk,
    async start() {
      place.server = await spawnServer(options);
      place.db = await owned(connect(place.server.url, { reconnect: false }));
      place.map = place.db.map('m');
    },
    async restart(how: 'kill' | 'close') {
      await place.server[how]();
      await place.start();
    },
    async readiness() {
      const response = await fetch(`${place.server.url.replace('ws', 'http')}/readyz`);
      return `${response.status} ${await response.text()}`;
    },
  };
  onTestFinished(() => place.server.kill());
  await place.start();
  return place;
}

/** Resolves to the entries that were acknowledged before the store refused one batch. */
async function fill(map, batchSize: number, entryAt) {
  const stored = new Map();
  for (let n = 0; ; n += batchSize) {
    const batch = Array.from({ length: batchSize }, (_, offset) => entryAt(n + offset));
    const refusal = await map.setMany(batch).catch((error) => error);
    if (refusal !== undefined) {
      expect(refusal).toMatchObject(FULL);
      return stored;
    }
    for (const [key, value] of batch) stored.set(key, value);
  }
}

async function expectEntries(map, expected: Map<string, unknown>) {
  let count = 0;
  for await (const [key, value] of map.query().map((value, key) => [key, value])) {
    if (JSON.stringify(value) !== JSON.stringify(expected.get(key))) expect.fail(`${key} is wrong`);
    count++;
  }
  expect(count).toBe(expected.size);
}

const largeEntry = (n: number) => [`k${(n * 7919) % 100_003}`, `${n}`.padEnd(10_000, 'x')];

describe.runIf(canConfine)('on a small file system', () => {
  test('a store that is full says so, restarts, exports, deletes and writes again', async () => {
    const place = await onSmallDisk();
    const stored = await fill(place.map, 10, largeEntry);
    expect(stored.size * 10_000).toBeGreaterThan(0.75 * DISK_BYTES);
    expect(await place.readiness()).toMatch(/^503 the store is full/);
    await until(() => expect(place.server.log()).toContain('The store is full'));
    for (const write of [
      () => place.map.set('new', 'x'.repeat(500_000)),
      () => place.map.createIndex('text', (text) => text.slice(0, 1000)),
    ])
      expect(await errorOf(write())).toMatchObject(FULL);
    expect(await place.map.indexes()).toEqual([]);

    await place.restart('kill');
    await expectEntries(place.map, stored);
    expect((await run(['export', 'full.backup', '--url', place.server.url])).code).toBe(0);

    // Scattered deletions free no file by themselves.
    const random = seeded(1);
    const doomed = [...stored.keys()].filter(() => random(3) === 0);
    await Promise.all(doomed.map((key) => place.map.delete(key)));
    for (const key of doomed) stored.delete(key);
    await until(async () => expect(await place.readiness()).toMatch(/^200/));
    const later = await fill(place.db.map('later'), 10, largeEntry);
    expect(later.size).toBeGreaterThan(0.7 * doomed.length);

    await place.restart('close');
    await expectEntries(place.map, stored);
    await expectEntries(place.db.map('later'), later);
    await Promise.all([place.map.clear(), place.db.map('later').clear()]);
    await until(() => expect(place.disk.freeBytes()).toBeGreaterThan(0.65 * DISK_BYTES));
    await place.map.set('new', 1);
  });

  test('small entries with long keys and an index can be cleared', async () => {
    const { map, db, readiness } = await onSmallDisk();
    await map.createIndex('n', (n) => (n * 7919) % 1000);
    await db.map('other').set('k', 1);
    const stored = await fill(map, 500, (n) => [`${(n * 7919) % 1_000_003}`.padEnd(200, '.'), n]);
    expect(await map.query({ index: 'n' }).count()).toBe(stored.size);
    expect(await db.map('other').delete('k')).toBe(true);
    await map.clear();
    await until(async () => expect(await readiness()).toMatch(/^200/));
    await map.set('new', 1);
    expect(await map.query({ index: 'n' }).entries()).toEqual([['new', 1]]);
  });

  test('a paused stream does not keep deletions from their room, and is told', async () => {
    const { map } = await onSmallDisk();
    const stored = await fill(map, 10, largeEntry);
    const stream = map.query()[Symbol.asyncIterator]();
    await stream.next();
    expect(
      await map
        .query()
        .filter((_, key) => key.endsWith('7'))
        .deleteEach(),
    ).toBeGreaterThan(300);
    await map.clear();
    await until(async () =>
      expect((await fill(map, 10, largeEntry)).size).toBeGreaterThan(0.8 * stored.size),
    );
    const readOn = async () => {
      while (!(await stream.next()).done);
    };
    expect((await errorOf(readOn())).message).toMatch(/nearly full, and it needed the room/);
  });

  test('overwrites of half its size go on for good', async () => {
    const { map } = await onSmallDisk();
    const random = seeded(1);
    const count = DISK_BYTES / 2 / 10_000;
    const write = (n: number) => [`k${random(count)}`, `${n} `.repeat(3000).slice(0, 10_000)];
    const stored = new Map();
    for (let n = 0; n < 6 * count; n += 20) {
      const batch = Array.from({ length: 20 }, (_, offset) => write(n + offset));
      await map.setMany(batch);
      for (const [key, value] of batch) stored.set(key, value);
    }
    await expectEntries(map, stored);
  });

  test('a checkpoint that another program has left no room for is freed by deleting its entries', async () => {
    const place = await onSmallDisk();
    await place.map.setMany(Array.from({ length: 450 }, (_, n) => largeEntry(n)));
    await place.db.map('kept').set('k', 1);
    await place.server.kill();
    expect(() => appendFileSync(join(place.disk.path, 'hog'), Buffer.alloc(DISK_BYTES))).toThrow(
      'ENOSPC',
    );
    await place.start();
    await place.map.clear();
    await until(() => expect(place.disk.freeBytes()).toBeGreaterThan(2e6));
    await place.restart('kill');
    expect([await place.map.size(), await place.db.map('kept').get('k')]).toEqual([0, 1]);
  });

  test('when another program takes the last byte, the store restarts, reads and deletes', async () => {
    const place = await onSmallDisk();
    const stored = new Map(Array.from({ length: 1000 }, (_, n) => largeEntry(n)));
    await place.map.setMany(stored);
    await place.db.map('other').setMany(stored);
    await place.server.kill();
    const hog = join(place.disk.path, 'hog');
    expect(() => appendFileSync(hog, Buffer.alloc(DISK_BYTES))).toThrow('ENOSPC');
    expect(place.disk.freeBytes()).toBe(0);

    await place.start();
    await expectEntries(place.map, stored);
    expect(await errorOf(place.map.set('new', 'x'.repeat(5e6)))).toMatchObject(FULL);
    rmSync(hog);
    await until(async () => expect(await place.readiness()).toMatch(/^200/));
    await place.map.set('new', 1);

    await place.restart('close');
    expect(() => appendFileSync(hog, Buffer.alloc(DISK_BYTES))).toThrow('ENOSPC');
    await place.db.map('other').clear();
    await until(() => place.map.set('newer', 2));
    await place.restart('kill');
    await expectEntries(place.map, new Map([...stored, ['new', 1], ['newer', 2]]));
  });
});
