import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DiskSpeed } from '../../src/store/embedded/disk-speed.js';
import { memoryMedium } from '../../src/store/embedded/memory.js';
import { Memtable } from '../../src/store/embedded/memtable.js';
import { openEmbeddedStore } from '../../src/store/embedded/open.js';
import { TUNING } from '../../src/store/embedded/tuning.js';
import { seeded } from '../support/scene.js';
import { auditPages } from './audit.js';
import { commitTo, Model, numbered, RETENTION, readMap, scanAll, show, Writer } from './model.js';

const OPTIONS = { retention: { ...RETENTION, logBytes: 2000 }, cacheBytes: 20_000, warn() {} };

async function openSmall(tuning) {
  const medium = memoryMedium(1e9);
  const written = { bytes: 0 };
  const { create } = medium.files;
  medium.files.create = async (name) => {
    const file = await create(name);
    const write = file.write.bind(file);
    file.write = (chunks, offset) => {
      for (const { length } of name.startsWith('changes') ? [] : chunks) written.bytes += length;
      return write(chunks, offset);
    };
    return file;
  };
  const store = await openEmbeddedStore(medium, OPTIONS, { ...TUNING, ...tuning });
  // The second finds the store quiet, and checkpoints it.
  const checkpoint = () => store.trim(0).then(() => store.trim(0));
  const audit = async () => {
    const contents = new Map();
    for (const name of await medium.files.list())
      contents.set(name, await (await medium.files.open(name)).read(0, Infinity));
    return auditPages(contents);
  };
  return { store, checkpoint, audit, written };
}

test('trees of many levels agree with a model through checkpoints, old snapshots too', async () => {
  let tallest = 0;
  const property = fc.asyncProperty(fc.nat(), async (seed) => {
    const random = seeded(seed);
    const { store, checkpoint, audit } = await openSmall({
      pageFileBytes: 20_000,
      leafBytes: 256,
      largeCommitBytes: 100_000,
    });
    // Long keys make narrow branches.
    const keyAt = (n: number) =>
      `${['', 'é', '😀', '\uffff'][n % 4]}${n}`.padEnd(seed % 2 ? 900 : 0, '.');
    const writer = new Writer(store);
    const held = [];
    for (let step = 0; step < 12; step++) {
      const [from, span, deletes] = [
        random(1200),
        1 + random(random(2) ? 20 : 1200),
        random(3) === 0,
      ];
      const change = (n) => [
        keyAt((from + n) % 1200),
        deletes ? undefined : 'v'.repeat(random(8) ? random(40) : 600),
      ];
      const model = await writer.write(
        Array.from({ length: span }, (_, n) => change(random(2) ? n : random(span))),
      );
      if (random(4) === 0) held.push([model, await store.snapshot('map')]);
      if (random(3) > 0) await checkpoint();

      const keys = Array.from({ length: 20 }, () => keyAt(random(1200)));
      const { entries } = await readMap(store, 'map', { keys });
      expect(entries.map(show)).toEqual(keys.map((key) => show(model.entries.get(key))));
      const range = {
        gte: random(2) ? keys[0] : undefined,
        lt: random(2) ? keys[1] : undefined,
        reverse: random(2) === 0,
      };
      const snapshot = await store.snapshot('map');
      for (const firstRows of [undefined, 1, 50]) {
        const rows = await scanAll(snapshot, range, undefined, firstRows);
        expect(rows.join()).toBe(model.rows(range).join());
      }
      snapshot.close();
      const { maps } = await audit();
      tallest = Math.max(tallest, maps.get('map')?.trees.entries.root?.height ?? 0);
    }
    for (const [model, snapshot] of held) {
      expect((await scanAll(snapshot)).join()).toBe(model.rows().join());
      snapshot.close();
    }
  });
  await fc.assert(property, { seed: 3, numRuns: 8 });
  expect(tallest).toBeGreaterThan(2);
});

test('no page outlives its use', async () => {
  const { store, checkpoint, audit } = await openSmall({ leafBytes: 256 });
  const writer = new Writer(store);
  for (const value of ['first', 'second', undefined]) {
    const snapshot = await store.snapshot('map');
    await writer.write(numbered(5000, value));
    await checkpoint();
    snapshot.close();
  }
  await checkpoint();
  const { strays, bytes } = await audit();
  // Only the catalog is left.
  expect(strays).toEqual([]);
  expect(bytes).toBeLessThan(200);
});

