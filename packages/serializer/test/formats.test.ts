import { deepStrictEqual } from 'node:assert';
import { createHash } from 'node:crypto';
import { closure, deserialize, revive, SojournError, serialize } from '@sojourn/serializer';
import { codesIn, decodeValue, encodeValue } from '@sojourn/serializer/internal';
import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { describe, expect, test } from 'vitest';
import stored from './fixtures/format-1.json' with { type: 'json' };
import { expectRefusal, fromHex, fromSource, hex } from './support/helpers.js';
import { sampleClosure, sampleValue } from './support/samples.js';
import { runtime } from './support/sandbox.js';

const packr = new Packr({ useRecords: false });

function withChecksum(body) {
  return Buffer.concat([body, createHash('sha256').update(body).digest().subarray(0, 16)]);
}

/** A descriptor as docs/closures.md specifies it, made with none of the serializer's code. */
function handMade(codes, captures = null) {
  const body = packr.pack(['', codes, captures === null ? null : fromHex(captures)]);
  return withChecksum(Buffer.concat([Buffer.from('SJC\x01'), body]));
}

describe('format 1 stays as it is', () => {
  test('a value', () => {
    deepStrictEqual(decodeValue(fromHex(stored.value)), sampleValue());
    expect(hex(encodeValue(sampleValue(), 'value'))).toBe(stored.value);
  });

  test('a closure, with its hash', () => {
    const read = deserialize(fromHex(stored.closure));
    expect([read.name, read.hash]).toEqual(['rule', stored.hash]);
    expect(revive(read)(4)).toEqual([true, 9, 4, 5, '<!--']);
    expect(hex(serialize(sampleClosure()))).toBe(stored.closure);
  });

  test('a value that holds a closure', () => {
    expect(decodeValue(fromHex(stored.valueWithCode)).rule.hash).toBe(stored.hash);
    expect(hex(encodeValue({ rule: sampleClosure() }, 'value'))).toBe(stored.valueWithCode);
  });

  test('canonical source', () => {
    const { source } = closure(fromSource(stored.source.written), { outer: 1 }).descriptor;
    expect(source).toBe(stored.source.canonical);
  });
});

describe('descriptors', () => {
  const bytes = serialize(closure(fromSource('(n) => n > min'), { min: 18 }));

  test('one made by hand equals one made by closure()', () => {
    expect(hex(handMade([['n => n > min', ['min']]], '91 12'))).toBe(hex(bytes));
  });

  test('any cut, and any changed bit, is refused', () => {
    for (const at of bytes.keys()) {
      expectRefusal(() => deserialize(bytes.subarray(0, at)), 'INVALID_DESCRIPTOR');
      for (let bit = 0; bit < 8; bit++) {
        const changed = bytes.with(at, bytes[at] ^ (1 << bit));
        const code = at === 3 && changed[3] > 1 ? 'VERSION_MISMATCH' : 'INVALID_DESCRIPTOR';
        expectRefusal(() => deserialize(changed), code);
      }
    }
  });

  test('a changed source never keeps its id, even with a new checksum', () => {
    const changed = deserialize(handMade([['n => n < min', ['min']]], '91 12'));
    expect(changed.descriptor.codeId).not.toBe(deserialize(bytes).descriptor.codeId);
  });

  const USES_A = ['() => a', ['a']];
  const builtIn = (path) => `91 92 d4010a ${hex(packr.pack(path))}`;
  test.each([
    ['no code', [], null],
    ['repeated code', [USES_A, USES_A], '91 01'],
    ['two functions', [['() => 1, () => 2', []]], null],
    ['unused code that is invalid', [USES_A, ['() => process', []]], '91 01'],
    ['no captures', [USES_A], null],
    ['too many captures', [USES_A], '92 01 02'],
    ['code that is not in the table', [USES_A], '91 94 d40109 01 a0 90 91 01 80'],
    ['an inner closure without its captures', [USES_A], '91 94 d40108 a0 9100 c0'],
    [
      'a built-in as an instance',
      [USES_A],
      '91 94 d4010b 94d4010900a090 92d4010aa44d617468 80 9101 80',
    ],
    ...[
      'eval',
      'Function',
      'Object.constructor',
      'Object.prototype',
      'Math.__proto__',
      'Math.abs.call',
      'Math;1',
    ].map((path) => [`the built-in ${path}`, [USES_A], builtIn(path)]),
  ])('%s is refused', (_, codes, captures) => {
    expectRefusal(() => deserialize(handMade(codes, captures)), 'INVALID_DESCRIPTOR');
  });
});

