import fc from 'fast-check';
import { expect, test } from 'vitest';
import { packReceipts, unpackReceipts } from '../src/engine/receipts.js';
import { decodeCatalog, encodeCatalog } from '../src/indexes/catalog-record.js';
import { decodeDefinition, encodeDefinition } from '../src/indexes/definition.js';
import { CursorSeal, formatPosition } from '../src/live/cursor.js';
import { tokensOf } from '../src/ordering/token.js';
import { PageTokens } from '../src/query/page-token.js';
import { ExactSum } from '../src/sandbox/exact-sum.js';

test.each([
  ['1.b.zz', { revision: 11, stamp: 1295 }],
  ['1.b.zz.w3', { revision: 11, stamp: 1295, consumed: 3 }],
  ['1.b.zz.kYcOp', { revision: 11, stamp: 1295, lastKey: 'aé' }],
  ['1.0.0.k', { revision: 0, stamp: 0, lastKey: '' }],
  ['1.b.u00000000', { revision: 11, stamp: 30 * 36 ** 8 }],
])('the cursor %s of version 1 keeps its meaning', (text, cursor) => {
  const seal = new CursorSeal('a query', undefined);
  for (const whole of [text, `${text}.uAAAAAAAABBBBBBBB`]) expect(seal.open(whole)).toEqual(cursor);
  expect(seal.open(seal.seal(formatPosition(cursor)))).toEqual(cursor);
});

test('cursors of version 2 keep their meaning', () => {
  const cursor = { revision: 11, stamp: 1295, consumed: 3 };
  const holder = { secret: 'a secret', sub: 'ada', visibility: 'her own' };
  const seals = [undefined, holder].map((each) => new CursorSeal('a query', each));
  const texts = seals.map((seal) => seal.seal(formatPosition(cursor)));
  expect(texts).toMatchInlineSnapshot(`
    [
      "2.b.zz.w3.q-fePM1Kl",
      "2.b.zz.w3.q-fePM1Kl.updJ3qmYklLSgO9KK3VqcBm",
    ]
  `);
  expect(seals.map((seal, at) => seal.open(texts[at]))).toEqual([cursor, cursor]);
});

test('what is no cursor, or too new a one, is refused', () => {
  const seal = new CursorSeal('a query', undefined);
  expect(() => seal.open('yesterday')).toThrow('not a cursor');
  expect(() => seal.open('2.b.zz')).toThrow('not a cursor');
  expect(() => seal.open('3.anything')).toThrow('newer server');
});

test('receipts of version 1 keep their meaning', () => {
  const fixture = Buffer.from('970107c40101c008c093a9544f4f5f4c41524745a16dc0', 'hex');
  const answers = [
    { payload: Uint8Array.of(1), error: null, logs: null },
    { payload: null, error: { code: 'TOO_LARGE', message: 'm', thrown: null }, logs: null },
  ];
  expect(new Map(unpackReceipts(fixture))).toEqual(
    new Map([
      [7, answers[0]],
      [8, answers[1]],
    ]),
  );
  const caller = { client: 'c', epoch: 2, floor: 7 };
  const [pack] = packReceipts(
    [7, 8].map((id) => ({ id, caller, writes: true })),
    answers,
    () => 'home',
  ).get('home');
  expect(pack).toEqual({ ...caller, lastId: 8, outcomes: new Uint8Array(fixture) });
});

test("a map's catalogs of versions 1 and 2 keep their meaning, and a newer one is refused", () => {
  const fixture = Buffer.from(
    '92019601c41695a362794ec3c2c09192aa287529203d3e20752e6e90a86275696c64696e67a16b07c0',
    'hex',
  );
  const codes = [{ source: '(u) => u.n', names: [] }];
  const index = { name: 'byN', unique: true, multi: false, codes, captures: null };
  const record = { id: 1, state: 'building', builtUpTo: 'k', builtCount: 7, failure: null };
  const [{ definition, ...stored }] = decodeCatalog(fixture);
  const old = { ...record, libraries: null, rowFormat: 1, isRestored: false };
  expect([stored, decodeDefinition(definition)]).toEqual([old, index]);

  const records = [{ ...old, definition: encodeDefinition(index), rowFormat: 2, isRestored: true }];
  const second =
    '92029901c41695a362794ec3c2c09192aa287529203d3e20752e6e90a86275696c64696e67a16b07c0c002c3';
  expect(Buffer.from(encodeCatalog(records)).toString('hex')).toBe(second);
  expect(decodeCatalog(Buffer.from(second, 'hex'))).toEqual(records);
  expect(() => decodeCatalog(Uint8Array.of(0x91, 3))).toThrow('newer server');
});

test.each([
  [null, '0462'],
  [true, '0661'],
  [-1.5, '07220381818181818181420161'],
  [2n ** 70n, '08620e420134303030303030303030303030303030303061'],
  [new Date(5), '0962070161'],
  ['a\0é😀', '0a61020183a9cda0bdcdb8800161'],
  [['a', [1], null], '0b0a61010b07617e0101040162'],
  [{}, '0c63'],
  [Uint8Array.of(0, 255), '0c0d303066660161'],
])('the index token of %o stays as it is stored', (value, hex) => {
  expect(Buffer.from(tokensOf(value, false).tokens.join(), 'latin1').toString('hex')).toBe(hex);
});

test('page tokens of versions 1 and 2 keep their meaning', () => {
  const position = { key: 'k', arrival: 2, given: 1, element: null, place: ['token', 'index'] };
  const tokens = new PageTokens({ id: 'store', secret: 'a secret' }, 'query');
  expect(tokens.seal(position)).toMatchInlineSnapshot(
    `"2zZ5ZywYkSWC7s1baHQihaotGao-R68yj-_dsd58W1l_Qhx8g"`,
  );
  expect(tokens.open(tokens.seal(position))).toEqual({ ...position, now: null });
  expect(tokens.open('1TVN1gEyGcgR1SfkGp6xwi7E7wQdrqaAr0_yhOJNe8ADWXRo')).toEqual(position);
});

function sumOf(terms) {
  const sum = new ExactSum();
  for (const term of terms) sum.add(term);
  return sum;
}

test('a sum of two terms is what + gives, and others that come and go leave no trace', () => {
  const term = fc.oneof(fc.double(), fc.integer(), fc.double({ min: -1e3, max: 1e3 }));
  const property = fc.property(term, term, fc.array(term), (a, b, passing) => {
    const sum = ExactSum.from(sumOf([a, ...passing, b]).state());
    for (const other of passing) sum.add(other, -1);
    expect(sum.result('sum')).toBe(0 + a + b);
    expect(sum.result('count')).toBe(2);
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
  expect(sumOf([1e308, 1e308, 0.1, -1e308, -1e308]).result('sum')).toBe(0.1);
  expect(sumOf(Array(10).fill(0.1)).result('sum')).toBe(1);
});
