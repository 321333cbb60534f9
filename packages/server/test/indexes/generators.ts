// Dirty records, the indexes on them, and filters and comparators as source text.
import { closure } from '@sojourn/client';

const STRINGS = [
  '',
  'a',
  'ab',
  'Ab',
  'b',
  'cat',
  '10',
  '5',
  ' 7 ',
  'é',
  '\uffff',
  '😀',
  '\ud83d',
  'a\0',
  'a\x01',
];
const NUMBERS = [0, -0, 1, 2, 3, 5, 5.5, 10, -1, -7, 2 ** 53, Infinity, -Infinity];
const ODD = [
  ...[
    null,
    undefined,
    true,
    false,
    Number.NaN,
    5n,
    -3n,
    2n ** 53n + 1n,
    new Date(5),
    new Date(Number.NaN),
  ],
  ...[
    [],
    [5],
    ['a'],
    [1, 2],
    {},
    { valueOf: 1, toString: 1 },
    [{ toString: null }],
    new Set(['a']),
  ],
  ...[new Map(), Object(5), new Uint8Array([5]), 'x'.repeat(3000), `${'x'.repeat(3000)}y`],
];
export const KEYS = [
  ...Array.from({ length: 60 }, (_, n) => `${'abc'[n % 3]}/${n}`),
  ...['', 'a', 'a\0', 'é', '\uffff', '\ue000', '😀', 'a/😀', 'a/\uffff'],
];

export const INDEXES = [
  ['n', '(u) => u.n'],
  ['s', '({ s }) => s'],
  ['lower', '(u) => u.name.toLowerCase()'],
  ['city', '(u) => u.address.city'],
  ['zip', '(u) => u.address?.zip'],
  ['at', 'function (row) { return row.at; }'],
  ['pair', '(u) => [u.g, u.m]'],
  ['triple', '(u) => [u.on, u.g, u.t]'],
  ['tags', '(u) => u.tags', { multi: true }],
  ['skus', '(u) => u.items.map((item) => item.sku)', { multi: true }],
  ['digits', '(u) => u.phone.replace(/\\D/g, "")'],
  ['id', '(u) => u?.id', { unique: true }],
];

export const functionOf = (source, captures = {}) =>
  new Function(...Object.keys(captures), `'use strict'; return ${source}`)(
    ...Object.values(captures),
  );

