import { deepStrictEqual } from 'node:assert';
import { Socket } from 'node:net';
import { runInNewContext } from 'node:vm';
import { closure } from '@sojourn/serializer';
import { codesIn, decodeValue, encodeValue, holdsCode } from '@sojourn/serializer/internal';
import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { describe, expect, test } from 'vitest';
import { expectRefusal, fromSource, hex, nested } from './support/helpers.js';
import { runtime } from './support/sandbox.js';
import { anyValue, VALUES } from './support/values.js';

const encode = (value, limits?) => encodeValue(value, 'value', limits);
const copy = (value) => decodeValue(encode(value));
const throughSandbox = (bytes) => runtime.encode(runtime.decode(bytes), 'value');

describe('values come back as from structuredClone', () => {
  test.each(Object.entries(VALUES))('%s', (_, value) => {
    deepStrictEqual(copy(value), structuredClone(value));
    expect(hex(throughSandbox(encode(value)))).toBe(hex(encode(value)));
  });

  test('generated values', () => {
    const property = fc.property(anyValue, (value) => {
      const [before, bytes] = [structuredClone(value), encode(value)];
      deepStrictEqual(decodeValue(bytes), before);
      deepStrictEqual(structuredClone(value), before);
      // Equal bytes also show that the order of keys and the sharing of objects were kept.
      expect(hex(encode(before))).toBe(hex(bytes));
      expect(hex(throughSandbox(bytes))).toBe(hex(bytes));
    });
    fc.assert(property, { seed: 1, numRuns: 400 });
  });

  test('an invalid date, holes and undefined', () => {
    expect(copy(new Date(Number.NaN)).getTime()).toBeNaN();
    expect(copy(Object.assign(new Array(3), { 1: 'b' }))).toStrictEqual([
      undefined,
      'b',
      undefined,
    ]);
    expect(copy(undefined)).toBeUndefined();
  });

  test('shared objects stay shared', () => {
    const shared = [{}, [], new Date(0), new Uint8Array(1), /a/, new Error('e'), Object(1)];
    const [first, second] = copy([shared, [...shared]]);
    for (const [at, item] of first.entries()) expect(second[at]).toBe(item);
  });

  test('a view travels as its own bytes, never as the buffer around them', () => {
    const [buffer, floats] = copy([Buffer.from('ab'), Float64Array.of(1, 2, 3).subarray(1, 2)]);
    expect(buffer).toStrictEqual(Uint8Array.of(97, 98));
    expect(floats).toStrictEqual(Float64Array.of(2));
    expect([buffer.buffer.byteLength, floats.buffer.byteLength]).toEqual([2, 8]);
  });

  test('an error keeps its type, name, stack and own fields', () => {
    class Overdrawn extends RangeError {
      get name() {
        return 'Overdrawn';
      }
    }
    const error = Object.assign(new Overdrawn('too low'), { code: 7 });
    const back = copy(error);
    expect(back).toBeInstanceOf(RangeError);
    expect([back.name, back.message, back.stack]).toEqual(['Overdrawn', 'too low', error.stack]);
    expect({ ...back }).toEqual({ code: 7 });
    expect(copy(new AggregateError([1, 2], 'both')).errors).toEqual([1, 2]);
  });

  test('values of another realm', () => {
    const source =
      '({ d: new Date(5), m: new Map([[1, [/a/]]]), b: Int16Array.of(1), e: new TypeError("t") })';
    deepStrictEqual(copy(runInNewContext(source)), structuredClone(runInNewContext(source)));
  });

  test('neither the bytes nor the result are aliased', () => {
    const original = Uint8Array.of(1, 2, 3);
    const bytes = Buffer.from(encode({ original }));
    original.fill(9);
    const back = decodeValue(bytes);
    bytes.fill(0);
    expect(back.original).toEqual(Uint8Array.of(1, 2, 3));
  });

  test('earlier results survive later ones', () => {
    const texts = Array.from({ length: 400 }, (_, at) => `é${at}`.repeat(at));
    expect(texts.map((text) => encode(text)).map(decodeValue)).toEqual(texts);
  });
});

describe('class instances', () => {
  test('travel as their own fields, even with a toJSON', () => {
    const point = fromSource('new (class { x = 1; color = "#fff"; toJSON() { return 0; } })()');
    expect(copy(point)).toStrictEqual({ x: 1, color: '#fff' });
  });

  test.each([
    ['accessors', 'class { get a() { return 1; } @ }'],
    ['#private fields', 'class { #a = 1; read() { return this.#a; } @ }'],
    ['#private fields', 'class extends (class { #a; f() { this.#a++; } }) { @ }'],
  ])('with %s use toJSON, or are refused: %s', (state, source) => {
    const make = (member) => fromSource(`new (${source.replace('@', member)})()`);
    expect(copy(make('toJSON() { return [1n]; }'))).toEqual([1n]);
    expectRefusal(
      () => encode({ a: make('') }),
      'UNSERIALIZABLE',
      'value.a is',
      state,
      'plain data',
    );
  });

  test('a URL is its text', () => {
    expect(copy(new URL('https://example.org/a'))).toBe('https://example.org/a');
  });
});

