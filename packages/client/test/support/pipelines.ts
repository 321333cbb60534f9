// Random queries, each with its meaning in plain array methods over [key, element] pairs.
import fc from 'fast-check';

const byBytes = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));
// The last two are in one order as UTF-16 and in the other as UTF-8.
const letter = fc.constantFrom('a', 'b', 'c', '\uFF5E', '😀');
const text = (minLength, maxLength) => fc.string({ unit: letter, minLength, maxLength });

export const key = text(1, 3);
// Quarters add up exactly, in any order.
export const row = fc.record(
  {
    n: fc.integer({ min: -20, max: 20 }).map((n) => n / 4),
    tags: fc.array(letter, { maxLength: 3 }),
  },
  { noNullPrototype: true },
);
export const entries = fc.array(fc.tuple(key, row), { maxLength: 60, size: 'max' });

const range = fc.oneof(
  fc.constant({}),
  fc.record({ prefix: text(0, 1), gte: key, lt: key, reverse: fc.boolean() }, { requiredKeys: [] }),
);

// Each stage keeps the shape of a row, so that any may follow any.
const keyedStages = (k) => [
  ['filter', (e) => e.n > k],
  ['filter', (e, key) => e.tags.includes('a') || key.length > 2],
  ['map', (e) => ({ n: e.n + k, tags: e.tags })],
  ['map', (e, key) => ({ n: key.length, tags: e.tags.slice(0, 1) })],
  ['map', (e) => ({ n: e.n, tags: e.tags.toSorted() })],
  ['flatMap', (e) => e.tags.map((tag) => ({ n: e.n, tags: [tag] }))],
];
const otherStages = (k) => [
  ['sort', (a, b) => a.n - b.n],
  ['sort', (a, b) => b.tags.length - a.tags.length],
  ['distinct'],
  ['skip', k],
  ['limit', k * 3],
];
const TERMINALS = [
  ['toArray'],
  ['first'],
  ['count'],
  ['sum', (e) => e.n],
  ['average', (e) => e.n],
  ['min', (e) => e.n],
  ['max', (e, key) => e.n + key.length],
  ['reduce', (all, e, key) => `${all}${key}${e.n}`, '>'],
  ['groupBy', (e) => e.tags[0]],
  ['groupBy', (e) => e.tags.length, (keys, _, key) => (keys.push(key) ? keys : []), []],
];

const pipelineOf = (stagesFor) =>
  fc.nat(3).chain((k) =>
    fc.record({
      k: fc.constant(k),
      range,
      stages: fc.array(fc.constantFrom(...stagesFor(k)), { maxLength: 4 }),
      terminal: fc.constantFrom(...TERMINALS),
    }),
  );

export const pipeline = pipelineOf((k) => [...keyedStages(k), ...otherStages(k)]);
export const subscribable = pipelineOf(keyedStages);

export function queryOf(map, { k, range, stages }) {
  const start = map.with({ k }).query(range);
  return stages.reduce((query, [name, ...rest]) => query[name](...rest), start);
}

export function resultOf(map, plan) {
  const [name, ...rest] = plan.terminal;
  return queryOf(map, plan)[name](...rest);
}

const PLAIN_STAGES = {
  filter: (pairs, f) => pairs.filter(([key, e]) => f(e, key)),
  map: (pairs, f) => pairs.map(([key, e]) => [key, f(e, key)]),
  flatMap: (pairs, f) => pairs.flatMap(([key, e]) => f(e, key).map((each) => [key, each])),
  sort: (pairs, f) => pairs.toSorted((a, b) => f(a[1], b[1])),
  distinct: (pairs) => {
    const texts = pairs.map(([, e]) => JSON.stringify(e));
    return pairs.filter((_, at) => texts.indexOf(texts[at]) === at);
  },
  skip: (pairs, n) => pairs.slice(n),
  limit: (pairs, n) => pairs.slice(0, n),
};

export function plainPairs(data, { range: { prefix = '', gte = '', lt, reverse }, stages }) {
  const pairs = [...data]
    .filter(([key]) => key.startsWith(prefix) && byBytes(key, gte) >= 0)
    .filter(([key]) => lt === undefined || byBytes(key, lt) < 0)
    .sort(([a], [b]) => (reverse ? byBytes(b, a) : byBytes(a, b)));
  return stages.reduce((all, [name, argument]) => PLAIN_STAGES[name](all, argument), pairs);
}

const numbers = (pairs, f) => pairs.map(([key, e]) => f(e, key));
const PLAIN_TERMINALS = {
  toArray: (pairs) => pairs.map(([, e]) => e),
  first: (pairs) => pairs[0]?.[1],
  count: (pairs) => pairs.length,
  sum: (pairs, f) => numbers(pairs, f).reduce((a, b) => a + b, 0),
  average: (pairs, f) => pairs[0] && PLAIN_TERMINALS.sum(pairs, f) / pairs.length,
  min: (pairs, f) => pairs[0] && Math.min(...numbers(pairs, f)),
  max: (pairs, f) => pairs[0] && Math.max(...numbers(pairs, f)),
  reduce: (pairs, f, initial) => pairs.reduce((all, [key, e]) => f(all, e, key), initial),
  groupBy: (pairs, groupOf, f = (all, e) => [...all, e], initial = []) => {
    const groups = new Map();
    for (const [key, e] of pairs) {
      const group = groupOf(e, key);
      groups.set(group, f(groups.get(group) ?? structuredClone(initial), e, key));
    }
    return groups;
  },
};

export function plainResult(data, plan) {
  const [name, ...rest] = plan.terminal;
  return PLAIN_TERMINALS[name](plainPairs(data, plan), ...rest);
}

/** A few writes, where a missing row is a delete. */
export const writes = fc.array(fc.tuple(text(1, 2), fc.option(row, { freq: 3 })), {
  minLength: 1,
  maxLength: 6,
});

/** Makes `batch` on the server, as one transaction or call by call, and on `data` too. */
export async function write(map, data, batch) {
  for (const [key, value] of batch) value ? data.set(key, value) : data.delete(key);
  if (batch.length % 2 === 1) {
    await Promise.all(batch.map(([key, value]) => (value ? map.set(key, value) : map.delete(key))));
  } else {
    await map.with({ batch }).update((all) => {
      for (const [key, value] of batch) value ? all.set(key, value) : all.delete(key);
    });
  }
}
