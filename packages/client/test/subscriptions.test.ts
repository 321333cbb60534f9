import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  entries,
  pipeline,
  plainPairs,
  plainResult,
  queryOf,
  resultOf,
  subscribable,
  write,
  writes,
} from './support/pipelines.js';
import { ownServer, sharedServer } from './support/server.js';
import { eventually, failure, until } from './support/until.js';

const site = sharedServer();
const brief = ({ type, key, value, previous }) => [type, key, value, previous];

async function record(query, options) {
  const changes = [];
  const subscription = await query.subscribe((change) => changes.push(change), options);
  return { changes, subscription };
}

/** The view that `changes` add up to. Each must begin where the last one of its key ended. */
function replay(changes) {
  const view = new Map();
  for (const { type, key, value, previous } of changes) {
    expect([type === 'enter', previous]).toEqual([!view.has(key), view.get(key)]);
    if (type === 'leave') view.delete(key);
    else view.set(key, value);
  }
  return view;
}

describe('a subscription', () => {
  test('gives the snapshot, then a projected change for each write that matters', async () => {
    const map = site.map();
    await map.setMany(Object.entries({ a: { n: 20 }, b: { n: 1 } }));
    const tens = map
      .query()
      .filter((row) => row.n > 10)
      .map((row) => Math.floor(row.n / 10));
    const { changes } = await record(tens);
    const { changes: later } = await record(tens, { initial: false });
    expect([changes.map(brief), later]).toEqual([[['enter', 'a', 2, undefined]], []]);
    await Promise.all([2, 30, 31, 5].map((n) => map.set('b', { n })));
    await map.clear();
    await until(() => changes.length >= 5 && later.length >= 4);
    expect(later.map(brief)).toEqual([
      ['enter', 'b', 3, undefined],
      ['update', 'b', 3, 3],
      ['leave', 'b', undefined, 3],
      ['leave', 'a', undefined, 2],
    ]);
    expect(changes.slice(1)).toEqual(later);
  });

  test('has no gap and no repeat after its snapshot, while writes pour in', async () => {
    const map = site.map();
    const writer = (await site.connect()).map(map.name);
    const recordings = [];
    for (let round = 0; round < 10; round++) {
      const keys = Array.from({ length: 100 }, (_, n) => `${n % 20}`);
      const writing = keys.map((key) => writer.updateKey(key, (n) => n + 1, { initial: 0 }));
      recordings.push(record(map.query()));
      await Promise.all(writing);
    }
    for (const { changes } of await Promise.all(recordings)) {
      await until(() => changes.filter(({ value }) => value === 50).length >= 20);
      expect([...replay(changes).values()]).toEqual(Array(20).fill(50));
      expect(changes.filter((c) => c.type === 'update' && c.value !== c.previous + 1)).toEqual([]);
    }
  });

  test('resumes from every cursor, within a snapshot or a transaction too', async () => {
    const map = site.map();
    await map.setMany(Object.entries({ a: 1, b: 2, c: 3 }));
    const { changes, subscription } = await record(map.query());
    const ready = subscription.cursor;
    await map.update((all) => {
      for (const key of ['c', 'a', 'd']) all.set(key, 9);
    });
    await map.delete('b');
    await until(() => changes.length === 7);

    const elsewhere = (await site.connect()).map(map.name).query();
    for (const [done, after] of [...changes.map((c, at) => [at + 1, c.cursor]), [3, ready]]) {
      const resumed = await record(elsewhere, { after });
      expect(resumed.changes.map(brief)).toEqual(changes.slice(done).map(brief));
    }
    expect((await failure(record(elsewhere, { after: 'nonsense' }))).code).toBe('INVALID_ARGUMENT');
  });

  test('outlives its closed twin, and a neighbour whose filter throws', async () => {
    const map = site.map();
    const all = () => map.query().filter((row) => row !== 0);
    const [closed, kept] = [await record(all()), await record(all())];
    const errors = [];
    await record(
      map.query().filter((row) => row.n),
      { onError: (error) => errors.push(error) },
    );
    await closed.subscription.close();
    await map.set('k', null);
    await until(() => errors.length > 0 && kept.changes.length > 0);
    expect(errors).toMatchObject([{ code: 'VISITOR_THREW', cause: { name: 'TypeError' } }]);
    expect([closed.changes, await map.get('k')]).toEqual([[], null]);
  });

  test('that stalls holds up no writer, and misses nothing', async () => {
    const map = site.map();
    const feed = map.query().changes({ initial: false });
    for (let round = 0; round < 8; round++) {
      const numbers = Array.from({ length: 50 }, (_, n) => round * 50 + n);
      await Promise.all(numbers.map((n) => map.set(`${n % 7}`, { n, padding: 'x'.repeat(8000) })));
    }
    const seen = [];
    for await (const { value, cursor } of feed) {
      expect(feed.cursor).toBe(cursor);
      if (seen.push(value.n) === 400) break;
    }
    expect(seen).toEqual([...Array(400).keys()]);
  });

  test('as an iterable can be ended while it waits', async () => {
    const feed = site.map().query().changes();
    const waiting = feed.next();
    await feed.return();
    expect((await waiting).done).toBe(true);
  });

  test('refuses stages that look across keys, the clock and chance', async () => {
    const map = site.map();
    await map.set('k', 1);
    const cut = await failure(map.query().limit(1).changes().next());
    expect([cut.code, cut.message]).toEqual(['INVALID_ARGUMENT', expect.stringContaining('watch')]);
    const timed = map.query().filter(() => Date.now() > 0);
    expect(await timed.count()).toBe(1);
    expect((await failure(record(timed))).message).toMatch(/Date\.now|clock/);
    const watching = map
      .query()
      .sum(() => Math.random())
      .watch(() => {});
    expect((await failure(watching)).message).toMatch(/random/);
  });

  test('past the retention is reset, or ends with CURSOR_EXPIRED', async () => {
    const { db } = await ownServer({ limits: { logMs: 1 } });
    const map = db.map('m');
    await map.set('old', 1);
    const after = (await record(map.query())).subscription.cursor;
    await map.set('new', 2);
    await map.delete('old');
    const expired = await until(() =>
      record(map.query(), { after }).then(
        ({ subscription }) => subscription.close(),
        (error) => error,
      ),
    );
    expect(expired.code).toBe('CURSOR_EXPIRED');

    const seen = [];
    const onReset = () => seen.push('reset');
    await map.subscribe(({ type, key }) => seen.push(`${type} ${key}`), { after, onReset });
    expect(seen).toEqual(['reset', 'enter new']);
  });
});

