// Each function here unfolds to a tree of 2^40 nodes or more, so an analysis that does not pay for
// what it walks never ends, on any machine.
import { runInThisContext } from 'node:vm';
import { closure } from '@sojourn/client';
import { expect, test } from 'vitest';
import { errorOf, seeded, until } from '../support/scene.js';
import { ruledScene } from '../support/users.js';

const SEEDS = Number(process.env.SOJOURN_TEST_SEEDS ?? 1);
const FIRST_SEED = Number(process.env.SOJOURN_TEST_SEED ?? 1);
const ENTRIES = [0, 1, 2, 3].map((n) => [`k${n}`, { n }]);

/** Each keeps a number a number, and uses it more than once. */
const STEPS = [
  (x) => `${x} + ${x}`,
  (x) => `${x} || ${x}`,
  (x) => `${x} && ${x}`,
  (x) => `${x} ?? ${x}`,
  (x) => `${x} ? ${x} : ${x}`,
  (x) => `${x} > 1 ? ${x} : 1 - ${x}`,
  (x) => `(${x}, ${x})`,
  (x) => `Math.max(${x}, ${x})`,
  (x) => `[${x}, ${x}][0]`,
  (x) => `[${x}].map((item) => item + ${x})[0]`,
  (x) => `\`\${${x}}\${${x}}\`.length`,
  (x) => `((same = ${x}) => same - ${x} + 1)()`,
];

/** Declarations that lead from `start` to the variable `name`. */
function chain(name, start, stepAt) {
  const lines = [`const ${name}0 = ${start};`];
  for (let at = 1; at <= 40; at++)
    lines.push(`const ${name}${at} = ${stepAt(at)(name + (at - 1))};`);
  return `${lines.join(' ')} const ${name} = ${name}40;`;
}

const ENDINGS = [
  "x.toFixed() === '1'",
  'x',
  'x === 1',
  '[1, 2].includes(x)',
  'v.n === 1 && x >= 0',
];

const seeds = Array.from({ length: SEEDS }, (_, n) => FIRST_SEED + n);

test.each(seeds)('functions with heavy sharing give their own results (seed %i)', async (seed) => {
  const random = seeded(seed);
  const mixed = () => {
    const steps = Array.from({ length: 41 }, () => STEPS[random(STEPS.length)]);
    return (at) => steps[at];
  };
  const shapes = [...STEPS.map((step) => () => step), ...Array.from({ length: 8 }, mixed)];
  const filters = shapes.map((shape) =>
    runInThisContext(`(v) => { ${chain('x', 'v.n', shape)} return ${ENDINGS[random(5)]}; }`),
  );
  const rules = Object.fromEntries(
    filters.map((filter, at) => [
      `ruled${at}`,
      { read: runInThisContext(`(v) => !!(${filter})(v)`) },
    ]),
  );
  const direct = runInThisContext(`(v) => { ${chain('x', 'v.n', shapes[0])} return x > 0; }`);
  const { admin, signIn } = await ruledScene({
    ...rules,
    direct: { read: direct },
    m: { read: () => true },
  });
  const db = await signIn('ada');
  const map = db.map('m');
  await admin.map('m').setMany(ENTRIES);
  await admin.map('m').createIndex('byN', (v) => v.n);
  const values = ENTRIES.map(([, value]) => value);

  for (const [at, shape] of shapes.entries()) {
    const filter = filters[at];
    const expected = values.filter(filter);
    expect(await map.query().filter(filter).toArray(), `${filter}`).toEqual(expected);
    await map.query().filter(filter).explain();
    const entered = [];
    const query = map.query().filter(filter);
    await query.subscribe(({ value }) => entered.push(value), { initial: true });
    await until(() => expect(entered).toEqual(expected));

    const compare = runInThisContext(
      `(a, b) => { ${chain('x', 'a.n', shape)} ${chain('y', 'b.n', shape)} return y - x; }`,
    );
    const sorted = await map.query().sort(compare).limit(3).toArray();
    expect(sorted, `${compare}`).toEqual(values.toSorted(compare).slice(0, 3));

    await admin.map(`ruled${at}`).setMany(ENTRIES);
    const keyOf = runInThisContext(`(v) => { ${chain('x', 'v.n', shape)} return x; }`);
    await admin.map(`ruled${at}`).createIndex('shared', keyOf);
    expect(await db.map(`ruled${at}`).query().toArray()).toEqual(expected);
  }
  await admin.map('direct').setMany(ENTRIES);
  expect(await db.map('direct').query().count()).toBe(3);
});

test('an index on helpers that each call the last one twice is built', async () => {
  const { admin } = await ruledScene({});
  let helper = closure((v) => v.n);
  for (let level = 0; level < 14; level++) {
    const inner = helper;
    helper = closure(
      (v) => (v.none ? inner(v) + inner(v) + inner(v) + inner(v) + inner(v) : inner(v)),
      () => ({ inner }),
    );
  }
  await admin.map('m').setMany(ENTRIES);
  await admin.map('m').createIndex('deep', helper);
  expect(await admin.map('m').query({ index: 'deep', equals: 2 }).toArray()).toEqual([{ n: 2 }]);
});

test('a bound that is an array of shared arrays is refused', async () => {
  const { admin, signIn } = await ruledScene({ m: { read: () => true } });
  await admin.map('m').createIndex('byN', (v) => v.n);
  let equals = [1];
  for (let level = 0; level < 7; level++) equals = Array(100).fill(equals);
  const query = (await signIn('ada')).map('m').query({ index: 'byN', equals });
  expect((await errorOf(query.toArray())).message).toContain('too large');
});

test('a stored value of shared arrays does not hold the server in distinct or group', async () => {
  const limits = { queryMs: 200, visitorMemoryBytes: 2 ** 26 };
  const { admin } = await ruledScene({}, { limits });
  let value = [1];
  for (let level = 0; level < 15; level++) value = Array(10).fill(value);
  await admin.map('m').set('k', value);
  const query = admin.map('m').query().limit(1);
  for (const result of [query.distinct().count(), query.groupBy((v) => v)])
    expect((await errorOf(result)).code).toMatch(/^(TIME|MEMORY)_LIMIT$/);
});