export function generators(random) {
  const pick = (items) => items[random(items.length)];
  const anything = () => pick(pick([STRINGS, NUMBERS, ODD]));
  let nextId = 0;

  /** `dirt` is the chance, in 1,000, that a field is not what it should be. */
  const record = (dirt) => {
    const field = (clean) => (random(1000) < dirt ? anything() : clean);
    if (random(4000) < dirt) return pick([null, 5, 'text', [1], closure(() => 1)]);
    const fields = {
      id: nextId++,
      n: field(pick(NUMBERS)),
      s: field(pick(STRINGS)),
      name: field(pick(STRINGS)),
      address: field({ city: field(pick(STRINGS)), zip: field(random(4)) }),
      at: field(new Date(random(12))),
      g: field(random(3)),
      m: field(random(12)),
      t: field(pick(STRINGS)),
      on: field(random(2) === 0),
      tags: field(Array.from({ length: random(4) }, () => field(pick(STRINGS)))),
      items: field(Array.from({ length: random(3) }, () => field({ sku: field(random(5)) }))),
      phone: field(`+${random(3)} ${random(3)}`),
      other: field(random(4)),
    };
    return Object.fromEntries(Object.entries(fields).filter(() => random(1000) >= dirt));
  };

  const subjects = {
    'u.n': () => pick(NUMBERS),
    'u.s': () => pick(STRINGS),
    'u["s"]': () => pick(STRINGS),
    'u.name.toLowerCase()': () => pick(STRINGS),
    'u.name?.toLowerCase()': () => pick(STRINGS),
    'u.address.city': () => pick(STRINGS),
    'u.address?.city': () => pick(STRINGS),
    'u.address.zip': () => random(4),
    'u.address?.zip': () => random(4),
    '(u.address?.city).length': () => random(3),
    'u.at': () => new Date(random(12)),
    'u.g': () => random(3),
    'u.m': () => random(12),
    'u.t': () => pick(STRINGS),
    'u.on': () => random(2) === 0,
    'u.id': () => random(nextId + 1),
    'u.other': () => random(4),
    'u.phone.replace(/\\D/g, "")': () => `${random(3)}${random(3)}`,
    key: () => pick([...KEYS, 'a/', 'b', 'a/\ud83d']),
  };

  const filter = () => {
    const captures = {};
    const capture = (value) => {
      const name = `c${Object.keys(captures).length}`;
      const isBoxed = random(8) === 0;
      captures[name] = isBoxed ? { value } : value;
      return isBoxed ? `${name}.value` : name;
    };
    const compare = (subject = pick(Object.keys(subjects)), operator = undefined) => {
      const value = () => (random(5) === 0 ? anything() : subjects[subject]());
      const relation = () =>
        operator ?? pick(['===', '===', '===', '<', '<=', '>', '>=', '!==', '==']);
      const form = operator ? random(2) : random(12);
      if (form === 0) return `${capture(value())} ${relation()} ${subject}`;
      if (form === 2)
        return `${subject}${pick(['.', '?.'])}startsWith(${capture(random(9) ? pick(STRINGS) : value())})`;
      if (form === 3) return `${capture([value(), value()])}.includes(${subject})`;
      if (form === 4) return `${capture(new Set([value(), value()]))}.has(${subject})`;
      if (form === 5)
        return pick([subject, `!${subject}`, `${subject} == null`, `${subject} != null`]);
      return `${subject} ${relation()} ${capture(value())}`;
    };
    const test = () => {
      const form = random(16);
      const tag = () => capture(random(6) ? pick(STRINGS) : anything());
      if (form === 0)
        return `${pick(['u.tags.', 'u.tags?.', '(u.tags ?? []).', 'u.tags && u.tags.'])}includes(${tag()})`;
      if (form === 1) return `u.items.map((each) => each.sku).includes(${capture(random(5))})`;
      if (form === 2) return `${compare('u.g', '===')} && ${compare('u.m')}`;
      if (form === 3)
        return `${compare('u.t')} && ${compare('u.on', '===')} && ${compare('u.g', '===')}`;
      if (form === 4)
        return pick([
          'u.address',
          'typeof u.s === "string"',
          'Array.isArray(u.tags)',
          '/a/.test(u.s)',
          'u.n + 1 > 2',
        ]);
      return compare();
    };
    const condition = (depth) => {
      const form = depth === 0 ? 9 : random(10);
      const part = () => `(${condition(depth - 1)})`;
      if (form < 3) return `${part()} && ${part()}`;
      if (form < 5) return `${part()} || ${part()}`;
      if (form === 5)
        return pick([
          () => `!${part()}`,
          () => `${part()} ? ${part()} : ${part()}`,
          () => `(!${capture(random(2))} || ${part()})`,
        ])();
      return test();
    };
    const body = condition(random(3));
    const forms = [
      () => `(u, key) => ${body}`,
      () => `(u, key) => ${body}`,
      () => `function (row, key) { const u = row; return ${body}; }`,
      () => `(u, key) => { if (${test()}) return ${pick(['false', 'true'])}; return ${body}; }`,
      () => `(u, key) => { const { address: { city } } = u; return ${body}; }`,
      () =>
        `({ n, s, name, address, at, g, m, t, on, tags, items, phone, id, other = 1 }, key) => ${body.replace(/\bu\./g, '').replaceAll('u["s"]', 's')}`,
    ];
    return { source: pick(forms)(), captures };
  };

  const comparator = (field = pick(['n', 'n', 's', 'at', 'm', 't', 'id', 'address.zip'])) => {
    const [x, y] = random(2) ? ['a', 'b'] : ['b', 'a'];
    const [first, second] = [`${x}.${field}`, `${y}.${field}`];
    return `(a, b) => ${pick([
      `${first} - ${second}`,
      `${first} - ${second}`,
      `-1 * (${first} - ${second})`,
      `${first} < ${second} ? -1 : ${first} > ${second} ? 1 : 0`,
      `${first} === ${second} ? 0 : ${first} > ${second} ? 1 : -1`,
      `(${first} > ${second}) - (${first} < ${second})`,
      `${first} < ${second} ? -1 : 1`,
      `${first} > ${second} ? 1 : -1`,
      `${first} - ${second} || a.other - b.other`,
    ])}`;
  };

  return { pick, record, filter, comparator };
}
