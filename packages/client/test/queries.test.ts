import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  entries,
  pipeline,
  plainPairs,
  plainResult,
  queryOf,
  resultOf,
  write,
  writes,
} from './support/pipelines.js';
import { ownServer, sharedServer } from './support/server.js';
import { failure } from './support/until.js';

async function collect(iterable) {
  const all = [];
  for await (const item of iterable) all.push(item);
  return all;
}

describe.each([
  ['resident', {}],
  ['streamed', { residentBytes: 1 }],
])('%s', (_, limits) => {
  const site = sharedServer({ limits: { ...limits, valueBytes: 1 << 20 } });

  test('random pipelines equal plain array methods, between random writes', async () => {
    const steps = fc.array(fc.tuple(pipeline, writes), { minLength: 8, maxLength: 8 });
    const property = fc.asyncProperty(entries, steps, async (initial, steps) => {
      const [map, data] = [site.map(), new Map(initial)];
      await map.setMany(data);
      for (const [plan, batch] of steps) {
        expect(await resultOf(map, plan)).toEqual(plainResult(data, plan));
        const elements = plainPairs(data, plan).map(([, element]) => element);
        expect(await collect(queryOf(map, plan))).toEqual(elements);
        await write(map, data, batch);
      }
    });
    await fc.assert(property, { seed: 4, numRuns: 12, endOnFailure: true });
  });

  test('a stage that mutates its element changes no later query', async () => {
    const map = site.map();
    const stored = {
      tags: ['b', 'a'],
      seen: new Set([1]),
      at: new Date(0),
      bytes: Uint8Array.of(1),
    };
    await map.set('k', stored);
    const mutations = [
      (row) => row.tags.sort(),
      (row) => row.seen.add(2),
      (row) => row.at.setTime(5),
      (row) => row.bytes.fill(9),
      (row) => delete row.tags,
    ];
    for (const mutate of mutations) {
      await map.query().count();
      expect(await map.query().map(mutate).first()).toEqual(mutate(structuredClone(stored)));
      expect(await map.query().first()).toEqual(stored);
    }
  });

  test('limit and first stop before an element that would throw', async () => {
    const map = site.map();
    await map.setMany(Object.entries({ a: { n: 1 }, b: { n: 2 }, 'bad-key': null }));
    const numbers = map.query().map((row) => row.n);
    expect([await numbers.first(), await numbers.limit(2).toArray()]).toEqual([1, [1, 2]]);
    for (const running of [numbers.toArray(), collect(numbers)].map(failure)) {
      const error = await running;
      expect([error.code, error.cause.name]).toEqual(['VISITOR_THREW', 'TypeError']);
      expect(error.message).toMatch(/bad-key.*\.n/s);
      expect(error.stack).toContain('queries.test.ts');
    }
  });

  test('a sum is rounded once', async () => {
    const map = site.map();
    await map.setMany(Object.entries({ a: 1e20, b: 0.1, c: -1e20 }));
    expect(await map.query().sum((n) => n)).toBe(0.1);
  });

  test('a result too large to return streams, from one snapshot', async () => {
    const map = site.map();
    const keys = Array.from({ length: 4000 }, (_, n) => `${n}`.padStart(4, '0'));
    await map.setMany(keys.map((key) => [key, key.repeat(250)]));
    const error = await failure(map.query().toArray());
    expect(error.code).toBe('TOO_LARGE');
    expect(error.message).toContain('for await');

    const seen = [];
    for await (const text of map.query()) {
      if (seen.push(text.slice(0, 4)) > 1) continue;
      await Promise.all([map.delete('3999'), map.set('3998', 'changed')]);
      expect(await map.query().count()).toBe(3999);
    }
    expect(seen).toEqual(keys);
  });
});

test('streams that are left give their place back, and more code than fits is resent', async () => {
  const { db } = await ownServer({ limits: { subscriptions: 1, codeHandles: 2 } });
  const map = db.map('m');
  await map.setMany(Array.from({ length: 3000 }, (_, n) => [`${n}`, 'x'.repeat(1000)]));
  const projections = [(text) => text, (text) => [text], (text) => ({ text })];
  for (const project of [...projections, ...projections]) {
    for await (const element of map.query().map(project)) {
      expect(element).toEqual(project('x'.repeat(1000)));
      break;
    }
  }
  expect.assertions(6);
});
