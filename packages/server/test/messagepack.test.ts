import { readFileSync } from 'node:fs';
import { packArray, unpackArray } from '@sojourn/serializer/messagepack';
import { encodeFrame } from '@sojourn/serializer/protocol';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeBackup, encodeBackup } from '../src/cli/backup/format.js';
import { decodeCatalog, encodeCatalog } from '../src/indexes/catalog-record.js';
import { decodeDefinition, encodeDefinition } from '../src/indexes/definition.js';
import { decodeTrigger, encodeTrigger } from '../src/triggers/definition.js';

const hex = (bytes) => Buffer.from(bytes).toString('hex');

test('each kind of item has the bytes that the releases wrote', () => {
  const whole = [0, 63, 64, 127, 128, 255, 256, 65535, 65536, 2 ** 32 - 1, 2 ** 32, 1798558119000];
  const others = [-1, -33, 1.5, null, undefined, true, false, '', 'é😀', 'a\ud800'];
  expect(hex(packArray([...whole, ...others, Uint8Array.of(1, 2), [[]]]))).toBe(
    'dc0018003f407fcc80ccffcd0100cdffffce00010000ceffffffffcb41f0000000000000cb427a2c26af458000ffd0dfcb3ff8000000000000c0c0c3c2a0a6c3a9f09f9880a461efbfbdc40201029190',
  );
});

test('random arrays have the bytes of a frame, and come back as they were', () => {
  const sizes = fc.constantFrom(0, 15, 16, 31, 32, 61, 62, 64, 65, 255, 256, 65535, 65536);
  const text = fc
    .tuple(fc.constantFrom('', '\ufeff', '\ufeff\ufeff'), fc.string({ unit: 'binary' }), sizes)
    .map(([mark, start, size]) => mark + start + 'x'.repeat(size));
  const { list } = fc.letrec((tie) => ({
    list: fc.array(tie('item'), { maxLength: 20, size: 'max', depthIdentifier: 'item' }),
    item: fc.oneof(
      { maxDepth: 2, depthIdentifier: 'item' },
      text,
      fc.constantFrom(null, true, false),
      fc.maxSafeNat(),
      fc.nat(300),
      fc.uint8Array(),
      tie('list'),
    ),
  }));
  const property = fc.property(list, (items) => {
    const bytes = packArray(items);
    expect(Buffer.compare(bytes, encodeFrame(items))).toBe(0);
    expect(unpackArray(bytes)).toEqual(items);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test('a long key that starts with a byte-order mark keeps it', () => {
  const block = ['map', [[`\ufeff${'k'.repeat(100)}`, Uint8Array.of(1), 0]]];
  expect(unpackArray(packArray(block))).toEqual(block);
});

test.each([1, 2])('a released backup of version %i is written again byte for byte', async (n) => {
  const bytes = readFileSync(new URL(`cli/fixtures/version-${n}.backup`, import.meta.url));
  const file = { size: bytes.length, read: async (at, length) => bytes.subarray(at, at + length) };
  const parts = [];
  for await (const part of encodeBackup(decodeBackup(file))) parts.push(part);
  expect(Buffer.concat(parts)).toEqual(bytes);
});

test('a damaged catalog or definition is reported as damage', () => {
  const codes = [{ source: '(u) => u.n', names: [] }];
  const index = { name: 'byN', unique: true, multi: false, codes, captures: null };
  const definition = encodeDefinition(index);
  const record = { id: 1, state: 'ready', builtUpTo: null, builtCount: 0, failure: null };
  const trigger = encodeTrigger({ ...index, map: 'm', maps: [], argument: [], locale: null });
  const catalog = encodeCatalog([{ ...record, definition }], [{ bytes: trigger }]);
  // A map, a date, a record of msgpackr, a cycle, a false length, and items of the wrong types.
  const foreign = [
    '80',
    '92 01 d6ff00000000',
    '92 01 d47240 91a161 01',
    'd66900000001 91 d67000000001',
    'dd ffffffff',
    '92 01 90',
  ];
  for (const [decode, bytes] of [
    [decodeCatalog, catalog],
    [decodeDefinition, definition],
    [decodeTrigger, trigger],
  ]) {
    const inputs = [
      ...Array.from(bytes, (_, length) => bytes.subarray(0, length)),
      Uint8Array.of(...bytes, 0),
      ...foreign.map((text) => Buffer.from(text.replaceAll(' ', ''), 'hex')),
    ];
    for (const input of inputs) {
      expect(() => decode(input), hex(input)).toThrow(/The store is damaged: .* is unreadable/);
    }
  }
});
