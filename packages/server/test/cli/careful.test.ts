// What the commands refuse, so that nothing is lost.
import { connect } from '@sojourn/client';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { file, run, serve } from './support.js';

let server;
let db;
beforeAll(async () => {
  server = await serve();
  db = await connect(server.url);
});
afterAll(() => db.close());

const entriesOf = (name) => db.map(name).query().entries();

test('a restore that an index would stop is refused before anything is cleared', async () => {
  const [users, notes] = [db.map('users'), db.map('a-notes')];
  await users.setMany(['ada', 'twin'].map((key) => [key, { email: 'a@example.com' }]));
  await notes.set('old', 1);
  expect((await server.run(['export', 'twins.backup'])).code).toBe(0);
  await users.delete('twin');
  await users.createIndex('byEmail', (u) => u.email, { unique: true });
  await notes.set('new', 2);
  const before = await Promise.all(['users', 'a-notes'].map(entriesOf));

  for (const flags of [['--replace'], ['--replace', '--dry-run'], ['--merge']]) {
    const { code, stderr } = await server.run(['restore', 'twins.backup', ...flags]);
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/"ada" and "twin".*"byEmail".*drop that index/),
    ]);
    expect(await Promise.all(['users', 'a-notes'].map(entriesOf))).toEqual(before);
  }
  await users.dropIndex('byEmail');
  expect((await server.run(['restore', 'twins.backup', '--replace', '--dry-run'])).code).toBe(0);
  expect(await notes.size()).toBe(2);
  expect((await server.run(['restore', 'twins.backup', '--replace'])).code).toBe(0);
  expect([await users.size(), await notes.size()]).toEqual([2, 1]);
});

test('a restore that the limits of the server would stop clears nothing', async () => {
  await db.map('large').set('k', 'x'.repeat(2000));
  await server.run(['export', 'large.backup', '--map', 'large']);
  const small = await serve(['--store', 'memory', '--limit', 'valueBytes=1KiB']);
  await small.run(['set', 'large', 'kept', '1']);
  const { code, stderr } = await small.run(['restore', 'large.backup', '--replace']);
  expect([code, stderr]).toEqual([1, expect.stringContaining('nothing was cleared')]);
  expect((await small.run(['get', 'large', 'kept'])).json()).toEqual([1]);
});

test('an import overwrites an entry only if it is told to', async () => {
  const [january, february] = [
    file('jan.csv', 'total\n900\n1000000\n5\n'),
    file('feb.csv', 'total\n7\n'),
  ];
  const load = (path, ...flags) => server.run(['import', 'sales', path, '--key-by-row', ...flags]);
  const totals = () =>
    db
      .map('sales')
      .query()
      .map((row) => row.total)
      .toArray();
  expect((await load(january)).code).toBe(0);
  const { code, stderr } = await load(february);
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/line 2.*"1" already.*--merge.*--replace/),
  ]);
  const longer = await load(file('year.csv', `total\n${'7\n'.repeat(12)}`));
  expect([longer.code, longer.stderr]).toEqual([1, expect.stringContaining('"1" already')]);
  expect(await totals()).toEqual([900, 1_000_000, 5]);
  await load(february, '--merge');
  expect(await totals()).toEqual([7, 1_000_000, 5]);
  await load(february, '--replace', '--no-infer-types');
  expect(await totals()).toEqual(['7']);
});

test('a row that would break a unique index is named, and nothing is imported', async () => {
  const people = db.map('people');
  await people.createIndex('byEmail', (p) => p.email, { unique: true });
  await people.set('old', { email: 'old' });
  const rows = Array.from({ length: 3000 }, (_, n) => `${n + 1},e${n + 1}`);
  const load = (lines, ...flags) =>
    server.run([
      'import',
      'people',
      file('people.csv', `id,email\n${lines.join('\n')}`),
      '--key',
      'id',
      ...flags,
    ]);
  for (const [row, flags] of [
    ['2200,e7', []],
    ['2200,old', []],
    ['2200,e7', ['--replace']],
  ]) {
    const { code, stderr } = await load(rows.with(2199, row), ...flags);
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(/line 2201: .*"byEmail".*\n.*0 records are stored/),
    ]);
    expect(await people.size()).toBe(1);
  }
  expect((await load(['old,new', '1,old'], '--merge')).code).toBe(0);
});

