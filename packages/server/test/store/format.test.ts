import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ClassicLevel } from 'classic-level';
import { expect, test } from 'vitest';
import { paced } from '../../src/base/pacing.js';
import { decodeCommit } from '../../src/store/commit-record.js';
import format2 from './fixtures/folder-format-2.json' with { type: 'json' };
import { expectHistory, MAP, writeHistory } from './fixtures/history.js';
import format1 from './fixtures/level-format-1.json' with { type: 'json' };
import { readMap } from './model.js';
import { open, refusalOf, temporaryFolder } from './places.js';

async function folderWith(records: [string, string][]) {
  const level = new ClassicLevel(temporaryFolder(), { valueEncoding: 'hex' });
  await level.batch(records.map(([key, value]) => ({ type: 'put', key, value })));
  await level.close();
  return level.location;
}

const everything = async (folder: string) => {
  const level = new ClassicLevel(folder, { valueEncoding: 'hex' });
  return Object.fromEntries(
    await level
      .iterator()
      .all()
      .finally(() => level.close()),
  );
};

test('format 1 is migrated whole, and nothing of it is left', async () => {
  const folder = await folderWith(Object.entries(format1));
  await (await open(folder)).close();
  const stored = await everything(folder);
  expect(Buffer.from(stored['!sojourn'], 'hex').toString()).toBe('2 the-id');
  expect(Object.keys(stored).filter((key) => key in format1)).toEqual(['!sojourn']);
  await expectHistory(await open(folder));
});

test('format 1 with an entry missing is refused, and left as it is', async () => {
  const { 'e1#plain': _, ...rest } = format1;
  const folder = await folderWith(Object.entries(rest));
  expect(await refusalOf(folder)).toMatch(/^STORE_DAMAGED.*should have 3 entries, and has 2/);
  expect(await everything(folder)).toMatchObject(rest);
});

const INDEX_CHANGES = [
  { catalog: Uint8Array.of(1), added: ['\x01a\0k', '\x01b\0k'], removed: [] },
  { catalog: Uint8Array.of(2), added: ['\x01\xcf\0k'], removed: ['\x01a\0k'] },
];

/** The fixture's first commit is in a checkpoint, and its second in the write-ahead log. */
test('format 2 is read', async () => {
  const folder = await folderWith(Object.entries(format2.level));
  for (const [name, { size, start }] of Object.entries(format2.wal)) {
    writeFileSync(join(folder, name), Buffer.concat([Buffer.from(start, 'hex')], size));
  }
  const store = await open(folder);
  const span = { of: 'indexRows', gte: '', lt: undefined, reverse: false };
  const { spans } = await readMap(store, MAP, { keys: [], spans: [{ span, limit: 9 }] });
  expect(spans[0].rows).toEqual(['\x01b\0k', '\x01\xcf\0k']);
  await expectHistory(store, Uint8Array.of(2));
});

test('format 2 is what is written', async () => {
  const folder = await folderWith([['!sojourn', format1['!sojourn']]]);
  let store = await open(folder);
  await writeHistory(
    store,
    async () => {
      await store.close();
      store = await open(folder);
      return store;
    },
    INDEX_CHANGES,
  );
  const copy = temporaryFolder();
  cpSync(folder, copy, { recursive: true });
  const log = readFileSync(join(copy, 'wal-000001'));
  const start = log.toString('hex', 0, log.findLastIndex(Boolean) + 1);
  const { '!secret': secret, ...level } = await everything(copy);
  expect(Buffer.from(secret, 'hex').toString()).toBe(store.secret);
  const written = { level, wal: { 'wal-000001': { size: log.length, start } } };
  expect(written).toEqual(format2);
});

test('a log record that is cut short is an error', async () => {
  const [, record] = Object.entries(format1).find(([key]) => key.startsWith('l1#'));
  await expect(paced(decodeCommit(Buffer.from(record.slice(0, -2), 'hex')))).rejects.toThrow(
    'cut short',
  );
});
