// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these strings are source text.
import { deepStrictEqual } from 'node:assert';
import { closure, deserialize, revive, serialize } from '@sojourn/serializer';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { expectRefusal, fromSource, load } from './support/helpers.js';
import { ARGUMENT, anyProgram, CAPTURES } from './support/programs.js';
import { remote } from './support/sandbox.js';

function expectEverywhere([fn, captures], expected) {
  const made = closure(fn, captures);
  deepStrictEqual(remote(fn, captures, 5), expected);
  deepStrictEqual(revive(deserialize(serialize(made)))(5), expected);
  deepStrictEqual(fn(5), expected);
}

describe('kinds of function', () => {
  test.each([
    ['a declaration', 'function f(n) { return n + 1; } return [f]', 6],
    ['a method', 'return [{ add(n) { return n + 1; } }.add]', 6],
    ['a method named like a keyword', 'return [{ function(n) { return n; } }.function]', 5],
    ['a method with a computed name', 'const k = "a"; return [{ [k](n) { return n; } }.a]', 5],
    ['a static method', 'return [class { static f(n) { return -n; } }.f]', -5],
    [
      'a method that shares the name of a capture',
      'const f = (n) => n * 2; return [{ f(n) { return f(n); } }.f, { f }]',
      10,
    ],
    [
      'a generator as a helper',
      'function* upTo(n) { for (let i = 3; i < n; i++) yield i; } return [(n) => [...upTo(n)], { upTo }]',
      [3, 4],
    ],
    ['recursion by name', 'return [function fact(n) { return n ? n * fact(n - 1) : 1; }]', 120],
    [
      'recursion by capture',
      'const fact = (n) => (n ? n * fact(n - 1) : 1); return [fact, { fact }]',
      120,
    ],
    [
      'mutual recursion',
      'const even = (n) => n === 0 || odd(n - 1), odd = (n) => n !== 0 && even(n - 1); return [(n) => odd(n), () => ({ even, odd })]',
      true,
    ],
    [
      'a capture in a default parameter',
      'const by = 2; return [(n, m = by) => { var by = 9; return n * m; }, { by }]',
      10,
    ],
    [
      'a capture in a computed key',
      'const k = "a"; return [(n, { [k]: v } = { a: 1 }) => ({ [k]: v }), { k }]',
      { a: 1 },
    ],
    [
      'arguments in a default parameter',
      'return [function (n, m = arguments.length) { return m; }]',
      1,
    ],
    [
      'a local that shadows a capture',
      'const k = 1; return [(n) => [k, ((k) => k)(n)], { k }]',
      [1, 5],
    ],
    [
      'a local that shadows a built-in',
      'return [(Math) => { const Map = 1; return Math + Map; }]',
      6,
    ],
    [
      'a capture that shadows a built-in',
      'const Map = 2; return [(n) => ({ Map }), { Map }]',
      { Map: 2 },
    ],
    ['a capture that is undefined', 'let k; return [() => [k], { k }]', [undefined]],
    [
      'a thunk key that a local has too',
      'const r = 1; return [(min) => [min, { r }], () => ({ min: r })]',
      [5, { r: 1 }],
    ],
    [
      'thunk keys that are no names',
      'const a = 1, b = 2, c = 3; return [() => [a, b, c], () => ({ "\\u0301a": a, default: b, "": c })]',
      [1, 2, 3],
    ],
    [
      'thunk keys that are swapped',
      'const a = 1, b = 2; return [() => [a, b], () => ({ a: b, b: a })]',
      [1, 2],
    ],
    [
      'a field of this, by thunk',
      'return new (class { #a = 2; b = 3; f() { return [(n) => n * this.#a * this.b, () => ({ a: this.#a, b: this.b })]; } })().f()',
      30,
    ],
    [
      'one field of an object that cannot travel',
      'const env = { max: 4, socket: Symbol() }; return [(n) => n > env.max, () => ({ max: env.max })]',
      true,
    ],
    [
      'functions inside captured data',
      'const by = 3, ops = { by, times(n) { return n * this.by; }, list: [(n) => n + by] }; return [(n) => [ops.times(n), ops.list[0](n)], { ops, by }]',
      [15, 8],
    ],
    [
      'the name and fields of a helper',
      'const f = () => 0; f.unit = "m"; return [() => [f.name, f.unit], { f }]',
      ['f', 'm'],
    ],
    [
      'an object shared by two functions',
      'const seen = [], add = (n) => seen.push(n); return [(n) => add(n) && seen, { seen, add }]',
      [5],
    ],
    [
      'built-ins as captures',
      'const s = String, abs = Math.abs, M = Math, trim = "".trim; return [(n) => [s(abs(-n)), M.PI > 3, trim.call(" a"), s === String], { s, abs, M, trim }]',
      ['5', true, 'a', true],
    ],
    ['a built-in declared as itself', 'return [(n) => Math.max(n, 1), { Math }]', 5],
  ])('%s', (_, program, expected) => expectEverywhere(load(program), expected));

  test.each([
    [String, '5'],
    [Math.abs, 5],
    [Array.isArray, false],
    [JSON.stringify, '5'],
    [Number.parseInt, 5],
  ])('the built-in %o as a visitor', (fn, expected) => expectEverywhere([fn], expected));

  test('closures nest deeply', () => {
    let inner = closure(fromSource('(n) => n'));
    const wrap = fromSource('(inner) => (n) => inner(n) + 1');
    for (let level = 0; level < 400; level++) inner = closure(wrap(inner), { inner });
    expectEverywhere([inner], 405);
  });

  test('helpers chain deeper than values may nest', () => {
    const names = Array.from({ length: 300 }, (_, at) => `f${at}`);
    const chain = names.map((name, at) => `${name} = (n) => ${at ? `f${at - 1}(n) + 1` : 'n'}`);
    expectEverywhere(load(`const ${chain}; return [(n) => f299(n), { ${names} }]`), 304);
  });
});

