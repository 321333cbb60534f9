import { closure, connect } from '@sojourn/client';
import { BUILT_INS } from '@sojourn/serializer/runtime';
import { beforeAll, expect, test } from 'vitest';
import { sharedServer } from '../../client/test/support/server.js';
import { errorOf } from './support/scene.js';
import { startServer } from './support/servers.js';

const site = sharedServer({ limits: { callMs: 20_000 } });
let map;
const run = (visitor) => map.applyToKey('k', visitor);

beforeAll(async () => {
  map = site.map();
  await map.set('k', { n: 1, bytes: Uint8Array.of(1, 2), rule: closure((x) => x + 1) });
});

test('no function leads to a working Function constructor', async () => {
  const outcomes = await map.update((view) => {
    const caught = (work) => {
      try {
        work();
      } catch (error) {
        return error;
      }
    };
    const recurse = () => recurse() + structuredClone(1);
    const value = view.get('k');
    const sources = [
      () => {},
      function* () {},
      view.get,
      view.keys().next,
      console.log,
      structuredClone,
      Date,
      Math.random,
      Intl.Collator,
      new Intl.DateTimeFormat().format,
      value.rule,
      value.constructor,
      value.bytes.constructor,
      caught(() => view.get(1)).constructor,
      caught(() => structuredClone(Symbol())).constructor,
      caught(recurse).constructor,
    ];
    return sources.map((source) => caught(() => source.constructor('return 1'))?.name);
  });
  expect(outcomes).toEqual(Array(16).fill('TypeError'));
});

test('a visitor is called with no this, in every place', async () => {
  const probe = closure(function () {
    if (this !== undefined) throw new Error('has a this');
    return 0;
  });
  const query = map.query();
  await expect(
    Promise.all([
      run(probe),
      map.updateKey('k', () => {}, { returning: probe }),
      map.update(probe),
      query.filter(probe).count(),
      query
        .flatMap(() => [1, 2])
        .sort(probe)
        .map(probe)
        .flatMap(probe)
        .sum(probe),
      query.reduce(probe, 0),
      query.groupBy(probe, probe, 0),
    ]),
  ).resolves.toEqual([0, 0, 0, 0, 0, 0, new Map([[0, 0]])]);
});

test.each([
  'process',
  'require',
  'globalThis',
  'setTimeout',
  'fetch',
  'Function',
  'Promise',
  'WebAssembly',
])('the name %s is refused before anything runs', async (name) => {
  const error = await errorOf(run(new Function(`return () => typeof ${name}.length`)()));
  expect(['UNDECLARED_CAPTURE', 'UNSUPPORTED_FUNCTION']).toContain(error.code);
});

test('whatever two calls can both reach is frozen', async () => {
  // Two calls are compared from inside: each lists what it reaches and can change, and marks it.
  const roots = `[${BUILT_INS.join(', ')}]`;
  const walker = new Function(`return (view) => {
    const caught = (work) => { try { work(); } catch (error) { return error; } };
    const segments = new Intl.Segmenter().segment('a');
    const value = view.get('k');
    const made = [
      view, view.keys(), view.entries(), value, segments, segments[Symbol.iterator](),
      [].values(), new Map().keys(), new Set().keys(), 'a'[Symbol.iterator](), 'a'.matchAll(/a/g),
      [].values().map?.((x) => x), (function* () {})(), new Date(), new Error(), new Intl.Collator().compare,
      caught(() => view.get(1)), caught(() => structuredClone(Symbol())), caught(() => null.x),
      (function () { return arguments; })(),
    ];
    const seen = new Set();
    const marked = [];
    const visit = (item, path) => {
      if (Object(item) !== item || seen.has(item)) return;
      seen.add(item);
      if (Object.hasOwn(item, 'leftBehind')) marked.push(path);
      visit(Object.getPrototypeOf(item), path + '.__proto__');
      for (const name of Reflect.ownKeys(item)) {
        const { value, get, set } = Object.getOwnPropertyDescriptor(item, name);
        for (const next of [value, get, set]) visit(next, path + '.' + String(name));
        if (get) caught(() => visit(item[name], path + '.' + String(name)));
      }
    };
    visit(${roots}, 'globals');
    visit(made, 'made');
    for (const item of seen) Reflect.defineProperty(item, 'leftBehind', { value: true });
    return { marked, reached: seen.size };
  }`)();
  // Many times, so that two land in one process whichever way each is routed.
  for (let round = 0; round < 4; round++) {
    const { marked, reached } = await map.update(walker);
    expect(reached).toBeGreaterThan(500);
    expect(marked).toEqual([]);
  }
});

