import { connect } from '@sojourn/client';
import { afterAll, expect, test } from 'vitest';
import { file, serve } from './support.js';

const server = await serve();
const db = await connect(server.url);
afterAll(() => db.close());

const FAULTY = file('faulty.csv', 'id,n\na,1\n,2\nb,3\na,4\n');
const MANY = Array.from({ length: 10_000 }, (_, n) => `${String(n).padStart(5, '0')},${n}\n`);

test('imports a file of many chunks from a pipe', async () => {
  const args = ['import', 'towns', '-', '--key', 'zip', '--type', 'n=number'];
  const result = await server.run(args, { input: `zip,n\n${MANY.join('')}` });
  expect(result.json()).toEqual([
    { map: 'towns', imported: 10_000, missingKeys: 0, repeatedKeys: 0 },
  ]);
  expect(await db.map('towns').size()).toBe(10_000);
  expect(await db.map('towns').get('00501')).toEqual({ zip: '00501', n: 501 });
});

test('a fault on the last line leaves the map untouched', async () => {
  const path = file('late.csv', `zip,n\n${MANY.join('')}total`);
  const { code, stderr } = await server.run(['import', 'late', path, '--key', 'zip']);
  expect([code, stderr]).toEqual([2, expect.stringContaining('late.csv, line 10002: ')]);
  expect(await db.map('late').size()).toBe(0);
});

test('reports missing and repeated keys together', async () => {
  const { code, stderr } = await server.run(['import', 'none', FAULTY, '--key', 'id']);
  expect(stderr).toMatch(/line 3: "id" is empty.*\n.*line 5: the key "a" is also on line 2/);
  expect([code, await db.map('none').size()]).toEqual([2, 0]);
});

test.each([
  ['first', 1],
  ['last', 4],
])('can keep the %s of a repeated key, and says what it left out', async (which, n) => {
  const choices = ['--on-missing', 'skip', '--on-repeat', which];
  const result = await server.run(['import', which, FAULTY, '--key', 'id', ...choices]);
  expect(result.stderr).toMatch(/1 record with no key.*\n.*1 record with a repeated key/);
  expect(await db.map(which).query().toArray()).toEqual([
    { id: 'a', n },
    { id: 'b', n: 3 },
  ]);
});

test('a dry run prints a 20-digit key whole, and stores nothing', async () => {
  const path = file('ids.json', '[{"id": 12345678901234567890}]');
  const { stdout } = await server.run(['import', 'dry', path, '--key', 'id', '--dry-run']);
  expect(stdout).toBe('{"key":"12345678901234567890","value":{"id":12345678901234567890}}\n');
  expect(await db.map('dry').size()).toBe(0);
});

test('finds the key in another case, and points out a likely footer', async () => {
  const path = file('sums.csv', 'ID,n\na,1\nTotal,1\n');
  const result = await server.run(['import', 'dry', path, '--key', 'id', '--dry-run']);
  expect(result.json()[0]).toEqual({ key: 'a', value: { ID: 'a', n: 1 } });
  expect(result.stderr).toContain('line 3: the key "Total" may be that of a footer');
});

test('says where it was when a record is refused', async () => {
  const path = file('long.csv', `id\nshort\n${'x'.repeat(2000)}\n`);
  const { code, stderr } = await server.run(['import', 'long', path, '--key', 'id']);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/keyBytes.*\n.*line 3, with 1 record/)]);
});

test('takes every --key, and says which other flag was given twice', async () => {
  const path = file('stocks.csv', 'symbol,year,price\nA,2001,1.5\n');
  const flags = '--key symbol --key year --infer-types --delimiter ; --delimiter ,'.split(' ');
  const { stderr } = await server.run(['import', 'stocks', path, ...flags]);
  expect(stderr.match(/\S+(?= is given more than once)/g)).toEqual(['--delimiter']);
  expect(await db.map('stocks').get('A/2001')).toEqual({ symbol: 'A', year: 2001, price: 1.5 });
});

test('keys the records of one array in a document by row', async () => {
  const path = file('page.json', '{"data": [{"n": 1}], "more": [{"n": 2}]}');
  const args = ['import', 'page', path, '--key-by-row', '--records', 'data'];
  const [, twice] = await Promise.all([
    server.run(args),
    server.run([...args, '--records', 'more']),
  ]);
  expect([twice.code, twice.stderr]).toEqual([2, expect.stringContaining('only once')]);
  expect(await db.map('page').get('1')).toEqual({ n: 1 });
});