describe('classes', () => {
  const POINT =
    'class Point { constructor(x) { this.x = x; } get double() { return this.x * 2; } }';
  test.each([
    [
      'can be constructed',
      `${POINT} return [(n) => [new Point(n).double, Point.name], { Point }]`,
      [10, 'Point'],
    ],
    [
      'give their instances methods',
      `${POINT} const all = [new Point(2)]; return [() => all[0].double, { all, Point }]`,
      4,
    ],
    [
      'do so from inside other captures',
      `${POINT} const a = new Point(2), z = { Point }; return [() => a instanceof z.Point, { a, z }]`,
      true,
    ],
    [
      'bring their parents',
      `${POINT} class Big extends Point { get double() { return super.double + 1; } } return [(n) => [new Big(n).double, new Big(n) instanceof Point], { Big, Point }]`,
      [11, true],
    ],
    [
      'may be known to their parents',
      'class A { make() { return new B(); } } class B extends A { b = 1; } return [() => new B().make().b, { A, B }]',
      1,
    ],
    [
      'may extend a mixin',
      'const mix = (Base) => class extends Base { m() { return 1; } }; class A extends mix(Object) {} return [() => new A().m(), { A }]',
      1,
    ],
    [
      'may extend built-ins',
      'class Oops extends Error { code = 1; } class Tally extends Map { total = 2; } class Row extends Array {} const all = [new Oops("m"), new Tally([[1, 3]]), Row.of(4)]; return [() => [all[0] instanceof Oops, all[0].code, all[1].total, all[1].get(1), all[2] instanceof Row, all[2][0]], { all, Oops, Tally, Row }]',
      [true, 1, 2, 3, true, 4],
    ],
    [
      'have their static fields as they are now',
      'class A { static count = 0; static one = new A(); static { A.count++; } } A.count += 6; return [() => [A.count, A.one instanceof A], { A }]',
      [7, true],
    ],
    [
      'may name members by a capture',
      'const k = "m"; class A { [k]() { return 1; } *[Symbol.iterator]() { yield 2; } } return [() => [new A().m(), ...new A()], { A, k }]',
      [1, 2],
    ],
    [
      'may have #private fields',
      'class A { #n = 1; read() { return this.#n; } } return [() => new A().read(), { A }]',
      1,
    ],
    [
      'may be constructor functions',
      'function A(x) { this.x = x; } const a = new A(1); return [() => [a instanceof A, new A(2).x], { A, a }]',
      [true, 2],
    ],
  ])('%s', (_, program, expected) => expectEverywhere(load(program), expected));
});

describe('sources that astring or ses would mishandle', () => {
  test.each([
    '(a) => { try { return (a.x?.b).c; } catch { return "threw"; } }',
    '(a) => new (a?.constructor)(2) + 1',
    '(a) => (() => ({ a } = { a: 7 }))().a + a',
    '(a) => { ({ a } = { a: 2 }); return Array.of({ b: 1 }, ([a] = [a + 1]), a); }',
    '(a, b = 1) => { ("use strict"); return a + b; }',
    '(a) => { if (a) { if (!a) return 1; } else return 2; return 3; }',
    '(a) => ["<!-- x -->", "<!-->", "import(x)", "import /*", "eval (1)", "...import(", ".eval("]',
    '(a) => `<!-- ${a} --> import(\n eval( \\${a} \\` "\\\\" \\0`',
    '(a) => [/<!--(.)-->/g, /import(x)/, /eval\\s(x)/, /import/].map((r) => r.source + r.flags)',
    '(a) => ((s, ...v) => [[...s], [...s.raw], v, Object.isFrozen(s)])`<!--\\u${a}\\n-->`',
    '(a) => { let b = 9; return [b-->a, a<! --b]; }',
    '(a) => { const o = { import() { return 1; }, eval() { return 2; }, $eval: () => 3 }; return [o.import(), o.eval(), o.$eval()]; }',
    '(a) => new (class { #eval() { return a; } f() { return this.#eval(); } })().f()',
    '(a) => { /* <!-- import( */ return a; // -->\n}',
    '(a) => ["\ud83d", /\ud83d/.source, String.raw`\ud83d`, "\u2028", 1e999, 0xffn, 1_0.0.toFixed(1)]',
    '(__proto__) => [Object.keys({ __proto__ }), Object.keys({ __proto__: __proto__ })]',
    '(a) => "function () { [native code] }"',
    '(a) => (-a) ** 2 + (a ?? (0 || 1)) - -a + +(+a)',
  ])('%s', (source) => expectEverywhere([fromSource(source)], fromSource(source)(5)));
});

test('generated functions give the same result here and in the sandbox', () => {
  const property = fc.property(anyProgram, (source) => {
    const captures = fromSource(CAPTURES);
    const fn = fromSource(source, captures);
    deepStrictEqual(remote(fn, captures, ARGUMENT), structuredClone(fn(structuredClone(ARGUMENT))));
  });
  fc.assert(property, { seed: 2, numRuns: 300 });
});

test('one source is matched anew against each declaration', () => {
  const fn = fromSource('() => [typeof Set, lib_1.max]');
  expect(remote(fn, { max: 1 })).toEqual(['function', 1]);
  expect(remote(fn, { max: 2, Set: 0 })).toEqual(['number', 2]);
  expect(remote(fn, { max: 2, lib_1: { max: 3 } })).toEqual(['function', 3]);
  expectRefusal(() => remote(fn, {}), 'UNDECLARED_CAPTURE', 'lib_1.max');
});
