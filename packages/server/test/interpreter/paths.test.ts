// Which way a function goes, and that the interpreter is bounded and leaves the server alone.
import { closure, connect } from '@sojourn/client';
import { encodeValue } from '@sojourn/serializer/internal';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/base/limits.js';
import { analyze } from '../../src/code/analysis.js';
import { interpretCall } from '../../src/interpreter/calls.js';
import { guardsOf } from '../../src/live/guard.js';
import { Visitor } from '../../src/model/visitor.js';
import { Runner } from '../../src/runner/runner.js';
import { Ambient } from '../../src/semantics/ambient.js';
import { errorOf, owned, scene, seeded } from '../support/scene.js';
import { durableStore, metric, startServer } from '../support/servers.js';
import { valueMaker } from './values.js';

const evaluate = (source) => new Function(`return ${source}`)();

function interpretOnKey(visitor) {
  const source = { entry: () => ({ value: Uint8Array.of(2, 1), expiresAt: 0 }) };
  const call = { kind: 'applyToKey', map: 'm', key: 'k', visitor };
  const runner = new Runner({ limits: DEFAULT_LIMITS, sandbox: {} });
  return runner.interpret(new Ambient(1, 1, 1000), () => interpretCall(call, [source]));
}

/** The runs by `path` and `reason` that `work` causes. */
async function runsOf(server, work) {
  const labels = ['interpreter', 'disabled', 'code', 'order', 'budget', 'value', 'operation'];
  const read = () =>
    Promise.all(labels.map((label) => metric(server.url, 'visitor_runs_total', `"${label}"`)));
  const before = await read();
  await work();
  const counts = (await read()).map((count, at) => [labels[at], count - before[at]]);
  return Object.fromEntries(counts.filter(([, count]) => count > 0));
}

test('the metric tells where each function ran, and why', async () => {
  const { server, map } = await scene();
  await map.setMany([
    ['plain', { n: 1, text: 'a' }],
    ['typed', { list: Float64Array.of(1) }],
    ['large', Array.from({ length: 50_000 }, (_, n) => n)],
  ]);
  const runs = (key, visitor) => runsOf(server, () => map.applyToKey(key, visitor));
  expect(await runs('plain', (row) => row.n + 1)).toEqual({ interpreter: 1 });
  expect(await runs('plain', (row) => /a/.test(row.text))).toEqual({ code: 1 });
  expect(await runs('typed', (row) => row.list[0])).toEqual({ value: 1 });
  expect(await runs('large', (list) => list.length)).toEqual({ budget: 1 });
  expect(await runs('plain', (row) => `${row}`)).toEqual({ operation: 1 });
  const both = () =>
    Promise.all([
      map.updateKey('plain', (row) => ({ n: /a/.test(row.text) })),
      map.applyToKey('plain', (row) => row.n),
    ]);
  // New code is validated first, which could put the two into different rounds.
  await both();
  expect(await runsOf(server, both)).toEqual({ code: 1, order: 1 });

  const off = await scene({ interpreter: false });
  expect(await runsOf(off.server, () => off.map.update((m) => m.set('a', 1)))).toEqual({
    disabled: 1,
  });
});

test('a throw, a log line and a field of a large record need no sandbox', async () => {
  const { server, map } = await scene();
  await map.set('k', { n: 1, blob: 'x'.repeat(300_000) });
  const runs = await runsOf(server, async () => {
    const error = await errorOf(
      map.updateKey('k', (row) => {
        if (row.n < 5) throw new RangeError('Too few');
      }),
    );
    expect(error).toMatchObject({ code: 'VISITOR_THREW', cause: expect.any(RangeError) });
    expect(await map.updateKey('k', (row) => void row.n++, { returning: ({ n }) => n })).toBe(2);
  });
  expect(runs).toEqual({ interpreter: 2 });
  expect((await map.get('k')).blob).toHaveLength(300_000);
});

test('transactions are interpreted also when their keys must come from the store', async () => {
  const store = durableStore();
  const first = await startServer(store.options);
  const writer = await connect(first.url);
  await writer
    .map('links')
    .setMany(Array.from({ length: 5000 }, (_, n) => [`k${n}`, `k${(n * 31 + 7) % 5000}`]));
  await writer.map('few').setMany(Array.from({ length: 20 }, (_, n) => [`k${n}`, n]));
  await writer.close();
  await first.close();

  await owned({ close: store.remove });
  const { server, db } = await scene(store.options);
  const runs = await runsOf(server, async () => {
    expect(await db.map('links').applyTo((m) => m.get(m.get(m.get('k1'))))).toBe('k1742');
    expect(await db.map('few').applyTo((m) => [...m.values()].reduce((a, b) => a + b))).toBe(190);
  });
  expect(runs).toEqual({ interpreter: 2 });
});