describe('refusals', () => {
  test.each([
    ['Socket', new Socket()],
    ['Promise', Promise.resolve()],
    ['a symbol', Symbol('s')],
    ['WeakMap', new WeakMap()],
    ['a function', () => 1],
    ['Iterator', [].values()],
    ['Generator', (function* () {})()],
    ['SharedArrayBuffer', new SharedArrayBuffer(1)],
    ['NumberFormat', new Intl.NumberFormat()],
    ['Map', new Proxy(new Map(), {})],
  ])('%s is refused with its path', (what, item) => {
    const value = { config: [new Map([['a b', new Set([{ 'x-y': item }])]])] };
    const path = 'value.config[0].get("a b").values()[0]["x-y"] is';
    expectRefusal(() => encode(value), 'UNSERIALIZABLE', path, what);
  });

  test('nesting is limited exactly', () => {
    expect(copy(nested(256))).toEqual(nested(256));
    expectRefusal(() => encode(nested(257)), 'TOO_LARGE', 'nesting (256)', 'value[0][0]');
    const limits = { valueBytes: 1e7, nesting: 1e6, sourceBytes: 1 };
    const wrap = (inner) => new Map([[0, inner]]);
    expect(decodeValue(encode(nested(1024, wrap), limits))).toBeInstanceOf(Map);
    expectRefusal(() => encode(nested(1e5, wrap), limits), 'TOO_LARGE', 'nesting (1024)');
  });

  test('size is limited exactly', () => {
    const limits = { valueBytes: 100, nesting: 9, sourceBytes: 1 };
    expect(encode('x'.repeat(97), limits)).toHaveLength(100);
    expectRefusal(() => encode('x'.repeat(98), limits), 'TOO_LARGE', 'valueBytes (100)');
  });

  test('a huge value is given up early', () => {
    let reads = 0;
    const rows = Array.from({ length: 1000 }, () => ({
      get text() {
        reads++;
        return 'x'.repeat(1 << 20);
      },
    }));
    expectRefusal(() => encode(rows), 'TOO_LARGE', 'valueBytes');
    expect(reads).toBe(8);
    expectRefusal(() => encode(new Array(2 ** 32 - 1)), 'TOO_LARGE', 'valueBytes');
  });
});

test('a plain value is one byte and then MessagePack', () => {
  const packr = new Packr({ useRecords: false, variableMapSize: true });
  const record = { id: 70_000, name: 'Zoë', score: 1.5, debt: -200, tags: ['a', null], at: {} };
  expect(hex(encode(record))).toBe(`02${hex(packr.pack(record))}`);
  expect(decodeValue(Uint8Array.of(2, ...packr.pack([2n ** 40n, -(2n ** 40n)])))).toEqual([
    2 ** 40,
    -(2 ** 40),
  ]);
});

describe('closures in values', () => {
  const double = fromSource('(n) => n * 2');
  const inner = closure(fromSource('(n) => double(n)', { double }), { double });
  const rule = closure(fromSource('(n) => inner(n) + 1', { inner }), { inner });

  test('list all their code at the head, once', () => {
    expect([holdsCode(encode({ a: 1 })), codesIn(encode({ a: 1 }))]).toEqual([false, []]);
    const bytes = encode({ rule, inner });
    expect(holdsCode(bytes)).toBe(true);
    expect(codesIn(bytes)).toEqual([
      { source: 'n => inner(n) + 1', names: ['inner'] },
      { source: 'n => double(n)', names: ['double'] },
      { source: 'n => n * 2', names: [] },
    ]);
  });

  test('come back equal and inert on a client, and callable in the sandbox', () => {
    const bytes = encode({ rule });
    expect(decodeValue(bytes).rule.equals(rule)).toBe(true);
    expectRefusal(() => decodeValue(bytes).rule(1), 'INVALID_ARGUMENT', 'revive()');
    expect(runtime.decode(bytes).rule(4)).toBe(9);
    expect(hex(throughSandbox(bytes))).toBe(hex(bytes));
  });

  test('keep to the limit on source', () => {
    const limits = { valueBytes: 1000, nesting: 9, sourceBytes: 16 };
    expectRefusal(() => encode([rule], limits), 'TOO_LARGE', 'sourceBytes (16)');
  });
});
