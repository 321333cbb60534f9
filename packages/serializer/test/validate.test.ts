import { closure, SojournError } from '@sojourn/serializer';
import { validateCode } from '@sojourn/serializer/internal';
import { BUILT_INS } from '@sojourn/serializer/runtime';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { expectRefusal, fromSource } from './support/helpers.js';
import { anyProgram, CAPTURES } from './support/programs.js';
import { runtime } from './support/sandbox.js';

test('sound code gets its id and its tree', () => {
  const { codeId: id, source } = closure(fromSource('(u) => Math.abs(b) > a'), {
    b: 1,
    a: 2,
  }).descriptor;
  const code = { id, source, names: ['a', 'b'] };
  expect(validateCode(code)).toMatchObject({ ...code, tree: { body: { operator: '>' } } });
  expectRefusal(
    () => validateCode({ ...code, source: source.replace('abs', 'max') }),
    'INVALID_DESCRIPTOR',
    'id',
  );
});

test('every allowed built-in exists, and needs no declaring', () => {
  expect(BUILT_INS.filter((name) => !(name in globalThis))).toEqual([]);
  expect(validateCode({ source: `() => [${BUILT_INS.join(', ')}]`, names: [] }).names).toEqual([]);
});

test.each([
  ['', [], 'one function'],
  ['1', [], 'one function'],
  ['(() => 1)()', [], 'one function'],
  ['() => 1, () => 2', [], 'one function'],
  ['() => 1); (() => 2', [], 'one function'],
  ['() => 1), (() => 2', [], 'one function'],
  ['f() {}', [], 'one function'],
  ['function () { with (a) {} }', ['a'], 'one function'],
  ['o => o.#a', [], 'one function'],
  ['() => /(?i:a)/', [], 'one function'],
  ['() => 1 // note', [], 'canonical'],
  ['(() => 1)', [], 'canonical'],
  ['(u) => u', [], 'canonical'],
  ['() => "<!--"', [], 'canonical'],
  ['a => a <!--a', [], 'canonical'],
  ['() => \\u0061', ['a'], 'canonical'],
  ['() => process', [], '"process"'],
  ['() => typeof globalThis', [], '"globalThis"'],
  ['() => Function', [], '"Function"'],
  ['function (a = b) { var b; }', [], '"b"'],
  ['() => { { function f() {} } return f; }', [], '"f"'],
  ['() => this', [], '"this"'],
  ['() => this', ['this'], '"this"'],
  ['class { [this.a]() {} }', [], '"this"'],
  ['() => 1', ['unused'], 'names'],
  ['() => Math', ['Math'], 'names'],
  ['() => a + b', ['b', 'a'], 'names'],
  ['() => a', ['a', 'a'], 'names'],
  ['() => a', ['a', 'b = leak()'], 'names'],
  ['() => 1', 'a', 'list of names'],
])('%j with %j is invalid', (source, names, phrase) => {
  expectRefusal(() => validateCode({ source, names }), 'INVALID_DESCRIPTOR', phrase);
});

const many = (count, item) => Array.from({ length: count }, (_, at) => item(at)).join('');

test.each(
  [
    ['async () => 1', 'async'],
    ['() => class { async f() {} }', 'async'],
    ['class { [await 1]() {} }', 'async'],
    ['() => import("fs")', 'import()'],
    ['() => import.meta', 'import.meta'],
    ['() => eval', 'eval'],
    ['() => arguments', 'arguments'],
    [`() => ${'('.repeat(100_000)}`, 'deep'],
    [`() => a${'.b'.repeat(2000)}`, 'deep'],
    [`() => ${'{'.repeat(2000)}`, 'deep'],
    [`() => /${'('.repeat(100_000)}/`, 'deep'],
    [`() => { let ${many(40_000, (at) => `v${at}, `)}z; }`, 'too many variables'],
    [`() => { ${'var a; '.repeat(300)}}`, 'too many variables'],
    [`${'a => '.repeat(300)}[${'b, '.repeat(9000)}]`, 'too many variables'],
    [`() => /${'\\p{L}'.repeat(40_000)}/iv`, 'Unicode properties'],
    [`() => /${'\\p{RGI_Emoji}'.repeat(9)}/v`, 'Unicode properties'],
  ].map(([source, phrase]) => [source.slice(0, 30), source, phrase]),
)('%s is unsupported', (_, source, phrase) => {
  expectRefusal(() => validateCode({ source, names: [] }), 'UNSUPPORTED_FUNCTION', phrase);
});

test('damaged source is refused cleanly, or is code that the sandbox compiles', () => {
  const captures = fromSource(CAPTURES);
  const scraps = fc.constantFrom(
    ...'( ) { } ; , ` " / \\ // /* => <!-- this async # ?. 0'.split(' '),
    '',
    '\n',
  );
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(3), scraps), { minLength: 8, maxLength: 8 });
  let accepted = 0;
  const property = fc.property(anyProgram, edits, (program, edits) => {
    const { source: sound, captures: used } = closure(fromSource(program), captures).descriptor;
    for (const [place, cut, scrap] of edits) {
      const at = place % sound.length;
      const source = sound.slice(0, at) + scrap + sound.slice(at + cut);
      try {
        runtime.compile(validateCode({ source, names: Object.keys(used) }));
        accepted++;
      } catch (error) {
        expect(error, source).toBeInstanceOf(SojournError);
      }
    }
  });
  fc.assert(property, { seed: 4, numRuns: 100 });
  expect(accepted).toBeGreaterThan(10);
});