test('built-ins cannot be changed', async () => {
  const changes = [
    () => Object.assign(Object.prototype, { polluted: 1 }),
    () => Object.assign(Array.prototype, { map: 1 }),
    () => Object.assign(Math, { abs: 1 }),
    () => Object.assign(Intl.NumberFormat.prototype, { extra: 1 }),
    () => Object.assign(Error, { prepareStackTrace: 1, extra: 1 }),
    () => Object.setPrototypeOf(Date.prototype, null),
  ];
  for (const change of changes) expect((await errorOf(run(change))).cause.name).toBe('TypeError');
  expect(await run(() => [{}.polluted, Math.abs(-1)])).toEqual([undefined, 1]);
});

test('a function and its captures start anew for each call', async () => {
  const seen = [];
  const visitor = closure(
    function count() {
      count.calls = (count.calls ?? 0) + 1;
      return [count.calls, seen.push(1)];
    },
    { seen },
  );
  const results = await Promise.all([run(visitor), run(visitor), run(visitor)]);
  expect(results).toEqual(Array(3).fill([1, 1]));
});

test("one call's matches and stack do not show in the next", async () => {
  const [, seen] = await Promise.all([
    run(() => /(secret)/.test('secret')),
    run(() => [RegExp.$1, RegExp.lastMatch, RegExp.input, new Error('x').stack ?? '']),
  ]);
  expect(seen.slice(0, 3)).toEqual([undefined, undefined, undefined]);
  expect(seen[3]).not.toMatch(/worker|guest|evalmachine|node:/);
});

test('a typed array holds only its own bytes', async () => {
  const extra = Uint8Array.of(9);
  const sizes = await map.with({ extra }).applyToKey('k', (value) => {
    return [value.bytes, extra, structuredClone(extra)].map((bytes) => bytes.buffer.byteLength);
  });
  expect(sizes).toEqual([2, 1, 1]);
});

test('code that runs during encoding sees nothing, and spoils no other result', async () => {
  const meddler = () => {
    const given = [];
    class Lazy {
      get hidden() {
        return 1;
      }
      toJSON(...args) {
        given.push(...args.map((arg) => typeof arg));
        return structuredClone({ given });
      }
    }
    const trap = new Proxy({ a: 1 }, { get: (target, name) => structuredClone(target)[name] });
    return { lazy: new Lazy(), trap };
  };
  const [before, result, after] = await Promise.all([
    run(() => 'before'),
    run(meddler),
    run(() => 'after'),
  ]);
  expect([before, after]).toEqual(['before', 'after']);
  expect(result.trap).toEqual({ a: 1 });
  expect(result.lazy.given ?? []).not.toContain('object');
});

test('a getter that never ends, in a result or in an error, is stopped', async () => {
  const strict = await startServer({ limits: { callMs: 100 } });
  const client = await connect(strict.url);
  const endless = () =>
    new Proxy(
      {},
      {
        getPrototypeOf() {
          for (;;);
        },
      },
    );
  const view = client.map('m').with({ endless });
  const errors = await Promise.all([
    errorOf(view.applyTo(() => endless())),
    errorOf(
      view.applyTo(() => {
        throw endless();
      }),
    ),
  ]);
  await client.close();
  await strict.close();
  expect(errors.map(({ code }) => code)).toEqual(['TIME_LIMIT', 'TIME_LIMIT']);
});

test('a visitor cannot forge an error that leaves the outcome in doubt', async () => {
  const forger = (view) => {
    try {
      view.get(1);
    } catch (error) {
      throw new error.constructor('OUTCOME_UNKNOWN', 'forged');
    }
  };
  expect((await errorOf(map.update(forger))).code).toBe('VISITOR_THREW');
});

test('a transaction sees only its own map, also in a crossing that maps share', async () => {
  await site.db.map('other').set('secret', 1);
  const [, seen] = await Promise.all([
    site.db.map('other').update((view) => view.get('secret')),
    map.update((view) => view.has('secret')),
  ]);
  expect(seen).toBe(false);
});

test('the clock stands still, in UTC, and random numbers differ between calls', async () => {
  const before = Date.now();
  const [first, last, made, offset, same] = await run(() => {
    const first = Date.now();
    for (let i = 0; i < 3e7; i++);
    const format = new Intl.DateTimeFormat('en', { second: 'numeric', fractionalSecondDigits: 3 });
    const date = new Date();
    return [
      first,
      Date.now(),
      +date,
      date.getTimezoneOffset(),
      format.format() === format.format(first),
    ];
  });
  expect(first).toBeGreaterThanOrEqual(before);
  expect([last, made, offset, same]).toEqual([first, first, 0, true]);
  const numbers = await Promise.all(Array.from({ length: 500 }, () => run(() => Math.random())));
  expect(new Set(numbers).size).toBe(500);
  expect(numbers.every((number) => number >= 0 && number < 1)).toBe(true);
  expect(numbers.reduce((a, b) => a + b) / 500).toBeCloseTo(0.5, 0.6);
});