describe('after random writes', () => {
  const rounds = fc.array(writes, { minLength: 5, maxLength: 5 });
  const several = (plan) => fc.array(plan, { minLength: 6, maxLength: 6 });

  test('a replayed subscription equals the query', async () => {
    const property = fc.asyncProperty(
      entries,
      several(subscribable),
      rounds,
      async (initial, plans, rounds) => {
        const [map, data] = [site.map(), new Map(initial)];
        await map.setMany(data);
        const recordings = await Promise.all(plans.map((plan) => record(queryOf(map, plan))));
        for (const batch of rounds) await write(map, data, batch);
        for (const [at, { changes, subscription }] of recordings.entries()) {
          const isFlat = plans[at].stages.some(([name]) => name === 'flatMap');
          const expected = new Map();
          for (const [key, element] of plainPairs(data, plans[at])) {
            expected.set(key, isFlat ? [...(expected.get(key) ?? []), element] : element);
          }
          await eventually(() => expect(replay(changes)).toEqual(expected));
          await subscription.close();
        }
      },
    );
    await fc.assert(property, { seed: 5, numRuns: 8, endOnFailure: true });
  });

  test('a watched result equals a fresh query', async () => {
    const property = fc.asyncProperty(
      entries,
      several(pipeline),
      rounds,
      async (initial, plans, rounds) => {
        const [map, data] = [site.map(), new Map(initial)];
        await map.setMany(data);
        const latest = plans.map(() => 'no result yet');
        const watches = await Promise.all(
          plans.map((plan, at) =>
            resultOf(map, plan).watch((result) => latest.splice(at, 1, result)),
          ),
        );
        for (const batch of rounds) {
          await write(map, data, batch);
          const fresh = await Promise.all(plans.map((plan) => resultOf(map, plan)));
          expect(fresh).toEqual(plans.map((plan) => plainResult(data, plan)));
          await eventually(() => expect(latest).toEqual(fresh));
        }
        for (const watch of watches) await watch.close();
      },
    );
    await fc.assert(property, { seed: 6, numRuns: 10, endOnFailure: true });
  });
});
