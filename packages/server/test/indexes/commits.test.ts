import { setTimeout as pause } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { intercept } from '../support/intercept.js';
import { scene, until } from '../support/scene.js';

const numbered = (count, make) =>
  Array.from({ length: count }, (_, n) => [`k${String(n).padStart(4, '0')}`, make(n)]);
const keysOf = (query) => query.map((_, key) => key).toArray();

test('index rows count towards the size of a commit', async () => {
  const { db, map } = await scene({ store: 'memory', limits: { transactionBytes: 4_000_000 } });
  await map.createIndex('tags', (tags) => tags, { multi: true });
  // The entries count as 0.1 MB, and their rows as 20 MB: too many for a round that others share.
  const entries = numbered(200, (n) => Array.from({ length: 100 }, (_, tag) => n + tag));
  let commits = 0;
  intercept('commit', (real, [{ commit }]) => {
    if (commit?.writes.length > 0) commits++;
    return real();
  });
  const commitsOf = async (write) => {
    commits = 0;
    await write();
    return commits;
  };
  const plain = db.map('plain');
  expect(await commitsOf(() => plain.setMany(entries))).toBe(1);
  expect(await commitsOf(() => plain.clear())).toBe(1);

  expect(await commitsOf(() => map.setMany(entries))).toBeGreaterThan(1);
  expect(
    await map
      .query()
      .map((tags, key) => [key, tags])
      .toArray(),
  ).toEqual(entries);
  for (let tag = 0; tag < 300; tag += 37) {
    const tagged = entries.filter(([, tags]) => tags.includes(tag)).map(([key]) => key);
    expect(await keysOf(map.query({ index: 'tags', equals: tag }))).toEqual(tagged);
  }

  expect(await commitsOf(() => map.clear())).toBeGreaterThan(1);
  expect(await map.size()).toBe(0);
  // A row that was left behind would show once its key is back.
  await map.setMany(numbered(200, () => [-1]));
  expect(await keysOf(map.query({ index: 'tags', gte: 0 }))).toEqual([]);
});

test.each([
  ['next to each other', 0],
  ['far apart in one batch', 900],
])('a setMany with a key twice, %s, makes one change, to the last value', async (_, between) => {
  const { map } = await scene({ store: 'memory' });
  await map.createIndex('value', (value) => value);
  const heard = [];
  await map.query({ prefix: 'twice' }).subscribe(({ type, value }) => heard.push([type, value]));
  await map.setMany([['twice', 'first'], ...numbered(between, (n) => n), ['twice', 'last']]);
  expect([await map.get('twice'), await map.size()]).toEqual(['last', between + 1]);
  expect(await keysOf(map.query({ index: 'value', equals: 'first' }))).toEqual([]);
  expect(await keysOf(map.query({ index: 'value', equals: 'last' }))).toEqual(['twice']);
  await map.set('twice', 'end');
  await until(() => expect(heard.at(-1)).toEqual(['update', 'end']));
  expect(heard).toEqual([
    ['enter', 'last'],
    ['update', 'end'],
  ]);
});

test('a slow store does not make the steps of an index build small', async () => {
  const { map } = await scene({ store: 'memory' });
  await map.setMany(numbered(3000, (n) => ({ n })));
  const late = (real) => pause(20).then(real);
  let commits = 0;
  intercept('read', late);
  intercept('commit', (real) => {
    commits++;
    return late(real);
  });
  intercept('snapshot', async (real) => {
    const snapshot = await real();
    const realScan = snapshot.scan.bind(snapshot);
    async function* scan(...given) {
      for await (const rows of realScan(...given)) yield late(() => rows);
    }
    return Object.assign(snapshot, { scan });
  });
  await map.createIndex('n', (row) => row.n);
  // Steps that counted their waiting would hold one entry each.
  expect(commits).toBeLessThan(300);
  expect(await map.query({ index: 'n', gte: 0 }).count()).toBe(3000);
});