test('calls keep their order when some of them need the sandbox', async () => {
  const { map } = await scene();
  await map.setMany([
    ['a', ''],
    ['b', ''],
  ]);
  const append = (key, n) => {
    const bound = map.with({ n, key });
    if (n % 7 === 0) return bound.updateKey(key, (text) => text.replace(/$/, `${n} `));
    if (n % 5 === 0) return bound.update((m) => m.set(key, `${m.get(key)}${n} `));
    if (n % 11 === 0) return bound.update((m) => m.set(key, m.get(key).replace(/$/, `${n} `)));
    return bound.updateKey(key, (text) => `${text}${n} `);
  };
  const numbers = Array.from({ length: 300 }, (_, n) => n + 1);
  await Promise.all(numbers.map((n) => append(n % 2 ? 'a' : 'b', n)));
  const wanted = (odd) =>
    numbers
      .filter((n) => n % 2 === odd)
      .map((n) => `${n} `)
      .join('');
  expect(await map.getMany(['a', 'b'])).toEqual([wanted(1), wanted(0)]);
});

test("no function can change anything of the server's own", async () => {
  // The server is in this process, so its built-ins are the test's.
  const { map } = await scene();
  const owners = [
    Object,
    Array,
    String,
    Number,
    Function,
    Date,
    Map,
    Set,
    Error,
    RangeError,
    Uint8Array,
  ];
  const shared = [
    globalThis,
    Math,
    JSON,
    console,
    ...owners,
    ...owners.map(({ prototype }) => prototype),
  ];
  const state = () =>
    shared.map((owner) =>
      Object.entries(Object.getOwnPropertyDescriptors(owner)).map(([name, { value }]) => [
        name,
        value,
      ]),
    );
  const before = state();

  const starts = [
    'v',
    'v.list',
    'v.text',
    'v.when',
    'v.map',
    'v.own',
    'new Error()',
    '(() => 1)',
    'Math.abs',
    'helper',
    'v.list.keys()',
    'm',
    '(1)',
  ];
  const steps = [
    '',
    '.__proto__',
    '.constructor',
    '.constructor.prototype',
    '[name]',
    '[[name]]',
    '.toString',
    '.outer',
    '.iterator',
  ];
  const attacks = [
    '#.polluted = 1',
    'Object.assign(#, { polluted: 1 })',
    'Object.assign(#, JSON.parse(\'{"__proto__":{"polluted":1}}\'))',
    '({ a: #.polluted } = { a: 1 })',
    'delete #.valueOf',
  ];
  const row = {
    list: [1],
    text: 'a',
    when: new Date(0),
    map: new Map(),
    own: JSON.parse('{"__proto__":{},"constructor":{}}'),
  };
  await map.set('k', row);
  const bound = map.with({ name: '__proto__', helper: evaluate('() => 1') });
  const sources = starts.flatMap((start) =>
    steps.flatMap((step) => attacks.map((attack) => attack.replace('#', start + step))),
  );
  await Promise.allSettled(
    sources.map((source) => bound.applyTo(evaluate(`(m) => { const v = m.get('k'); ${source}; }`))),
  );

  expect(
    state().flatMap((properties, at) =>
      properties.filter(
        ([name, value], index) =>
          before[at][index]?.[0] !== name || !Object.is(before[at][index][1], value),
      ),
    ),
  ).toEqual([]);
  expect(state().flat()).toHaveLength(before.flat().length);
  expect(
    await map.applyToKey('k', evaluate('(v) => [v.polluted, v.list.polluted, v.text.polluted]')),
  ).toEqual([undefined, undefined, undefined]);
});

