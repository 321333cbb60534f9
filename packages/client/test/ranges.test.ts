import { describe, expect, test } from 'vitest';
import { errorOf, scene } from '../../server/test/support/scene.js';
import { ruledScene } from '../../server/test/support/users.js';

const day = (n) => new Date(Date.UTC(2023, 0, n));
const keysOf = async (query) => (await query.entries()).map(([key]) => key);
const messageOf = async (call) => {
  const { code, message } = await errorOf(call);
  expect(code).toBe('INVALID_ARGUMENT');
  return message;
};

test('an option that selects everything by accident is refused', async () => {
  const { map } = await scene();
  await map.setMany([
    ['a', 1],
    ['b', 2],
  ]);
  await map.createIndex('byValue', (n) => [n, n]);
  const unset = { prefix: undefined };
  for (const call of [
    map.query(unset).toArray(),
    map.query(unset).subscribe(() => {}),
    map.query(unset).deleteEach(),
    map.with({ unset }).update((m) => {
      for (const key of m.keys(unset)) m.delete(key);
    }),
  ].map(messageOf))
    expect(await call).toContain('option prefix');
  for (const options of [
    { prefix: '' },
    { gte: '' },
    { gte: undefined },
    { gte: 'a', lt: undefined },
    { index: undefined },
    { index: 'byValue', lt: undefined },
    { index: 'byValue', equals: [] },
  ]) {
    expect(await map.query(options).count()).toBe(2);
    expect(await messageOf(map.query(options).deleteEach())).toContain('changed nothing');
    expect(await messageOf(map.query(options).updateEach(() => 0))).toContain('changed nothing');
  }
  expect(await map.query().toArray()).toEqual([1, 2]);
});

