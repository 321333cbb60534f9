import fc from 'fast-check';

function cycle() {
  const parent = { children: [], index: new Map() };
  const child = { parent };
  parent.children.push(child, child);
  parent.index.set(child, new Set([parent]));
  return parent;
}

const manyShared = Array.from({ length: 300 }, (_, id) => ({ id }));

/** Values that come back exactly as `structuredClone` returns them. */
export const VALUES = {
  'null and booleans': [null, true, false],
  'undefined inside': { a: undefined, b: [undefined] },
  'negative zero': -0,
  'NaN and infinities': [Number.NaN, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY],
  'integers at every width': [5, 7, 8, 15, 16, 31, 32, 53].flatMap((bits) =>
    [-1, 0, 1].flatMap((step) => [2 ** bits + step, -(2 ** bits) + step]),
  ),
  fractions: [0.1, -1.5, Number.MIN_VALUE, Number.MAX_VALUE],
  bigints: [0n, -1n, 255n, 256n, 2n ** 70n, -(2n ** 70n), 7n ** 5000n],
  dates: [new Date(0), new Date(-1), new Date(8.64e15)],
  'strings at every width': [0, 15, 16, 31, 32, 47, 48, 255, 256, 65_535, 65_536].flatMap(
    (length) => ['a', 'é', '€', '😀'].map((letter) => letter.repeat(length)),
  ),
  'half an emoji': ['\ud83d', `${'x'.repeat(99)}\ude00`, { '\ud83d': 1 }],
  'a leading U+FEFF': ['\ufeffa', `\ufeff${'long'.repeat(99)}`, { '\ufeff': 1 }],
  'a __proto__ key': JSON.parse('{ "__proto__": { "admin": true } }'),
  'keys of Object.prototype': { constructor: 1, toString: 2, hasOwnProperty: 3, toJSON: 4 },
  'odd keys': { '': 1, 2: 2, 1: 3, 'a b': 4, é: 5, Ã: 6, ['k'.repeat(300)]: 7 },
  '70,000 keys': Object.fromEntries(Array.from({ length: 70_000 }, (_, at) => [`k${at}`, at])),
  'a long array': Array.from({ length: 70_000 }, (_, at) => at),
  'a match with its groups': /(?<year>\d{4})/.exec('in 1815'),
  'an array with a field named push': Object.assign([1, 2], { push: 3 }),
  'regular expressions': [/a\/b/giu, /(?:)/, /[\p{L}--a]/v],
  'a Map with object keys': new Map([
    [{ id: 1 }, 'a'],
    [[2], new Map([[Number.NaN, undefined]])],
  ]),
  sets: [new Set(), new Set([1, '1', { a: 1 }])],
  'typed arrays': [
    ...[
      Int8Array,
      Uint8Array,
      Uint8ClampedArray,
      Int16Array,
      Uint16Array,
      Int32Array,
      Uint32Array,
    ].map((type) => type.of(1, 127)),
    ...[Float32Array, Float64Array].map((type) => type.of(-0, 1.5)),
    ...[BigInt64Array, BigUint64Array].map((type) => type.of(2n ** 62n)),
    new Uint8Array(0),
  ],
  'buffers and views': [Uint8Array.of(1, 2).buffer, new DataView(Uint8Array.of(3, 4).buffer)],
  'boxed primitives': [Object(1), Object('ab'), Object(false), Object(2n)],
  errors: [new Error(), new RangeError('far', { cause: { at: 1 } })],
  'a cycle': cycle(),
  'many shared objects': [manyShared, [...manyShared]],
};

const anyString = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({
    unit: fc.constantFrom('a', '\ud83d', '\ude00', '\ufeff', 'é'),
    maxLength: 70,
    size: 'max',
  }),
);

const tree = fc.anything({
  key: fc.oneof(anyString, fc.constantFrom('__proto__', 'constructor', 'valueOf', '0')),
  values: [
    anyString,
    fc.double(),
    fc.maxSafeInteger(),
    fc.integer({ min: -70_000, max: 70_000 }),
    fc.bigInt(),
    fc.date({ noInvalidDate: true }),
    fc.constantFrom(null, undefined, true, false, /a+/gy),
  ],
  maxDepth: 3,
  withBoxedValues: true,
  withMap: true,
  withSet: true,
  withNullPrototype: true,
  withTypedArray: true,
});

/** Trees, and graphs in which a tree is shared and the root holds itself. */
export const anyValue = fc.oneof(
  tree,
  tree.map((shared) => {
    const root = { shared, again: new Map([[1, shared]]), list: [] };
    root.list.push(root, shared);
    return root;
  }),
);
