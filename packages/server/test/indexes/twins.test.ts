// SOJOURN_INDEX_QUERIES sets the length of the run, and SOJOURN_INDEX_SEED its choices.
import { inspect } from 'node:util';
import { compareKeys } from '@sojourn/serializer/protocol';
import { expect, test } from 'vitest';
import { scene, seeded } from '../support/scene.js';
import { functionOf, generators, INDEXES, KEYS } from './generators.js';

const QUERIES = Number(process.env.SOJOURN_INDEX_QUERIES ?? 900);
const SEED = Number(process.env.SOJOURN_INDEX_SEED ?? 1);
const QUERIES_A_STATE = 30;

/** What plain JavaScript makes of the filters, stopping where a query would. */
function locally(entries, { prefix = '', reverse }, filters, limit) {
  const keys = [...entries.keys()].filter((key) => key.startsWith(prefix)).sort(compareKeys);
  const tests = filters.map(({ source, captures }) => functionOf(source, captures));
  const kept = [];
  for (const key of reverse ? keys.reverse() : keys) {
    try {
      if (tests.every((passes) => passes(entries.get(key), key))) kept.push(key);
    } catch {
      return { threwOn: key };
    }
    if (kept.length === limit) break;
  }
  return { keys: kept };
}

const outcomeOf = (result) =>
  result.then(
    (keys) => ({ keys }),
    ({ code, message }) => ({ code, message }),
  );

test('an index never changes the outcome of a query', {
  timeout: 60_000 + 40 * QUERIES,
}, async () => {
  const random = seeded(SEED);
  const { pick, record, filter, comparator } = generators(random);
  const { db } = await scene();
  const [indexed, twin] = [db.map('indexed'), db.map('twin')];
  const entries = new Map();
  const onBoth = (write) => Promise.all([indexed, twin].map(write));
  for (const [name, source, options] of INDEXES)
    await indexed.createIndex(name, functionOf(source), options);

  const write = async (dirt) => {
    const [key, other, value] = [pick(KEYS), pick(KEYS), record(dirt)];
    const form = random(5);
    if (form === 0) await onBoth((map) => map.delete(key));
    // An updater may not replace a record by another kind of value.
    else if (form === 1 || (form === 2 && value?.constructor !== Object))
      await onBoth((map) => map.set(key, value));
    else if (form === 2)
      await onBoth((map) => map.with({ value }).updateKey(key, () => value, { initial: 0 }));
    else if (form === 3) {
      const swap = (map) => {
        const [first, second] = [map.get(key), map.get(other)];
        if (first === undefined || second === undefined) return;
        map.set(key, second);
        map.set(other, first);
      };
      await onBoth((map) => map.with({ key, other }).update(swap));
    } else {
      const [name, source, options] = pick(INDEXES);
      await indexed.dropIndex(name);
      await indexed.createIndex(name, functionOf(source), options);
    }
  };

  const used = new Map();
  const counts = { errors: 0, sorted: 0 };
  let dirt = 0;
  for (let query = 0; query < QUERIES; query++) {
    if (query % QUERIES_A_STATE === 0) {
      dirt = pick([0, 0, 3, 20, 150]);
      const fresh = KEYS.map((key) => [key, record(dirt)]);
      if (random(2)) await onBoth((map) => map.clear());
      await onBoth((map) => map.setMany(fresh));
    }
    if (query % 5 === 0) {
      await write(dirt);
      entries.clear();
      for (const [key, value] of await twin.query().entries()) entries.set(key, value);
    }

    const range = {
      ...(random(8) === 0 && { prefix: pick(['a', 'b/', 'c/2']) }),
      reverse: random(4) === 0,
    };
    const isSorted = random(4) === 0;
    const filters = Array.from({ length: isSorted ? random(2) : 1 + (random(5) === 0) }, filter);
    let sort = isSorted && comparator();
    if (isSorted && random(3) === 0) {
      filters.unshift({ source: '(u) => u.g === g', captures: { g: random(3) } });
      sort = comparator('m');
    }
    const limit = isSorted || random(3) === 0 ? 1 + random(25) : undefined;
    const over = (map) => {
      let stages = map.query(range);
      for (const { source, captures } of filters)
        stages = stages.with(captures).filter(functionOf(source, captures));
      if (sort) stages = stages.sort(functionOf(sort));
      return limit === undefined ? stages : stages.limit(limit);
    };
    const keysOf = (map) =>
      outcomeOf(
        over(map)
          .map((_, key) => key)
          .toArray(),
      );
    const [found, scanned, plan] = await Promise.all([
      keysOf(indexed),
      keysOf(twin),
      over(indexed)
        .explain()
        .catch(() => undefined),
    ]);
    const description = () =>
      inspect({ query, range, filters, sort, limit, plan }, { depth: 5, maxStringLength: 400 });
    if (inspect(found, { maxArrayLength: null }) !== inspect(scanned, { maxArrayLength: null }))
      expect(found, description()).toEqual(scanned);
    if (!sort) {
      const local = locally(entries, range, filters, limit);
      const expected = local.keys
        ? local
        : { message: expect.stringContaining(`key ${JSON.stringify(local.threwOn)}:`) };
      expect(found, description()).toMatchObject(expected);
    }
    if (plan?.index) used.set(plan.index, (used.get(plan.index) ?? 0) + 1);
    counts.errors += 'code' in found;
    counts.sorted += Boolean(sort && plan?.index && plan.examined < entries.size / 3);
  }

  if (process.env.SOJOURN_INDEX_QUERIES) console.log(used, counts);
  expect([...used.keys()].sort()).toEqual(INDEXES.map(([name]) => name).sort());
  expect([...used.values()].reduce((a, b) => a + b)).toBeGreaterThan(0.3 * QUERIES);
  expect(counts.sorted).toBeGreaterThan(0.04 * QUERIES);
  expect(counts.errors).toBeGreaterThan(0.05 * QUERIES);
});
