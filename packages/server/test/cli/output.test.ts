import fc from 'fast-check';
import stringWidth from 'string-width';
import { expect, test } from 'vitest';
import { toJson } from '../../src/cli/output/json.js';
import { renderTable } from '../../src/cli/output/table.js';
import { toText } from '../../src/cli/output/text.js';

const cycle: Record<string, unknown> = {};
cycle.self = cycle;
const shared = { n: 1 };

test.each([
  [2n ** 70n, '1180591620717411303424'],
  [[NaN, -Infinity, -0, undefined], '["NaN","-Infinity",-0,null]'],
  [[new Date(0), new Date(NaN), /a/g], '["1970-01-01T00:00:00.000Z","Invalid Date","/a/g"]'],
  [[new Map([[{}, 1]]), new Set('a'), Uint8Array.of(7)], '[[[{},1]],["a"],[7]]'],
  [new RangeError('no'), '{"name":"RangeError","message":"no"}'],
  [[cycle, shared, shared], '[{"self":"[Circular]"},{"n":1},{"n":1}]'],
  ['\x1b\x9b\u202e\ud83d', '"\\u001b\\u009b\\u202e\\ud83d"'],
])('JSON shows value %#', (value, json) => {
  expect(toJson(value)).toBe(json);
});

test('JSON values come back as they were', () => {
  const roundTrip = fc.property(fc.jsonValue({ stringUnit: 'binary' }), (value) => {
    expect(JSON.parse(toJson(value))).toEqual(value);
  });
  fc.assert(roundTrip, { seed: 1 });
});

test('a table aligns wide characters, puts numbers right, and cuts what is too long', () => {
  const rows = [
    { key: 'a', value: { name: '東京', n: 5, note: 'x'.repeat(50) } },
    { key: 'b', value: { name: 'Oslo\n', n: 120 } },
  ];
  expect(renderTable(rows, 32).split('\n')).toEqual([
    '(key)  name      n  note',
    '─────  ──────  ───  ────────────',
    'a      東京      5  xxxxxxxxxxx…',
    'b      Oslo\\n  120',
  ]);
  expect(renderTable(rows, 20)).toMatch(/1 more of the columns did not fit/);
});

test('no text can steer the terminal or overflow a table', () => {
  const text = fc.string({ unit: fc.constantFrom(...'a\x1b\x07\r\x9b\u202e\u2028\t東😀') });
  const isInert = fc.property(text, text, (name, value) => {
    const error = new Error(value);
    const table = renderTable([{ key: name, value: { [name]: value, error } }], 40);
    const shown = table + toText({ [name]: value, error }, 40) + toJson({ [name]: value });
    expect(shown.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\u202e\u2028]/u);
    expect(table.split('\n').filter((line) => stringWidth(line) > 40)).toEqual([]);
  });
  fc.assert(isInert, { seed: 1 });
});
