import fc from 'fast-check';
import { expect, test } from 'vitest';
import { packReceipts, unpackReceipts } from '../src/engine/receipts.js';
import { formatCursor, parseCursor } from '../src/live/cursor.js';
import { ExactSum } from '../src/sandbox/exact-sum.js';

test.each([
  ['1.b.zz', { revision: 11, stamp: 1295 }],
  ['1.b.zz.w3', { revision: 11, stamp: 1295, consumed: 3 }],
  ['1.b.zz.kYcOp', { revision: 11, stamp: 1295, lastKey: 'aé' }],
  ['1.0.0.k', { revision: 0, stamp: 0, lastKey: '' }],
])('the cursor %s of version 1 keeps its meaning', (text, cursor) => {
  expect(parseCursor(text)).toEqual(cursor);
  expect(formatCursor(cursor)).toBe(text);
});

test('what is no cursor, or too new a one, is refused', () => {
  expect(() => parseCursor('yesterday')).toThrow('not a cursor');
  expect(() => parseCursor('2.anything')).toThrow('newer server');
});

test('receipts of version 1 keep their meaning', () => {
  const fixture = Buffer.from('970107c40101c008c093a9544f4f5f4c41524745a16dc0', 'hex');
  const answers = [
    { payload: Uint8Array.of(1), error: null },
    { payload: null, error: ['TOO_LARGE', 'm', null] },
  ];
  expect(unpackReceipts([fixture])).toEqual(
    new Map([
      [7, answers[0]],
      [8, answers[1]],
    ]),
  );
  const caller = { client: 'c', epoch: 2, floor: 7 };
  const [pack] = packReceipts(
    [7, 8].map((id) => ({ id, caller, writes: true })),
    answers,
  );
  expect(pack).toEqual({ ...caller, lastId: 8, outcomes: new Uint8Array(fixture) });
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