describe.each([true, false])('with the interpreter: %s', (interpreter) => {
  test('a bound of a kind that the index does not hold is refused', async () => {
    const { map } = await scene({ interpreter });
    await map.setMany([1, 2, 3].map((n) => [`k${n}`, { by: 'ada', at: day(n) }]));
    await map.set('open', { by: 'ada', at: null });
    await map.createIndex('byTime', (o) => o.at);
    await map.createIndex('byBuyer', (o) => [o.by, o.at]);
    const text = day(3).toISOString();
    for (const range of [
      { index: 'byTime', lt: text },
      { index: 'byTime', lt: +day(3) },
      { index: 'byTime', gte: 0, reverse: true },
      { index: 'byBuyer', equals: ['ada'], lt: text },
      { index: 'byBuyer', gte: ['ada'], lt: ['ada', text] },
    ]) {
      const calls = [
        map.query(range).toArray(),
        map.query(range).page({ size: 1 }),
        map.query(range).deleteEach(),
        map.query(range).subscribe(() => {}),
        map
          .query(range)
          .count()
          .watch(() => {}),
        map.with({ range }).update((m) => {
          for (const key of m.keys(range)) m.delete(key);
        }),
      ];
      for (const message of await Promise.all(calls.map(messageOf)))
        expect(message, JSON.stringify(range)).toContain('Give a date');
    }
    const mixed = map.query({ index: 'byTime', gte: day(1), lt: text });
    expect(await messageOf(mixed.toArray())).toContain('two of one kind');
    expect(await map.size()).toBe(4);
  });

  test('a bound selects only values of its own kind', async () => {
    const { map } = await scene({ interpreter });
    await map.createIndex('byValue', (o) => o.v);
    expect(await keysOf(map.query({ index: 'byValue', lt: 'x' }))).toEqual([]);
    await map.set('null', { v: null });
    expect(await keysOf(map.query({ index: 'byValue', lt: 'x' }))).toEqual([]);
    const values = {
      no: false,
      yes: true,
      one: 1,
      big: 1n,
      date: day(1),
      text: 'a',
      list: [1],
      bytes: Uint8Array.of(1),
    };
    await map.setMany(Object.entries(values).map(([key, v]) => [key, { v }]));
    expect(await keysOf(map.query({ index: 'byValue' }))).toEqual(['null', ...Object.keys(values)]);
    for (const [bounds, keys] of [
      [{ gte: false }, ['no', 'yes']],
      [{ lt: 5 }, ['one']],
      [{ gte: 0 }, ['one']],
      [{ gte: 5 }, []],
      [{ gte: 0n }, ['big']],
      [{ lt: day(2) }, ['date']],
      [{ lt: 'z' }, ['text']],
      [{ gte: [] }, ['list']],
      [{ lt: Uint8Array.of(1, 0) }, ['bytes']],
    ]) {
      const range = { index: 'byValue', ...bounds };
      expect(await keysOf(map.query(range))).toEqual(keys);
      expect(await map.with({ range }).applyTo((m) => [...m.keys(range)])).toEqual(keys);
    }
    expect(await map.query({ index: 'byValue', lt: day(2) }).deleteEach()).toBe(1);
  });

  test('bytes are indexed, and kept unique', async () => {
    const { map } = await scene({ interpreter });
    await map.set('a', { hash: Buffer.from('abc') });
    await map.createIndex('byHash', (u) => u.hash, { unique: true });
    await map.set('b', { hash: Buffer.from('ab') });
    const twin = map.set('c', { hash: new TextEncoder().encode('abc') });
    expect((await errorOf(twin)).code).toBe('CONSTRAINT_VIOLATED');
    expect(await keysOf(map.query({ index: 'byHash', equals: Buffer.from('abc') }))).toEqual(['a']);
    expect(await keysOf(map.query({ index: 'byHash' }))).toEqual(['b', 'a']);
  });

  test('an index that could not vouch for an entry refuses the build, or the write', async () => {
    const { db } = await scene({ interpreter });
    const now = Date.now;
    const faulty = [
      [(u) => ({ email: u.email }), true, 'no indexed value'],
      [(u) => [u.email, Number(u.email)], true, 'no indexed value'],
      [(u) => u.emial.toLowerCase(), true, 'threw'],
      [
        (u) => {
          const Clock = Date;
          return [u.email, Clock.now()];
        },
        false,
        'the clock',
      ],
      [() => now(), false, 'the clock'],
    ];
    for (const [at, [keyOf, unique, words]] of faulty.entries()) {
      const map = db.map(`m${at}`).with({ now });
      await map.set('ada', { email: 'a@example.com' });
      expect(await messageOf(map.createIndex('i', keyOf, { unique })), `${keyOf}`).toContain(words);
      expect(await map.indexes()).toEqual([]);
      await map.delete('ada');
      await map.createIndex('i', keyOf, { unique });
      expect(await messageOf(map.set('ada', { email: 'a@example.com' }))).toContain(words);
      expect(await map.size()).toBe(0);
    }
    const map = db.map('sound');
    await map.createIndex('byEmail', (u) => [u.org, u.email?.toLowerCase()], { unique: true });
    await map.createIndex('byCity', (u) => u.address.city);
    await map.setMany([
      ['a', { org: 1 }],
      ['b', { org: 1 }],
    ]);
    expect(await map.query({ index: 'byEmail' }).count()).toBe(0);
  });

  test('group is a stage, whose groups come in the order of their first elements', async () => {
    const { map } = await scene({ interpreter });
    await map.setMany([...'cabbbc'].map((g, at) => [`k${at}`, { g, n: at }]));
    const counts = map.query().group(
      (r) => r.g,
      (count) => count + 1,
      0,
    );
    expect(await counts.entries()).toEqual([
      ['k0', { group: 'c', value: 2 }],
      ['k1', { group: 'a', value: 1 }],
      ['k2', { group: 'b', value: 3 }],
    ]);
    const top = counts
      .filter((g) => g.value > 1)
      .sort((a, b) => b.value - a.value)
      .limit(1);
    expect(await top.toArray()).toEqual([{ group: 'b', value: 3 }]);
    const lists = map
      .query()
      .sort((a, b) => b.n - a.n)
      .limit(4)
      .group(
        (r) => ({ isB: r.g === 'b' }),
        (keys, _, key) => {
          keys.push(key);
          return keys;
        },
        [],
      );
    expect(await lists.map((g) => g.value).toArray()).toEqual([['k5'], ['k4', 'k3', 'k2']]);
    expect(
      await counts
        .group(
          (g) => g.value > 1,
          (n) => n + 1,
          0,
        )
        .first(),
    ).toEqual({ group: true, value: 2 });
    expect(await messageOf(counts.page({ size: 1 }))).toContain('group');
    expect(await messageOf(counts.subscribe(() => {}))).toContain('group');

    const shown = [];
    await top.first().watch(({ group }) => shown.push(group));
    await map.setMany([
      ['x', { g: 'c' }],
      ['y', { g: 'c' }],
    ]);
    await expect.poll(() => shown, { timeout: 30_000 }).toEqual(['b', 'c']);
  });
});

test('under a rule, no refusal tells which kinds the hidden entries have', async () => {
  const { admin, signIn } = await ruledScene({ m: { read: () => false } });
  await admin.map('m').set('hidden', day(1));
  await admin.map('m').createIndex('byValue', (v) => v);
  const map = (await signIn('ada')).map('m');
  expect(await map.query({ index: 'byValue', lt: 'x' }).toArray()).toEqual([]);
  expect(await map.applyTo((m) => [...m.keys({ index: 'byValue', lt: 'x' })])).toEqual([]);
});

test('a terminal that is awaited in the tick that made it keeps its place', async () => {
  const { map } = await scene();
  const values = () => map.query().toArray();
  const later = async (result) => {
    await null;
    return await result;
  };
  await map.set('a', 1);
  expect(await Promise.all([values(), map.clear()])).toEqual([[1], undefined]);
  const calls = [
    later(values()),
    map.set('a', 2),
    values(),
    values(),
    map.set('a', 3),
    later(values()),
  ];
  expect((await Promise.all(calls)).filter(Boolean)).toEqual([[], [2], [2], [3]]);

  const lazy = values();
  await map.set('a', 4);
  expect(await lazy).toEqual([4]);
});

test('the greatest of dates is refused with the way to get it', async () => {
  const { map } = await scene();
  await map.set('a', { at: day(1) });
  expect(await messageOf(map.query().max((x) => x.at))).toContain('+x.at');
});
