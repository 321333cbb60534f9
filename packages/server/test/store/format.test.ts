import { ClassicLevel } from 'classic-level';
import { expect, test } from 'vitest';
import { decodeCommit } from '../../src/store/commit-record.js';
import { expectHistory, writeHistory } from './fixtures/history.js';
import fixture from './fixtures/level-format-1.json' with { type: 'json' };
import { open, temporaryFolder } from './places.js';

async function folderWith(records: [string, string][]) {
  const level = new ClassicLevel(temporaryFolder(), { valueEncoding: 'hex' });
  await level.batch(records.map(([key, value]) => ({ type: 'put', key, value })));
  await level.close();
  return level.location;
}

test('format 1 is read', async () => {
  await expectHistory(await open(await folderWith(Object.entries(fixture))));
});

test('format 1 is what is written', async () => {
  const folder = await folderWith([['!sojourn', fixture['!sojourn']]]);
  const store = await open(folder);
  await writeHistory(store);
  await store.close();
  const level = new ClassicLevel(folder, { valueEncoding: 'hex' });
  const written = Object.fromEntries(await level.iterator().all());
  await level.close();
  expect(written).toEqual(fixture);
});

test('a log record that is cut short is an error', () => {
  const [, record] = Object.entries(fixture).find(([key]) => key.startsWith('l1#'));
  expect(() => decodeCommit(Buffer.from(record.slice(0, -2), 'hex'))).toThrow('cut short');
});
