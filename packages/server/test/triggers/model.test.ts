// One client makes many calls without waiting, so rounds are full and their triggers are tried ahead. The
// outcome must be that of a model which runs one call and one trigger at a time.
import { closure } from '@sojourn/client';
import { expect, test } from 'vitest';
import { scene, seeded } from '../support/scene.js';
import { objectOf, sandboxed } from '../support/triggers.js';

const SEEDS = Number(process.env.SOJOURN_TEST_SEEDS ?? 4);
const FIRST_SEED = Number(process.env.SOJOURN_TEST_SEED ?? 1);
const MAPS = ['items', 'totals', 'log'];

/** By map and name: the maps that it gets, and the function. */
const TRIGGERS = {
  items: {
    a: [
      ['items', 'totals'],
      ({ before, after }, { items, totals }) => {
        for (const { group } of [before, after].filter(Boolean))
          totals.set(`group/${group}`, [...items.keys({ index: 'byGroup', equals: group })].length);
      },
    ],
    b: [
      ['items'],
      ({ key, before, after }, { items }) => {
        if (after) items.set(key, { ...after, version: (before?.version ?? 0) + 1 });
        else for (const child of items.keys({ prefix: `${key}/` })) items.delete(child);
      },
    ],
    c: [
      [],
      ({ after }) => {
        if (after?.n % 11 === 10) throw new RangeError('Unlucky.');
      },
    ],
    d: [
      ['totals', 'log'],
      ({ key, after }, { totals, log }) => {
        const count = (totals.get('count') ?? 0) + 1;
        totals.set('count', count);
        log.set(`${count}`, [key, after?.n ?? null]);
      },
    ],
  },
  log: {
    a: [
      ['totals'],
      ({ after: [key, n] }, { totals }) => {
        totals.set(`sum/${key}`, (totals.get(`sum/${key}`) ?? 0) + n);
        if (totals.get(`sum/${key}`) % 37 === 36) throw new RangeError('Unlucky sum.');
      },
    ],
  },
};

const isSame = (a, b) => JSON.stringify(a) === JSON.stringify(b);

/** Gives the state after the call, and its result. It throws what the call or a trigger throws. */
function runModel(before, triggers, call) {
  const state = structuredClone(before);
  const changed = new Map();
  let written = [];
  const viewOf = (name) => ({
    get: (key) => structuredClone(state[name][key]),
    set(key, value) {
      written.push([name, key, state[name][key]]);
      state[name][key] = value;
    },
    delete(key) {
      if (key in state[name]) written.push([name, key, state[name][key]]);
      return key in state[name] && delete state[name][key];
    },
    keys: ({ prefix = '', equals }) =>
      Object.keys(state[name])
        .filter(
          (key) =>
            key.startsWith(prefix) && (equals ?? state[name][key].group) === state[name][key].group,
        )
        .sort(),
  });
  const maps = Object.fromEntries(MAPS.map((name) => [name, viewOf(name)]));
  const queue = [];
  const enqueue = () => {
    for (const [map, key, earlier] of written) {
      const entry = changed.get(`${map} ${key}`) ?? { map, key, first: earlier, seen: {} };
      changed.set(`${map} ${key}`, entry);
      if (!queue.includes(entry)) queue.push(entry);
    }
    written = [];
  };
  const result = call(maps);
  for (enqueue(); queue.length > 0; ) {
    const { map, key, first, seen } = queue.shift();
    for (const [name, [, trigger]] of Object.entries(triggers[map] ?? {})) {
      const [before, after] = [name in seen ? seen[name] : first, state[map][key]];
      if (isSame(before, after)) continue;
      trigger(structuredClone({ key, before, after }), maps);
      seen[name] = state[map][key];
      enqueue();
    }
  }
  return [state, result];
}

/** As a call on the server, and as a function of the model's maps. */
function randomCall(random, keyCount) {
  const pick = (items) => items[random(items.length)];
  const anyKey = () => `${random(keyCount)}${pick(['', '', '/x', '/y'])}`;
  const [key, other, by] = [anyKey(), anyKey(), 1 + random(5)];
  const value = { n: random(40), group: random(3) };
  const raise = (item) => ({ ...item, n: item.n + by });
  const update = (items) => items.set(key, raise(items.get(key) ?? value)) ?? items.get(key);
  const copy = ({ items, totals }) => {
    const n = (items.get(other)?.version ?? 0) + (totals.get(`sum/${other}`) ?? 0);
    items.set(key, { ...value, n });
    return n;
  };
  const transaction = (fn) => [
    (db, { items, totals }) => db.with({ key, other, value, copy }).update({ items, totals }, fn),
    fn,
  ];
  const entries = [...new Set(Array.from({ length: 8 }, anyKey))].map((each, at) => [
    each,
    { ...value, n: at },
  ]);
  return pick([
    [(_, { items }) => items.set(key, value), ({ items }) => items.set(key, value)],
    [(_, { items }) => items.get(key), ({ items }) => items.get(key)],
    [(_, { items }) => items.delete(key), ({ items }) => items.delete(key)],
    [
      (_, { items }) => items.with({ by }).updateKey(key, raise, { initial: value }),
      ({ items }) => update(items),
    ],
    [
      (_, { items }) =>
        items
          .with({ by, raise })
          .updateKey(key, (item) => /./.test('x') && raise(item), { initial: value }),
      ({ items }) => update(items),
    ],
    [
      (_, { items }) => items.setMany(entries),
      ({ items }) => void entries.map(([each, item]) => items.set(each, item)),
    ],
    transaction(copy),
    transaction((maps) => /./.test('x') && copy(maps)),
  ]);
}

const seeds = Array.from({ length: SEEDS }, (_, n) => FIRST_SEED + n);

test.each(seeds)(
  'calls that are made together end as if made one by one (seed %i)',
  async (seed) => {
    const random = seeded(seed);
    const { db } = await scene({ colocate: [''] });
    const maps = Object.fromEntries(MAPS.map((name) => [name, db.map(name)]));
    await maps.items.createIndex('byGroup', (item) => item.group);
    let state = { items: {}, totals: {}, log: {} };
    let refusals = 0;
    for (let wave = 0; wave < 5; wave++) {
      const triggers = { items: {}, log: {} };
      for (const [map, own] of Object.entries(TRIGGERS)) {
        for (const [name, [names, trigger]] of Object.entries(own)) {
          const way = [closure, closure, sandboxed, sandboxed, undefined][random(5)];
          const named = Object.fromEntries(names.map((each) => [each, maps[each]]));
          await (way
            ? maps[map].setTrigger(name, named, way(trigger))
            : maps[map].dropTrigger(name));
          if (way) triggers[map][name] = own[name];
        }
      }
      const keyCount = [2, 10, 100][random(3)];
      const calls = Array.from({ length: 60 }, () => randomCall(random, keyCount));
      const answers = calls.map(([send]) => send(db, maps).catch(({ code }) => code));
      const expected = calls.map(([, call]) => {
        try {
          const [next, result] = runModel(state, triggers, call);
          state = next;
          return result;
        } catch {
          refusals++;
          return 'CONSTRAINT_VIOLATED';
        }
      });
      expect(await Promise.all(answers), `wave ${wave}`).toEqual(expected);
      for (const name of MAPS) expect(await objectOf(maps[name]), name).toEqual(state[name]);
    }
    expect(refusals).toBeGreaterThan(0);
  },
);
