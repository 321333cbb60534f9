// Expiry, conditional writes, ranges in transactions, and slips that could lose data.
// biome-ignore-all lint/suspicious/noAssignInExpressions: the slips under test
// biome-ignore-all lint/suspicious/useIterableCallbackReturn: the same
// biome-ignore-all lint/complexity/noCommaOperator: the same
import { describe, expect, onTestFinished, test } from 'vitest';
import { errorOf, scene, until } from '../../server/test/support/scene.js';

const HOUR = 3_600_000;
const about = (ms) => expect.toSatisfy((left) => left <= ms && left > ms - 60_000);

describe.each([true, false])('with interpreter: %s', (interpreter) => {
  test('expiry is read, set, kept and removed', async () => {
    const { map } = await scene({ interpreter });
    const outcomes = await Promise.all([
      map.setIfAbsent('a', 1, { ttlMs: HOUR }),
      map.setIfAbsent('a', 2),
      map.ttl('a'),
      map.updateKey('a', (n) => n + 1),
      map.set('a', 7, { keepTtl: true }),
      map.ttl('a'),
      map.expire('a', null),
      map.ttl('a'),
      map.expire('a', 2 * HOUR),
      map.applyTo((all) => [all.get('a'), all.ttl('a'), all.ttl('b')]),
      map.expire('b', HOUR),
      map.ttl('b'),
      map.setMany(
        [
          ['b', 1],
          ['c', 1],
        ],
        { ttlMs: HOUR },
      ),
      map.ttl('c'),
    ]);
    // biome-ignore format: a table
    expect(outcomes).toEqual([
      true, false, about(HOUR), 2, undefined, about(HOUR), true, null, true,
      [7, about(2 * HOUR), undefined], false, undefined, undefined, about(HOUR),
    ]);
    const seen = await map.update((all) => {
      all.set('a', 8, { keepTtl: true });
      all.set('new', 1, { keepTtl: true });
      all.set('c', 2, { ttlMs: 5 * 3_600_000 });
      all.set('c', 3, { keepTtl: true });
      return [all.expire('b', null), all.expire('none', 5), all.ttl('b'), all.ttl('c')];
    });
    expect(seen).toEqual([true, false, null, 5 * HOUR]);
    const ttls = await Promise.all(['a', 'b', 'c', 'new'].map((key) => map.ttl(key)));
    expect(ttls).toEqual([about(2 * HOUR), null, about(5 * HOUR), null]);
    await map.expire('a', 1);
    await until(async () => expect(await map.setIfAbsent('a', 0)).toBe(true));
  });

  test('updateKey makes a fixed window, or a sliding one', async () => {
    const { map } = await scene({ interpreter });
    const hit = (options) => map.updateKey('k', (n) => n + 1, { initial: 0, ...options });
    expect([await hit({ ttlMs: HOUR }), await hit({ ttlMs: 9 * HOUR })]).toEqual([1, 2]);
    expect(await map.ttl('k')).toEqual(about(HOUR));
    await hit({ ttlMs: 3 * HOUR, renewTtl: true });
    expect(await map.ttl('k')).toEqual(about(3 * HOUR));
    await map.delete('k');
    await hit({ ttlMs: 100 });
    // However often it is hit, the window ends and the count starts again.
    await until(async () => expect(await hit({ ttlMs: 100 })).toBe(1));
  });

  test("a transaction's range has its own writes, and costs only what is visited", async () => {
    const { map } = await scene({ interpreter, limits: { transactionBytes: 200_000 } });
    await map.setMany(Array.from({ length: 5000 }, (_, n) => [`a/${n}`, 'x'.repeat(100)]));
    await map.setMany(['q/1', 'q/3', 'q/5', 'q/😀', 'q/\uffff', 'r'].map((key) => [key, key]));
    const seen = await map.update((all) => {
      all.set('q/2', 'new');
      all.delete('q/1');
      return [
        [...all.keys({ prefix: 'q/' })],
        [...all.values({ gte: 'q', lt: 'q/5', reverse: true })],
        [...all.entries({ prefix: 'q/', limit: 1 })],
        [...all.keys({ reverse: true, limit: 2 })],
        [...all.keys({ limit: 0 })],
      ];
    });
    expect(seen).toEqual([
      ['q/2', 'q/3', 'q/5', 'q/\uffff', 'q/😀'],
      ['q/3', 'new'],
      [['q/2', 'new']],
      ['r', 'q/😀'],
      [],
    ]);
    const error = await errorOf(map.update((all) => [...all.keys()].length));
    expect(error).toMatchObject({
      code: 'TOO_LARGE',
      message: expect.stringContaining('updateEach'),
    });
  });

  test('an entry that another call adds to a range is a conflict', async () => {
    const { server, map } = await scene({ interpreter });
    const { connect } = await import('@sojourn/client');
    const other = await connect(server.url);
    onTestFinished(() => other.close());
    const book = (seats, who) =>
      seats.with({ who }).update((all) => {
        if ([...all.keys({ prefix: 'seat/' })].length < 5) all.set(`seat/${who}`, 1);
      });
    await Promise.all(Array.from({ length: 16 }, (_, n) => book(n % 2 ? map : other.map('m'), n)));
    expect(await map.size()).toBe(5);
  });

  test('an expression that changes the record never replaces it', async () => {
    const { map } = await scene({ interpreter });
    const user = {
      active: true,
      tags: ['a', 'b'],
      inner: { n: 1 },
      at: new Date(0),
      seen: new Set(),
      items: [{ done: true }],
    };
    await map.set('u', user);
    // biome-ignore format: a table
    const slips = [
      (u) => (u.active = true), (u) => delete u.absent, (u) => u.tags.sort(), (u) => u.tags.pop(),
      ({ tags }) => tags.reverse(), (u) => (u.inner = { n: 1 }), (u) => (u.inner.n ||= 2), (u) => u.inner && u.inner.n++,
      (u) => Object.assign(u.inner, {}), (u) => u.at.setTime(0), (u) => u.seen.add(1), (u) => (u.list ??= []).sort(),
      (u) => u.tags?.splice(0, 0), (u) => (/a/.test('a') ? (u.active = true) : null),
      new Function('return function (u) { return u.active = true; }')(),
      (u) => ([u.a, u.b] = [u.b, u.a]), (u) => ({ a: u.a } = { a: 5 }), (u) => (u.active = true, 'ok'),
      (u) => !(u.active = true), (u) => (u.inner.n += 0) > 5, (u) => u.tags.sort().join(), (u) => u.tags.sort().slice(0, 1),
      (u) => u.items.map((item) => (item.done = true)), (u) => u.items.map((item) => { item.done = false; }),
      (u) => u.items.some((item) => (item.done = true)), (u) => (u.items.filter((item) => item.done)[0].done = true),
      (u) => (Object.values(u.items)[0].done = true), ({ items }) => items.map((item) => Object.assign(item, {})),
    ];
    for (const slip of slips) {
      for (const call of [map.updateKey('u', slip), map.query().updateEach(slip)]) {
        const refusal = {
          code: 'INVALID_ARGUMENT',
          message: expect.stringContaining('Use braces'),
        };
        expect(await errorOf(call), `${slip}`).toMatchObject(refusal);
      }
    }
    expect(await map.get('u')).toEqual(user);
    // biome-ignore format: a table
    const meant = [
      [1, (n) => (n += 1), 2], [user, (u) => u.inner, { n: 1 }], [[2, 1], (list) => list.sort(), [1, 2]],
      [[3, 1, 2], (list) => list.sort().slice(0, 2), [1, 2]], [{}, (u) => Object.assign(u, { a: 1 }), { a: 1 }],
      [{ t: [2, 1] }, (u) => ({ t: u.t.sort() }), { t: [1, 2] }], [{ t: [2, 1] }, (u) => ({ t: [...u.t].sort() }), { t: [1, 2] }],
      [{ n: 1 }, (u) => (u.n++, u), { n: 2 }], [{ t: [1] }, (u) => u.t.forEach((n) => n), { t: [1] }],
      [[{}], (list) => list.map((item) => { item.n = 1; return item; }), [{ n: 1 }]],
      [[2, 1], (list) => list.slice().sort(), [1, 2]], [{ t: [2, 1] }, (u) => (u.t ? { t: u.t.sort() } : null), { t: [1, 2] }],
      [{ t: [1, 2] }, (u) => u.t.reduce((sum, n) => ((sum.n += n), sum), { n: 0 }), { n: 3 }],
      [{ t: [2, 1] }, (u) => Object.assign({}, u, { t: u.t.sort() }), { t: [1, 2] }],
    ];
    await map.set('list', [{}]);
    const marking = map.updateKey('list', (list) => list.map((item) => (item.done = true)));
    expect((await errorOf(marking)).message).toContain('Use braces');
    for (const [initial, updater, next] of meant)
      expect(await map.updateKey(`${updater}`, updater, { initial }), `${updater}`).toEqual(next);
  });
});