test('paused snapshots keep only so many memtables: the oldest fail, and none reads wrongly', async () => {
  const { store, checkpoint } = await openSmall({ snapshotBytes: 1e6 });
  const writer = new Writer(store);
  const paused = [];
  for (let round = 0; round < 8; round++) {
    const model = await writer.write(numbered(1000, `${round}`.padEnd(100)));
    const snapshot = await store.snapshot('map');
    const pages = snapshot.scan({})[Symbol.asyncIterator]();
    await pages.next();
    paused.push({ model, snapshot, pages });
    await checkpoint();
  }
  const [oldest, newest] = [paused[0], paused.at(-1)];
  for (const read of [() => oldest.pages.next(), () => oldest.snapshot.get(['k000001'], 1)])
    await expect(read()).rejects.toThrow(/very many reads are paused, and it needed the memory/);
  expect(await scanAll(newest.snapshot)).toEqual(newest.model.rows());
  expect(await store.health()).toBe('ready');
});

test('scattered overwrites leave no more garbage than half of what is live, and few files', async () => {
  const pageFileBytes = 16_384;
  const { store, checkpoint, audit } = await openSmall({ leafBytes: 1024, pageFileBytes });
  const [writer, random] = [new Writer(store), seeded(1)];
  const entries = numbered(4000, 'v'.repeat(100));
  await writer.write(entries);
  for (let round = 0; round < 150; round++) {
    await writer.write(
      Array.from({ length: 12 }, () => [entries[random(4000)][0], `${round}`.padEnd(100)]),
    );
    await checkpoint();
    const { bytes, liveBytes, fileCount } = await audit();
    expect(bytes).toBeLessThanOrEqual(1.5 * liveBytes + pageFileBytes);
    expect(fileCount).toBeLessThan((2 * bytes) / pageFileBytes + 55);
  }
  expect(await scanAll(await store.snapshot('map'))).toEqual(writer.model.rows());
});

test('scattered index rows are written a few times each, and not with every leaf', async () => {
  const { store, checkpoint, audit, written } = await openSmall({ deltaRows: 64 });
  const random = seeded(1);
  const newRow = () => `\x01${random(2 ** 32)}\0${random(2 ** 32)}`;
  const rows = Array.from({ length: 100_000 }, newRow);
  let model = new Model();
  const commit = async (added, removed) => {
    model = model.after([['k', 'v']]);
    await commitTo(store, 'map', { ...model.last, indexChanges: { added, removed } });
    await checkpoint();
  };
  await commit(rows, []);
  const { liveBytes } = await audit();
  written.bytes = 0;
  const checkpoints = 40;
  for (let round = 0; round < checkpoints; round++) {
    const added = Array.from({ length: 250 }, newRow);
    await commit(added, rows.splice(0, 250));
    rows.push(...added);
  }
  // Each checkpoint has a change for about half of the leaves.
  expect(written.bytes).toBeLessThan((checkpoints * liveBytes) / 8);
  for (const reverse of [false, true]) {
    const span = { of: 'indexRows', gte: '', lt: undefined, reverse };
    const { spans } = await readMap(store, 'map', { keys: [], spans: [{ span, limit: 1e6 }] });
    expect((reverse ? spans[0].rows.toReversed() : spans[0].rows).join()).toBe(rows.sort().join());
  }
});

test('syncs move to the main thread only while they are measured to be fast', () => {
  const speed = new DiskSpeed();
  const note = (count: number, ms: number) => {
    let inline = 0;
    for (let n = 0; n < count; n++) {
      inline += Number(speed.isFast);
      if (speed.isFast) speed.noteInline(ms);
      else speed.notePooled(ms);
    }
    return inline;
  };
  expect(note(1000, 5)).toBe(0);
  expect(note(1000, 0.2)).toBeGreaterThan(950);
  expect([note(1, 10), speed.isFast]).toEqual([1, true]);
  expect(note(1000, 200)).toBe(1);
  expect(note(1000, 0.2)).toBeGreaterThan(950);
});

test('a memtable tells apart so many keys that some share a hash, and keeps each version', () => {
  const keys = Array.from({ length: 300_000 }, (_, number) => `${number * 7919}/\xe9`);
  const memtable = new Memtable();
  for (const [number, key] of keys.entries()) memtable.put(key, Uint8Array.of(number));
  const first = memtable.versionCount;
  for (const key of keys) memtable.put(key, null);
  const last = memtable.versionCount;
  expect(memtable.keys.unsortedCount).toBe(keys.length);
  expect(keys.filter((key, number) => memtable.get(key, first)?.[0] !== number % 256)).toEqual([]);
  expect(keys.filter((key, number) => memtable.get(key, number) !== undefined)).toEqual([]);
  expect(keys.filter((key) => memtable.get(key, last) !== null)).toEqual([]);
  expect(keys.filter((key) => memtable.get(`${key}s`, last) !== undefined)).toEqual([]);
});
