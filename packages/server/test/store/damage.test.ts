import { cpSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { checkFolder, readFolder } from '../../src/store/embedded/folder/check.js';
import { writeFormat1 } from '../support/format-1.js';
import { writeFormat2 } from '../support/format-2.js';
import { seeded } from '../support/scene.js';
import { Model, readMap, receipt, scanAll, show, Writer } from './model.js';
import { open, temporaryFolder } from './places.js';

const ENTRIES = 2000;
const random = seeded(1);
/** In the value of k1501. */
const MARK = 'QWERTYUIOP';
const row = (n: number) => [
  `k${n}`,
  `${n === 1501 ? MARK : ''}${random(2 ** 32)} ${random(2 ** 32)} ${'\0'.repeat(n % 700 ? 0 : 2000)}`,
];
const rows = (count: number, step = 1) => Array.from({ length: count }, (_, n) => row(n * step));

function copyOf(folder: string) {
  const copy = temporaryFolder();
  cpSync(folder, copy, { recursive: true });
  return copy;
}

/** Each has older versions of some entries in it, which damage could bring back. */
const FOLDERS = {
  async 'stopped cleanly'() {
    const folder = temporaryFolder();
    const writer = new Writer(await open(folder));
    await writer.write(rows(ENTRIES));
    await writer.store.close();
    writer.store = await open(folder);
    await writer.write(rows(100, 20), { receipts: [receipt('c', 1)] });
    await writer.store.close();
    return { folder, model: writer.model };
  },
  async killed() {
    const { folder, model } = await FOLDERS['stopped cleanly']();
    const writer = new Writer(await open(folder), 'map', model);
    await writer.write(rows(300, 5));
    // A checkpoint, and then commits that fill a file of the write-ahead log.
    await writer.store.trim(0).then(() => writer.store.trim(0));
    for (let commit = 0; commit < 40; commit++) await writer.write(rows(130, 1 + (commit % 15)));
    await writer.write([row(1)]);
    return { folder: copyOf(folder), model: writer.model };
  },
  async 'of format 2'() {
    const model = new Model().after(rows(ENTRIES)).after(rows(100, 20));
    return { folder: await writeFormat2(temporaryFolder(), 'map', model), model };
  },
  async 'of format 1'() {
    const model = new Model().after(rows(ENTRIES)).after(rows(100, 20));
    return { folder: await writeFormat1(temporaryFolder(), { map: model.log }), model };
  },
};

function* injuries(contents: Buffer) {
  const used = contents.findLastIndex(Boolean) + 1;
  const spots = [0, used - 1, used - 20, ...Array.from({ length: 5 }, () => random(used))];
  for (const at of spots.filter((spot) => spot >= 0 && spot < used)) {
    const flipped = Buffer.from(contents);
    flipped[at] ^= 1 << random(8);
    yield [`a bit flipped at ${at}`, (path) => writeFileSync(path, flipped)];
  }
  for (const length of used === 0 ? [] : [0, used >> 1, used - 1]) {
    yield [`cut at ${length}`, (path) => truncateSync(path, length)];
  }
  yield ['deleted', (path) => rmSync(path)];
}

/** Resolves to whether there was an error. Fails on any answer that is not right. */
async function readsRightOrFails(folder: string, model: Model) {
  let failed = false;
  const orDamaged = (pending) =>
    pending.catch((error) => {
      expect(error.code, error.stack).toBe('STORE_DAMAGED');
      expect(error.message).toContain('sojourn check');
      failed = true;
    });
  const store = await orDamaged(open(folder));
  if (store === undefined) return true;
  for (let start = 0; start < ENTRIES; start += 50) {
    const keys = Array.from({ length: 50 }, (_, n) => `k${start + n}`);
    const read = await orDamaged(readMap(store, 'map', { keys }));
    if (read)
      expect(read.entries.map(show).join()).toBe(
        keys.map((key) => show(model.entries.get(key))).join(),
      );
  }
  const scanned = await orDamaged(scanAll(await store.snapshot('map')));
  if (scanned) expect(scanned.join()).toBe(model.rows().join());
  const log = await orDamaged(store.readLog('map', 1, Infinity));
  if (log) expect(log.commits.length).toBe(model.log.length);
  expect(await store.health()).toBe(failed ? 'damaged' : 'ready');
  await store.close();
  return failed;
}

describe.each(Object.entries(FOLDERS))('a folder %s', (state, make) => {
  test('gives no wrong or missing value without an error, whatever befalls a file', async () => {
    const { folder, model } = await make();
    expect(await checkFolder(folder)).toEqual([]);
    const [vital, reported] = [new Set(), new Set()];
    const files = readdirSync(folder, { recursive: true }).filter((name) => name !== 'server-lock');
    for (const file of files) {
      for (const [injury, inflict] of injuries(readFileSync(join(folder, file)))) {
        const copy = copyOf(folder);
        inflict(join(copy, file));
        const problems = await checkFolder(copy);
        const what = `${file} ${injury}: ${problems}`;
        const failed = await readsRightOrFails(copy, model).catch((error) =>
          expect.fail(`${what}\n${error.stack}`),
        );
        if (failed) expect(problems, what).not.toEqual([]);
        if (failed) vital.add(file.replace(/\d+/, ''));
        if (problems.length > 0) reported.add(file.replace(/\d+/, ''));
        rmSync(copy, { recursive: true });
      }
    }
    if (state.startsWith('of format')) {
      expect([...vital]).toEqual(expect.arrayContaining(['.ldb', 'CURRENT', 'MANIFEST-']));
      return;
    }
    // The store does without a file that has a copy, and without the ballast and the lock's files.
    const withCopy = ['branches-', 'branches-.copy', 'checkpoint', 'checkpoint.copy'];
    expect(vital).toEqual(new Set(['changes-', 'leaves-', 'write-ahead-']));
    expect(reported).toEqual(new Set([...vital, ...withCopy]));
  });
});

async function salvage(folder: string) {
  const problems: string[] = [];
  const saved = new Map();
  for await (const { rows } of readFolder(folder, true, (what) => problems.push(what))) {
    for (const [at, key] of rows.keys.entries())
      saved.set(key, show({ value: rows.values[at], expiresAt: 0 }));
  }
  return { problems, saved };
}

test.each([
  ['write-ahead', 'stopped cleanly'],
  ['changes', 'stopped cleanly'],
  ['CURRENT', 'of format 1'],
  ['CURRENT', 'of format 2'],
  ['MANIFEST', 'of format 2'],
  ['wal', 'of format 2'],
])('no entry is lost with the %s file of a folder %s', async (kind, state) => {
  const { folder, model } = await FOLDERS[state]();
  const file = readdirSync(folder).find((name) => name.startsWith(kind));
  truncateSync(join(folder, file), kind === 'MANIFEST' ? 60 : 0);
  // A refusal to open must leave what can be saved.
  await expect(open(folder)).rejects.toHaveProperty('code', 'STORE_DAMAGED');
  expect([...(await salvage(folder)).saved]).toEqual(model.rows());
});

test('a flipped bit costs the entries around it, and those are listed', async () => {
  const { folder, model } = await FOLDERS['stopped cleanly']();
  for (const file of readdirSync(folder).filter((name) => name.startsWith('leaves'))) {
    const contents = readFileSync(join(folder, file));
    for (let at = contents.indexOf(MARK); at >= 0; at = contents.indexOf(MARK, at + 1))
      contents[at] ^= 1;
    writeFileSync(join(folder, file), contents);
  }
  const { problems, saved } = await salvage(folder);
  const spans = problems.flatMap((what) => [
    ...what.matchAll(/(\d+) entries .* from "(.*)" to before "(.*)"/g),
  ]);
  const isListed = (key: string) => spans.some(([, , from, to]) => key >= from && key < to);
  expect(isListed('k1501'), problems.join()).toBe(true);
  expect([...saved]).toEqual(model.rows().filter(([key]) => !isListed(key)));
  expect(saved.size).toBe(ENTRIES - spans.reduce((lost, [, count]) => lost + Number(count), 0));
  expect(saved.size).toBeGreaterThan(0.8 * ENTRIES);
});

test('a file that is cut under a running store gives STORE_DAMAGED, and is logged', async () => {
  const { folder } = await FOLDERS['stopped cleanly']();
  const warnings: string[] = [];
  const store = await open(folder, { cacheBytes: 0, warn: (message) => warnings.push(message) });
  // These reads also move later ones to the main thread, if the disk is fast.
  for (let n = 0; n < 50; n++) await readMap(store, 'map', { keys: [`k${n}`] });
  for (const file of readdirSync(folder).filter((name) => name.startsWith('leaves')))
    truncateSync(join(folder, file), 100);
  expect(store.local.peek('map', 'k1501')).toBeUndefined();
  await expect(readMap(store, 'map', { keys: ['k1501'] })).rejects.toHaveProperty(
    'code',
    'STORE_DAMAGED',
  );
  expect([await store.health(), warnings]).toEqual([
    'damaged',
    [expect.stringContaining('is damaged')],
  ]);
});

test('a torn last record is dropped quietly, and one before it is not', async () => {
  const folder = temporaryFolder();
  const writer = new Writer(await open(folder));
  const first = await writer.write([['a', 'x'.repeat(2000)]]);
  await writer.write([['b', 'y'.repeat(2000)]]);
  const without = (letters: string) => {
    const copy = copyOf(folder);
    const log = readFileSync(join(copy, 'write-ahead-000001'));
    const sector = Math.ceil(log.indexOf(letters) / 512) * 512;
    writeFileSync(join(copy, 'write-ahead-000001'), log.fill(0, sector, sector + 512));
    return copy;
  };
  const warnings: string[] = [];
  const store = await open(without('yyyy'), { warn: (message) => warnings.push(message) });
  expect([await scanAll(await store.snapshot('map')), warnings]).toEqual([first.rows(), []]);
  await expect(open(without('xxxx'))).rejects.toThrow('write-ahead-000001 fails its checksum');
});
