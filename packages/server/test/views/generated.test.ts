// Generated views between random writes of every kind, against a model.
import { connect } from '@sojourn/client';
import { expect, test } from 'vitest';
import { owned, seeded, until } from '../support/scene.js';
import { durableStore, metric, startServer } from '../support/servers.js';
import { evaluate, follow, INDEXES, KEYS, MAPS, randomSteps, randomValue } from './model.js';

const SEEDS = Number(process.env.SOJOURN_TEST_SEEDS ?? 2);
const FIRST_SEED = Number(process.env.SOJOURN_TEST_SEED ?? 1);
const [VIEWS, STEPS] = [16, 120];

/** Each makes one call, and gives it with the writes of each of its commits. */
function writers(db, state, random) {
  const pick = (items) => items[random(items.length)];
  const [name, key, value] = [pick(MAPS), pick(KEYS), randomValue(random)];
  const [map, entries] = [db.map(name), state[name]];
  const put = (at, after) => ({ map: name, key: at, after });
  const ifThere = (...writes) => (entries.has(key) ? writes : []);
  const matching = [...entries].filter(([, { n }]) => n === value.n);
  const where = () =>
    map
      .with({ n: value.n })
      .query()
      .filter((v) => v.n === n);
  const transact = () => {
    const writes = MAPS.map((each) => ({
      map: each,
      key: pick(KEYS),
      after: random(4) === 0 ? undefined : randomValue(random),
    }));
    const call = db.with({ writes }).update({ a: db.map('a'), b: db.map('b') }, (maps) => {
      for (const { map, key, after } of writes)
        if (after) maps[map].set(key, after);
        else maps[map].delete(key);
    });
    return [call, writes];
  };
  const expired = async (call) => {
    await call;
    await until(async () => expect(await map.has(key)).toBe(false));
  };
  return [
    () => [map.set(key, value), [put(key, value)]],
    () => [map.set(key, value), [put(key, value)]],
    () => [map.setIfAbsent(key, value), entries.has(key) ? [] : [put(key, value)]],
    () => [map.delete(key), [put(key, undefined)]],
    () => [
      map.updateKey(key, (v) => void v.noise++, { initial: value }),
      [put(key, { ...(entries.get(key) ?? value), noise: (entries.get(key) ?? value).noise + 1 })],
    ],
    () => [map.expire(key, 3_600_000), ifThere(put(key, entries.get(key)))],
    () => {
      const many = KEYS.filter(() => random(3) === 0).map((each) => [each, randomValue(random)]);
      return [map.setMany(many), many.map(([at, after]) => put(at, after))];
    },
    () => [
      where().updateEach((v) => ({ ...v, n: 5 - v.n })),
      matching.map(([at, v]) => put(at, { ...v, n: 5 - v.n })),
    ],
    () => [where().deleteEach(), matching.map(([at]) => put(at, undefined))],
    () => (random(3) > 0 ? transact() : [map.clear(), KEYS.map((at) => put(at, undefined))]),
    () => [expired(map.set(key, value, { ttlMs: 5 })), [put(key, value)], [put(key, undefined)]],
    transact,
    () => {
      const burst = Array.from({ length: 6 }, transact);
      return [Promise.all(burst.map(([call]) => call)), ...burst.map(([, writes]) => writes)];
    },
  ];
}

function viewOf(db, steps, isSandboxed) {
  const [scoped, maps] = [db.with({ follow, steps }), { a: db.map('a'), b: db.map('b') }];
  return isSandboxed
    ? scoped.view(maps, (each) => /^/.test('') && follow(steps, each))
    : scoped.view(maps, (each) => follow(steps, each));
}

test.each(Array.from({ length: SEEDS }, (_, n) => FIRST_SEED + n))(
  'views show only results of commits, catch up, and run only for what they read (seed %i)',
  async (seed) => {
    const random = seeded(seed);
    const store = durableStore();
    await owned({ close: store.remove });
    const options = { ...store.options, colocate: [''] };
    const server = await owned(startServer(options));
    // On Redis the writes go through another server.
    const other = store.options.redisPrefix ? await owned(startServer(options)) : server;
    const [reader, writer] = [await owned(connect(server.url)), await owned(connect(other.url))];
    for (const map of MAPS)
      for (const [name, { keyOf, multi }] of Object.entries(INDEXES))
        await writer.map(map).createIndex(name, keyOf, { multi });

    const state = { a: new Map(), b: new Map() };
    const distinct = new Map();
    while (distinct.size < VIEWS) {
      const steps = randomSteps(random);
      distinct.set(JSON.stringify(steps), steps);
    }
    const views = [];
    for (const steps of distinct.values()) {
      const view = {
        steps,
        isSandboxed: views.length % 4 === 3,
        shown: [],
        ...evaluate(steps, state),
      };
      await viewOf(reader, steps, view.isSandboxed).watch((result) => view.shown.push(result));
      views.push(view);
    }
    await reader.caughtUp();
    let [spared, caused] = [0, 0];

    for (let step = 0; step < STEPS; step++) {
      const runsBefore = await metric(server.url, 'view_runs_total');
      const kinds = writers(writer, state, random);
      const [call, ...commits] = kinds[random(kinds.length)]();
      const histories = views.map(({ result }) => [result]);
      let overlapped = 0;
      for (const commit of commits) {
        const writes = commit
          .map((write) => ({ ...write, before: state[write.map].get(write.key) }))
          .filter(({ before, after }) => before || after);
        for (const { map, key, after } of writes)
          if (after) state[map].set(key, after);
          else state[map].delete(key);
        for (const [at, view] of views.entries()) {
          overlapped += Number(writes.some(view.overlaps));
          histories[at].push(Object.assign(view, evaluate(view.steps, state)).result);
        }
      }
      await call;
      await reader.caughtUp();

      for (const [at, { steps, shown, result }] of views.entries()) {
        const what = `step ${step}: ${JSON.stringify(steps)}`;
        expect(shown.at(-1), what).toEqual(result);
        for (const each of shown) expect(histories[at], what).toContainEqual(each);
        shown.splice(0, shown.length - 1);
      }
      const runs = (await metric(server.url, 'view_runs_total')) - runsBefore;
      if (commits.length === 1) expect(runs, `step ${step}`).toBe(overlapped);
      if (commits.length === 1) [spared, caused] = [spared + VIEWS - runs, caused + runs];
      const { steps, isSandboxed, result } = views[step % VIEWS];
      expect(await viewOf(reader, steps, isSandboxed)).toEqual(result);
    }

    expect(Math.min(spared, caused)).toBeGreaterThan(STEPS);
    const [interpreted, sandboxed] = await Promise.all(
      ['interpreter', 'sandbox'].map((path) => metric(server.url, 'visitor_runs_total', path)),
    );
    expect(interpreted).toBeGreaterThan(sandboxed);
  },
);