describe('a function that would hold the thread runs out of budget', () => {
  const BIG = 'const s = "a".repeat(50000), list = Array.from({ length: 1000 }, (_, i) => i);';
  test.each([
    'for (;;);',
    'for (;;) try { throw 1; } catch {}',
    'try { for (;;); } finally { return 1; }',
    'const f = () => f(); f();',
    'const f = (n) => n && f(n - 1) + f(n - 1); f(40);',
    'let t = "a"; for (let i = 0; i < 28; i++) t += t;',
    'let a = [1]; for (let i = 0; i < 28; i++) a = a.concat(a);',
    'let a = [1]; for (let i = 0; i < 28; i++) a = [...a, ...a];',
    'let a = [1]; for (let i = 0; i < 40; i++) a = [a, a]; return a;',
    'let a = [1]; for (let i = 0; i < 40; i++) a = [a, a]; a.flat(99);',
    'let a = [1]; for (let i = 0; i < 40; i++) a = [a, a]; JSON.stringify(a);',
    'let a = [1]; for (let i = 0; i < 40; i++) a = [a, a]; console.log(a);',
    'let a = [1]; for (let i = 0; i < 40; i++) a = [a, a]; throw a;',
    'const a = [1]; for (const x of a) a.push(x);',
    'const a = new Set([1]); a.forEach((x) => { a.delete(x); a.add(x + 1); });',
    '"a".repeat(2 ** 28);',
    '"".padEnd(2 ** 28);',
    'new Array(2 ** 28).fill(0);',
    'Array.from({ length: 2 ** 28 });',
    'const a = []; a.length = 2 ** 30;',
    'const a = []; a[2 ** 30] = 1;',
    '7n ** 100000000n;',
    '1n << 1000000000n;',
    '1n >> -1000000000n;',
    'let n = 3n; for (let i = 0; i < 30; i++) n *= n;',
    'BigInt(s.replaceAll("a", "9"));',
    's.lastIndexOf(s.slice(25000) + "b");',
    's.replaceAll("a", s);',
    '"\\u0301\\u0316".repeat(10000).normalize();',
    'list.map(() => s).join();',
    'list.map(() => s).sort();',
    'return list.map(() => s);',
    'const t = s.slice(1) + "a"; list.forEach(() => s === t);',
    'list.map(() => s).includes(s.slice(1) + "b");',
    'list.map(() => ({ 1000: 1 }));',
  ])('%s', (body) => {
    const { source } = closure(evaluate(`() => { ${BIG} ${body} }`)).descriptor;
    const visitor = new Visitor([{ ...analyze({ source, names: [] }), serial: 0 }], null);
    expect(visitor.code.program.obstacle).toBeUndefined();
    expect(interpretOnKey(visitor)).toEqual({ reason: 'budget' });
  });

  test('and not in what they all begin with', () => {
    const { source } = closure(evaluate(`() => { ${BIG} }`)).descriptor;
    const visitor = new Visitor([{ ...analyze({ source, names: [] }), serial: 0 }], null);
    expect(interpretOnKey(visitor).kind).toBe('done');
  });
});

test('a short range with no function is what the sandbox would give', async () => {
  const random = seeded(3);
  const values = valueMaker(random);
  const scenes = [await scene(), await scene({ interpreter: false })];
  const entries = Array.from({ length: 200 }, (_, n) => [`k${100 + n}`, values.entry()]);
  for (const { map } of scenes) await map.setMany(entries);
  const read = async (count) => {
    for (let left = count; left > 0; left--) {
      const [range, skip, limit] = [
        { gte: `k${100 + random(210)}`, reverse: random(2) === 0 },
        random(3),
        random(4),
      ];
      const [got, wanted] = await Promise.all(
        scenes.map(({ map }) => map.query(range).skip(skip).limit(limit).toArray()),
      );
      expect(encodeValue(got, 'got')).toEqual(encodeValue(wanted, 'wanted'));
    }
  };
  await read(100);
  // The others had a shared reference, or a kind of value that is not checked in place.
  expect(await metric(scenes[0].server.url, 'query_seconds_count')).toBeLessThan(70);
});

test("dates mean the same whatever the server's time zone", async () => {
  vi.stubEnv('TZ', 'Asia/Tokyo');
  onTestFinished(() => void vi.unstubAllEnvs());
  expect(new Date(0).getHours()).toBe(9);
  const texts = ['2024-02-31', '0012-25-01', '2024-01-01T10:00', '2024-01-01T25:00Z', '1 May 2020'];
  const [got, wanted] = await Promise.all(
    [true, false].map(async (interpreter) => {
      const { map } = await scene({ interpreter });
      const parsed = texts.map((text) => map.with({ text }).applyTo(() => Date.parse(text)));
      return Promise.all([
        ...parsed,
        map.applyTo(() => [new Date(0).getHours(), new Date(2020, 1, 2)]),
      ]);
    }),
  );
  expect(got).toEqual(wanted);
});

test('a function that names many fields, or has many tests, is not taken apart', () => {
  const analyzed = (source) =>
    analyze({ source: closure(evaluate(source)).descriptor.source, names: [] });
  const fields = (count) => Array.from({ length: count }, (_, n) => `u.f${n}`);
  expect(analyzed(`(u) => [${fields(3)}]`).fieldUse).toEqual(['f0', 'f1', 'f2']);
  expect(analyzed(`(u) => [${fields(100)}]`).fieldUse).toBeUndefined();
  const alternatives = (count) =>
    fields(count)
      .map((field) => `${field} === 1`)
      .join(' || ');
  const guardsFor = (count) => {
    const visitor = new Visitor([analyzed(`(u) => ${alternatives(count)}`)], null);
    return guardsOf({ stages: [{ kind: 'filter', visitor }], range: {} }, DEFAULT_LIMITS);
  };
  expect(guardsFor(3)).toHaveLength(3);
  expect(guardsFor(100)).toBeUndefined();
});