test('an unknown or senseless option is refused everywhere', async () => {
  const { map } = await scene();
  const calls = [
    map.set('k', 1, { ttl: 5 }),
    map.set('k', 1, { ttlMs: 5, keepTtl: true }),
    map.setIfAbsent('k', 1, { keepTtl: true }),
    map.setMany([], { ttl: 5 }),
    map.expire('k'),
    map.expire('k', 0),
    map.updateKey('k', (n) => n, { renewTtl: true }),
    map.createIndex('n', (n) => n, { uniq: true }),
    map.query().page({ size: 0 }),
    map.query().page({ size: 1, cursor: '' }),
    map.query().page(),
    map.query().deleteEach({ dryRun: true }),
    map.query().limit(1).deleteEach(),
    map.query().limit(1).page({ size: 1 }),
    map.applyTo((all) => all.keys({ startsWith: 'a' })),
    map.applyTo((all) => all.values('a')),
    map.applyTo((all) => all.entries({ limit: -1 })),
    map.update((all) => all.set('k', 1, { ttl: 5 })),
    map.update((all) => all.set('k', 1, 5)),
    map.update((all) => all.expire('k')),
    // These take no options at all.
    map.get('k', { ttlMs: 5 }),
    map.delete('k', { prefix: true }),
    map.clear({ prefix: 'a' }),
    map.size({ prefix: 'a' }),
    map.update(() => {}, { ttlMs: 5 }),
    map.applyToKey('k', () => {}, { initial: 5 }),
  ];
  const errors = await Promise.all(calls.map(errorOf));
  expect(errors.map(({ code }) => code)).toEqual(calls.map(() => 'INVALID_ARGUMENT'));
  expect(await Promise.all(['k'].map(map.has, map))).toEqual([false]);
});