describe('values', () => {
  test('of a newer format are refused as such', () => {
    expectRefusal(() => decodeValue(fromHex('04 c0')), 'VERSION_MISMATCH', 'format 2', 'Upgrade');
  });

  test.each([
    ['nothing', ''],
    ['no value', '02'],
    ['two values', '02 01 01'],
    ['a false length', '02 dd ffffffff'],
    ['deep nesting', `02 ${'91'.repeat(100_000)} 00`],
    ['a key that is no string', '02 81 01 01'],
    ['a reference to nothing', '02 91 d40501'],
    ['an extension of msgpackr', '02 d46500 92 a446756e63 a0'],
    ['a closure without a table', '02 94 d40108 a0 9100 c0'],
    ['a built-in outside captures', '02 92 d4010a a44d617468'],
    ['an array with a field named length', '02 92 d40107 81 a66c656e677468 ff'],
    ['half an element', '02 93 d40105 03 c40100'],
    ...['c080', 'eda080', 'f4908080', '80', 'e282'].flatMap((text) => [
      [`the bytes ${text} as a string`, `02 d90${text.length / 2} ${text}`],
      [`the bytes ${text} in a long string`, `02 d940 ${text.padStart(128, '61')}`],
    ]),
  ])('%s is refused here and in the sandbox', (_, text) => {
    expectRefusal(() => decodeValue(fromHex(text)), 'INVALID_DESCRIPTOR');
    expectRefusal(() => runtime.decode(fromHex(text)), 'INVALID_DESCRIPTOR');
  });
});

describe('fuzzing gives only clean refusals', () => {
  const byte = fc.oneof(
    fc.nat(255),
    fc.nat(12),
    fc.constantFrom(0x80, 0x91, 0x94, 0xc0, 0xd4, 0xdd),
  );
  const edit = fc.tuple(fc.noBias(fc.nat()), fc.nat(2), fc.array(byte, { maxLength: 2 }));
  const edits = fc.array(edit, { minLength: 1, maxLength: 3 });

  function fuzz(sound, read) {
    const counts = { accepted: 0, refused: 0 };
    for (const changes of fc.sample(edits, {
      seed: 5,
      numRuns: Number(process.env.FUZZ_RUNS ?? 2000),
    })) {
      const bytes = [...sound];
      for (const [place, cut, added] of changes) bytes.splice(place % bytes.length, cut, ...added);
      try {
        read(Buffer.from(bytes));
        counts.accepted++;
      } catch (error) {
        if (!(error instanceof SojournError)) throw new Error(hex(bytes), { cause: error });
        counts.refused++;
      }
    }
    expect(Math.min(counts.accepted, counts.refused)).toBeGreaterThan(5);
  }

  function useFully(made) {
    expect([typeof String(made), typeof made.descriptor]).toEqual(['string', 'object']);
    expect(deserialize(serialize(made)).equals(made)).toBe(true);
  }

  test('of deserialize, past the checksum', () => {
    fuzz(fromHex(stored.closure).subarray(0, -16), (body) =>
      useFully(deserialize(withChecksum(body))),
    );
  });

  test('of captures', () => {
    const made = closure(fromSource('() => [data, rule]'), {
      data: sampleValue(),
      rule: sampleClosure(),
    });
    for (const sample of [sampleClosure(), made]) {
      const [, codes, captures] = packr.unpack(serialize(sample).subarray(4, -16));
      fuzz(captures, (bytes) => useFully(deserialize(handMade(codes, hex(bytes)))));
    }
  });

  test('of values', () => {
    fuzz(fromHex(stored.value), (bytes) => runtime.decode(bytes));
    fuzz(fromHex(stored.value), (bytes) => encodeValue(decodeValue(bytes), 'value'));
    fuzz(fromHex(stored.valueWithCode), (bytes) => codesIn(bytes));
  });
});