test('a number is never rounded unasked, and no encoding is guessed', async () => {
  const dryRun = (name, content, ...flags) =>
    run(['import', 'm', file(name, content), '--key-by-row', '--dry-run', ...flags]);
  const storedFrom = async (...args) => (await dryRun(...args)).json()[0].value.x;
  const long = '12345678901234567.89';
  expect((await dryRun('n.json', `[{"x":${long}}]`)).stderr).toMatch(
    /line 1: .*more digits.*--round/,
  );
  expect((await dryRun('n.csv', `x\n${long}`, '--type', 'x=number')).stderr).toContain(
    'more digits',
  );
  expect(await storedFrom('n.csv', `x\n${long}`)).toBe(long);
  expect(await storedFrom('n.json', `[{"x":${long}}]`, '--round')).toBe(Number(long));
  expect(await storedFrom('n.json', '[{"x":0.10000000000000001}]')).toBe(0.1);

  const polish = Buffer.from('x\n\xa3\xf3d\x9f\n', 'latin1');
  for (const bytes of [polish, Buffer.from('x\nŁódź\n', 'utf16le')]) {
    const { code, stderr } = await dryRun('t.csv', bytes);
    expect([code, stderr]).toEqual([2, expect.stringContaining('--encoding')]);
  }
  expect(await storedFrom('t.csv', polish, '--encoding', 'windows-1250')).toBe('Łódź');
  expect(await storedFrom('t.csv', Buffer.from('\ufeffx\nŁódź\n', 'utf16le'))).toBe('Łódź');
});

test('a query refuses slips, takes dates, and runs its stages in order', async () => {
  const rows = [...'abbb'].map((g, at) => [
    `k${at}`,
    { g, at: new Date(Date.UTC(2023, 0, at + 1)) },
  ]);
  await db.map('rows').setMany(rows);
  await db.map('rows').createIndex('byTime', (r) => r.at);
  await db.map('rows').createIndex('byGroup', (r) => [r.g, r.at]);
  const query = (...flags) => server.run(['query', 'rows', ...flags]);
  for (const flags of [
    ['--prefix', '', '--delete'],
    ['--index', 'byTime', '--lt', '"2023-01-03T00:00:00Z"', '--delete'],
    ['--index', 'byTime', '--lt', '2023-02-30', '--delete'],
    ['--update', 'r => r.g'],
    ['--update', 'r => { r = { ...r, n: 1 } }'],
  ]) {
    const codes = [(await query(...flags)).code, (await query(...flags, '--dry-run')).code];
    expect(codes, flags.join(' ')).not.toContain(0);
  }
  expect(await entriesOf('rows')).toEqual(rows);

  expect(
    (await query('--index', 'byTime', '--lt', '2023-01-03T00:00:00Z', '--count')).json(),
  ).toEqual([2]);
  expect(
    (await query('--index', 'byGroup', '--gte', '["b", 2023-01-03]', '--count')).json(),
  ).toEqual([2]);
  const top = ['--group-by', 'r => r.g', '--count', '--sort-desc', 'g => g.value', '--limit', '1'];
  expect((await query(...top)).json()).toEqual([{ group: 'b', value: 3 }]);
  expect((await query('--limit', '2', ...top)).json()).toEqual([{ group: 'a', value: 1 }]);
  const large = ['--group-by', 'r => r.g', '--filter', 'g => g.value.length > 1'];
  expect((await query(...large, '--count')).json()).toEqual([1]);
  const { code, stderr } = await query('--update', 'r => r.g', '--dry-run');
  expect([code, stderr]).toEqual([2, expect.stringMatching(/^[^\n]*replace a record[^\n]*\n$/)]);
});
