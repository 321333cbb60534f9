import { connect } from '@sojourn/client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startProxy } from '../support/proxy.js';
import { errorOf, owned, scene, until } from '../support/scene.js';
import { durableStore, metric, spawnServer, startServer } from '../support/servers.js';

const numbered = (count, make) =>
  Array.from({ length: count }, (_, n) => [`k${String(n).padStart(5, '0')}`, make(n)]);
const keysOf = (query) => query.map((_, key) => key).toArray();
/** The same index, run by the interpreter and by the sandbox. */
const BY_EMAIL = [
  ['a plain function', (u) => u.email?.toLowerCase()],
  ['one that needs the sandbox', (u) => u.email?.toLowerCase().replace(/\s/g, '')],
];

describe('a query that names an index', () => {
  test('has its order, then that of the keys, and leaves out what has none', async () => {
    const { map } = await scene();
    // biome-ignore format: a table
    const ordered = [
      null, false, true, -Infinity, -1e300, -1, -5e-324, 0, 5e-324, 1, 1.5, 2 ** 53, Infinity,
      -(2n ** 70n), -256n, -255n, -1n, 0n, 15n, 16n, 2n ** 70n, new Date(-1), new Date(0), new Date(1e12),
      '', '\0', '\0\0', '\x01', '\x02', '\x03', 'a', 'a\0', 'ab', '\x7f', 'é', '\u0800', '\ud83d', '😀', '\uffff',
      [], [null], [1], [1, 1], [1, 'a'], [2], ['a'], ['a', 0], [[]],
    ];
    const leftOut = [undefined, Number.NaN, new Date(Number.NaN), {}, new Set(), [1, undefined]];
    const values = [...ordered, ...leftOut];
    await map.setMany(values.map((v, n) => [`${999 - n}`, { v }]));
    await map.setMany([
      ['throws', null],
      ['tie', { v: -0 }],
    ]);
    await map.createIndex('v', (row) => row.v);
    const read = (options) =>
      map
        .query({ index: 'v', ...options })
        .map((row) => row.v)
        .toArray();
    const expected = ordered.toSpliced(8, 0, -0);
    expect(await read()).toEqual(expected);
    expect(await read({ reverse: true })).toEqual(expected.toReversed());
    expect(await read({ equals: 0 })).toEqual([0, -0]);
    expect(await read({ equals: null })).toEqual([null]);
    expect(await read({ gte: -256n, lt: 16n })).toEqual([-256n, -255n, -1n, 0n, 15n]);
    expect(await read({ lt: true })).toEqual([false]);
    expect(await read({ equals: [1] })).toEqual([[1], [1, 1], [1, 'a']]);
    expect(await read({ equals: [1], gte: '' })).toEqual([[1, 'a']]);
  });

  test('takes the leading parts of a compound value, and bounds the next', async () => {
    const { map } = await scene();
    await map.createIndex('byBuyer', (o) => [o.buyer, o.at]);
    const orders = [['ada', 3], ['ad', 1], ['ada', 1], ['bob', 2], ['ada', 2], ['ada']];
    await map.setMany(orders.map(([buyer, at], n) => [`${n}`, { buyer, at }]));
    const read = (options) => keysOf(map.query({ index: 'byBuyer', ...options }));
    expect(await read({ equals: ['ada'] })).toEqual(['2', '4', '0']);
    expect(await read({ equals: 'ada', reverse: true })).toEqual(['0', '4', '2']);
    expect(await read({ equals: ['ada'], gte: 2, lt: 3 })).toEqual(['4']);
    expect(await read({ equals: ['ada', 3] })).toEqual(['0']);
    expect(await read({ gte: 'ada', lt: 'b' })).toEqual(['2', '4', '0']);
    expect(await read({ gte: ['ada', 3] })).toEqual(['0', '3']);
    expect(await read({ gte: ['ada', 2], lt: 'b' })).toEqual(['4', '0']);
    expect(await read({ gte: 'ada', lt: ['ada', 3] })).toEqual(['2', '4']);
  });

  test('gives an entry of a multi index once, and tells long values apart', async () => {
    const { map } = await scene();
    const long = 'x'.repeat(5000);
    await map.setMany(
      Object.entries({
        a: ['m', 'z', 'm'],
        b: ['c', 'n', {}],
        c: 'm',
        d: [],
        e: [long],
        f: [`${long}y`],
      }),
    );
    await map.createIndex('tags', (tags) => tags, { multi: true });
    const read = (options) => keysOf(map.query({ index: 'tags', ...options }));
    expect(await read({ equals: 'm' })).toEqual(['a', 'c']);
    expect(await read({ lt: 'x' })).toEqual(['b', 'a', 'c']);
    expect(await read({ lt: 'x', reverse: true })).toEqual(['b', 'c', 'a']);
    expect(await read({ equals: long })).toEqual(['e']);
    expect((await errorOf(read({ gte: long }))).code).toBe('TOO_LARGE');
  });

  test('is refused with the cause', async () => {
    const { map } = await scene();
    await map.createIndex('n', (n) => n);
    const refusals = [
      [{ index: 'other' }, /has no index "other".*It has "n"/],
      [{ index: 'n', equals: undefined }, /equals of query is undefined/],
      [{ index: 'n', equals: Number.NaN }, /a value that no index has/],
      [{ index: 'n', equals: 1, gte: 0 }, /is not compound/],
      [{ index: 'n', prefix: 'a' }, /no option "prefix"/],
      [{ equals: 1 }, /needs the option index/],
    ];
    for (const [options, message] of refusals) {
      const error = await errorOf(map.query(options).count());
      expect(error).toMatchObject({
        code: 'INVALID_ARGUMENT',
        message: expect.stringMatching(message),
      });
    }
  });

  test.each(BY_EMAIL)('can be subscribed to and watched, with %s', async (_, keyOf) => {
    const { map } = await scene();
    await map.setMany([
      ['1', { email: 'B' }],
      ['2', { email: 'a' }],
      ['3', { email: 'z' }],
      ['4', {}],
    ]);
    await map.createIndex('email', keyOf);
    const query = map.query({ index: 'email', lt: 'm' });
    const [changes, results] = [[], []];
    await query.subscribe(({ type, key }) => changes.push(`${type} ${key}`));
    await keysOf(query).watch((keys) => results.push(keys.join()));
    await map.setMany([
      ['3', { email: 'A' }],
      ['2', { email: 'n' }],
      ['5', {}],
      ['1', { email: 'c' }],
    ]);
    await until(() =>
      expect(changes).toEqual(['enter 1', 'enter 2', 'enter 3', 'leave 2', 'update 1']),
    );
    await until(() => expect(results).toEqual(['2,1', '3,1']));
  });
});

describe('createIndex', () => {
  test('changes nothing for the same function, however it is spelt, and refuses another', async () => {
    const { map } = await scene();
    const lower = (text) => text.toLowerCase();
    const field = 'email';
    await map.createIndex('a', (u) => u.email.toLowerCase(), { unique: true });
    await map.createIndex('a', ({ email: e }) => e.toLowerCase(), { unique: true });
    await map.with({ lower, field }).createIndex('a', (row) => lower(row[field]), { unique: true });
    await map.createIndex('b', (u) => {
      for (const x of u.list) if (/a/.test(x)) return x;
    });
    await map.createIndex('b', (v) => {
      for (const y of v.list) if (/a/.test(y)) return y;
    });
    const others = [
      map.createIndex('a', (u) => u.email.toUpperCase(), { unique: true }),
      map.createIndex('a', (u) => u.email.toLowerCase()),
      map.createIndex('b', (v) => {
        for (const y of v.list) if (/b/.test(y)) return y;
      }),
      map.createIndex('c', (u) => Date.now() - u.at),
      map.createIndex('c', (u) => u.at ?? Math.random()),
    ];
    for (const error of await Promise.all(others.map(errorOf)))
      expect(error.code).toBe('INVALID_ARGUMENT');
    expect(await map.indexes()).toEqual([
      { name: 'a', source: 'u => u.email.toLowerCase()', unique: true, multi: false, ready: true },
      expect.objectContaining({ name: 'b', unique: false }),
    ]);
    expect([await map.dropIndex('a'), await map.dropIndex('a')]).toEqual([true, false]);
    expect((await map.indexes()).map(({ name }) => name)).toEqual(['b']);
  });

  test.each(BY_EMAIL)(
    'names two keys with one value and leaves nothing, with %s',
    async (_, keyOf) => {
      const { map } = await scene();
      await map.setMany(numbered(3000, (n) => ({ email: n === 2900 ? 'U7' : `u${n}` })));
      const error = await errorOf(map.createIndex('email', keyOf, { unique: true }));
      expect(error.code).toBe('CONSTRAINT_VIOLATED');
      expect(error.message).toMatch(/"email".*"k00007" and "k02900"/);
      expect(await map.indexes()).toEqual([]);
      // This one gets the same rows' prefix, and would show any that were left.
      await map.createIndex('length', (u) => u.email.length);
      expect(await map.query({ index: 'length' }).count()).toBe(3000);
    },
  );

  test('fails if the index is dropped meanwhile, and does not make it again', async () => {
    const { map } = await scene();
    await map.setMany(numbered(20_000, (n) => n));
    // The whole build would take minutes, so the drop comes while it has few rows.
    const slowly = (n) => {
      let sum = 0;
      for (let turn = 0; turn < 2_000_000; turn++) sum += turn % 2;
      return sum - n;
    };
    let dropping: Promise<boolean> | undefined;
    const onProgress = () => {
      dropping ??= map.dropIndex('slow');
    };
    const error = await errorOf(map.createIndex('slow', slowly, { onProgress }));
    expect(error.message).toContain('dropped while it was being built');
    expect([await dropping, await map.indexes()]).toEqual([true, []]);
  });

  test('lets writes go on, and goes on after a kill', async () => {
    const { options, remove } = durableStore();
    onTestFinished(remove);
    let server = await spawnServer(options);
    onTestFinished(() => server.close());
    const proxy = await owned(startProxy(() => server.url));
    const map = (await owned(connect(proxy.url, { reconnect: { maxDelayMs: 50 } }))).map('m');
    const entries = new Map(numbered(3000, (n) => n));
    await map.setMany(entries);
    const slowly = (n) => {
      let sum = 0;
      for (let turn = 0; turn < 200_000; turn++) sum += turn % 2;
      return sum - n;
    };
    const controller = new AbortController();
    const building = map.createIndex('slow', slowly, {
      signal: controller.signal,
      onProgress: ({ done }) => done > 200 && controller.abort(),
    });
    expect((await errorOf(building)).name).toBe('AbortError');
    for (const [key, n] of [
      ['k00001', 5000],
      ['k02999', -1],
      ['new', 6000],
    ])
      await map.set(key, entries.set(key, n).get(key));
    expect(await map.indexes()).toMatchObject([{ ready: false }]);
    expect((await errorOf(map.query({ index: 'slow' }).count())).message).toContain(
      'still being built',
    );
    await server.kill();
    server = await spawnServer(options);
    await until(async () => expect(await map.indexes()).toMatchObject([{ ready: true }]));
    expect(await map.query({ index: 'slow' }).toArray()).toEqual(
      [...entries.values()].sort((a, b) => b - a),
    );
  });

  test('a function that does not end fails the write, and holds up no other map', async () => {
    const { db, map } = await scene({ limits: { callMs: 300, indexItems: 3, indexes: 2 } });
    await map.createIndex('stuck', (v) => {
      while (v.spins);
      return v.n;
    });
    await map.createIndex('items', (v) => v.items, { multi: true });
    const order = [];
    const stuck = errorOf(map.set('a', { spins: true })).finally(() => order.push('stuck'));
    await db
      .map('other')
      .set('b', 1)
      .then(() => order.push('other'));
    expect(await stuck).toMatchObject({
      code: 'TIME_LIMIT',
      message: expect.stringContaining('index "stuck"'),
    });
    expect(order).toEqual(['other', 'stuck']);
    expect((await errorOf(map.set('a', { items: [1, 2, 3, 4] }))).message).toContain('indexItems');
    expect((await errorOf(map.createIndex('third', (v) => v))).message).toContain('limit indexes');
    expect(await map.size()).toBe(0);
  });
});

describe.each(BY_EMAIL)('a unique index with %s', (_, keyOf) => {
  const start = async (options) => {
    const { db, map } = await scene(options);
    await map.createIndex('email', keyOf, { unique: true });
    await map.setMany([
      ['ada', { email: 'a' }],
      ['bob', { email: 'b' }],
    ]);
    const listed = () => keysOf(map.query({ index: 'email' }));
    return { db, map, listed };
  };

  test('refuses a duplicate from every way of writing, whole', async () => {
    const { db, map, listed } = await start({ colocate: ['m'] });
    const taken = { email: 'A' };
    const writes = [
      map.set('x', taken),
      map.set('bob', taken, { keepTtl: true }),
      map.setIfAbsent('x', taken),
      map.setMany([
        ['x', { email: 'c' }],
        ['y', { email: 'C' }],
      ]),
      map.updateKey('bob', (u) => {
        u.email = 'A';
      }),
      map.updateKey('bob', (u) => {
        u.email = 'A'.replace(/b/, '');
      }),
      map.update((m) => m.set('x', { email: 'A' })),
      map.update(
        (m) => void [...m.keys()].map((key) => m.set(key, { email: key.replace(/.*/, 'z') })),
      ),
      db.update([db.map('m-log'), map], ([log, m]) => [
        log.set('x', 1),
        m.set('x', { email: 'A' }),
      ]),
      map.query().updateEach((u) => {
        u.email = 'z';
      }),
    ];
    for (const error of await Promise.all(writes.map(errorOf)))
      expect(error).toMatchObject({
        code: 'CONSTRAINT_VIOLATED',
        message: expect.stringContaining('"email"'),
      });
    expect([await listed(), await map.size(), await db.map('log').size()]).toEqual([
      ['ada', 'bob'],
      2,
      0,
    ]);
  });

  test('lets one call swap two values, and one of many racing calls win', async () => {
    const { map, listed } = await start();
    await map.update((m) => [m.set('ada', { email: 'b' }), m.set('bob', { email: 'a' })]);
    expect(await listed()).toEqual(['bob', 'ada']);
    const count = 3000;
    await map.setMany(numbered(count, (n) => ({ email: `m${n}` })));
    await map.with({ count }).update((m) => {
      for (const [key, { email }] of m.entries({ prefix: 'k' }))
        m.set(key, { email: `m${(Number(email.slice(1)) + 1) % count}` });
    });
    expect(await keysOf(map.query({ index: 'email', equals: 'm0' }))).toEqual(['k02999']);
    const races = await Promise.allSettled(
      Array.from({ length: 40 }, (_, n) => map.set(`r${n}`, { email: `R${n % 4}` })),
    );
    expect(races.flatMap(({ status }, n) => (status === 'fulfilled' ? n : []))).toEqual([
      0, 1, 2, 3,
    ]);
  });

  test('frees the values of entries that expire, are deleted or are cleared', async () => {
    const { map, listed } = await start();
    await map.setMany(
      numbered(2500, (n) => ({ email: `e${n}` })),
      { ttlMs: 300 },
    );
    await until(async () => expect(await map.has('k02499')).toBe(false));
    await map.set('heir', { email: 'e2498' });
    await map.delete('ada');
    await map.set('x', { email: 'a' });
    expect(await listed()).toEqual(['x', 'bob', 'heir']);
    await map.clear();
    await map.setMany([
      ['y', { email: 'b' }],
      ['none', {}],
      ['nor', {}],
    ]);
    expect(await listed()).toEqual(['y']);
  });
});

test('a query of few rows can stream, or start a subscription with, many bytes', async () => {
  // In a process of its own, which can be killed if it spins.
  const server = await spawnServer();
  onTestFinished(server.kill);
  const map = (await owned(connect(server.url))).map('m');
  const entries = Array.from({ length: 40 }, (_, n) => [
    `k${10 + n}`,
    { n, pad: 'x'.repeat(10_000) },
  ]);
  const all = entries.map(([, { n }]) => n);
  await map.setMany(entries);
  await map.createIndex('byN', (v) => v.n);
  const filtered = map.query().filter((v) => v.n >= 0);
  for (const query of [map.query().limit(40), map.query({ index: 'byN' }), filtered]) {
    const streamed = [];
    for await (const { n } of query) streamed.push(n);
    expect(streamed).toEqual(all);
  }
  const entered = [];
  await filtered.subscribe(({ value }) => entered.push(value.n));
  expect(entered).toEqual(all);
});

test('null is never a duplicate, alone or as a part', async () => {
  const { map } = await scene();
  await map.createIndex('one', (v) => v.a, { unique: true });
  await map.createIndex('two', (v) => [v.org, v.a], { unique: true });
  await map.setMany(['x', 'y'].map((key) => [key, { org: 1, a: null }]));
  expect(await keysOf(map.query({ index: 'two', equals: [1, null] }))).toEqual(['x', 'y']);
});

describe('the planner', () => {
  const start = async (options) => {
    const { server, map } = await scene(options);
    await map.setMany(
      numbered(4000, (n) => ({
        n,
        team: n % 40,
        name: `N${n}`,
        tags: [`t${n % 100}`],
        at: new Date(n),
        ...(n % 2 && { nick: `n${n}` }),
      })),
    );
    await map.createIndex('name', (u) => u.name.toLowerCase());
    await map.createIndex('n', (u) => u.n);
    await map.createIndex('at', (u) => u.at);
    await map.createIndex('team', (u) => [u.team, u.n]);
    await map.createIndex('tags', (u) => u.tags, { multi: true });
    await map.createIndex('nick', (u) => u.nick);
    return { server, map };
  };

  test('examines only what it must, however the functions are spelt', async () => {
    const { map } = await start();
    const [name, ids, since] = ['N7', [1, 2, 3], new Date(3990)];
    const lower = (text) => text.toLowerCase();
    const all = () => map.with({ name, ids, since, lower }).query();
    // biome-ignore format: a table
    const plans = [
      [all().filter((u) => u.name.toLowerCase() === name.toLowerCase()), 'name', 1, 1],
      [all().filter(({ name: own }) => lower(name) === lower(own)), 'name', 1, 1],
      [all().filter((u) => u.name.toLowerCase().startsWith('n399')), 'name', 11, 11],
      [all().filter((u) => u.n >= 10 && u.n < 20 && /5/.test(u.name)), 'n', 10, 1],
      [all().filter((u) => u.at > since), 'at', 9, 9],
      [all().filter((u) => ids.includes(u.n) || u.tags.includes('t5')), 'n', 43, 43],
      [all().filter((u) => u.n > 3000).filter((u) => u.team === 7), 'team', 25, 25],
      [all().filter((u) => u.nick === 'n7'), 'nick', 1, 1],
      [all().filter((u) => u.nick?.startsWith('n399')), 'nick', 6, 6],
      [all().filter((u, key) => key === 'k00001' || u.n === 5), 'n', 2, 2],
      [all().sort((a, b) => b.n - a.n).limit(3), 'n', 3, 3],
      [all().filter((u) => u.team === 7).sort((a, b) => (a.n < b.n ? 1 : -1)).limit(2), 'team', 100, 2],
      [all().filter((u) => u.team === 7).sort(({ n: x }, { n: y }) => y - x).skip(2).limit(5), 'team', 7, 5],
      [all().filter((u, key) => key.startsWith('k0012') && u.n % 2), null, 10, 5],
      [all().filter((_, key) => key > 'k03997' || key === 'k00000'), null, 3, 3],
      // A scan could fail in the first test, on an entry that the index would skip.
      [all().filter((u) => u.name.trim() && u.n === 5), null, 4000, 1],
      [all().filter((u) => u.n === 5 || u.name.length === 0), null, 4000, 1],
      [all().filter((u) => u.n >= 0), null, 4000, 4000],
    ];
    for (const [at, [query, index, examined, matched]] of plans.entries())
      expect(await query.explain(), `row ${at}`).toEqual({ index, examined, matched });
  });

  test('does not rely on a capture that the filter changes', async () => {
    const { map } = await start();
    const box = { n: 5 };
    const moving = map
      .with({ box })
      .query()
      // biome-ignore lint/suspicious/noAssignInExpressions: the case under test
      .filter((u) => u.n === box.n && (box.n += 1000));
    expect(await moving.count()).toBe(4);
  });

  test('serves the snapshots of subscriptions and watches', async () => {
    const { server, map } = await start();
    const before = await metric(server.url, 'rows_read_total');
    const heard = [];
    await map
      .query()
      .filter((u) => u.n === 7)
      .subscribe(({ key }) => heard.push(key));
    await map
      .query()
      .filter((u) => u.team === 1)
      .count()
      .watch((count) => heard.push(count));
    await keysOf(
      map
        .query()
        .sort((a, b) => b.n - a.n)
        .limit(2),
    ).watch((keys) => heard.push(keys));
    expect(heard).toEqual(['k00007', 100, ['k03999', 'k03998']]);
    expect((await metric(server.url, 'rows_read_total')) - before).toBeLessThan(200);
  });

  test("a slow query's log line has the call that would have served it", async () => {
    const server = await owned(
      spawnServer({ logLevel: 'warn', logFormat: 'json', slowVisitorMs: 1 }),
    );
    const map = (await owned(connect(server.url))).map('m');
    await map.setMany(numbered(20_000, (n) => ({ buyer: `b${n}`, at: n, tags: [] })));
    const buyer = 'b7';
    const query = map
      .with({ buyer })
      .query()
      .filter((o) => o.buyer.trim() === buyer)
      .sort((a, b) => b.at - a.at)
      .limit(5);
    await query.toArray();
    const call = "createIndex('byBuyerAndAt', (value) => [value.buyer.trim(), value.at])";
    await until(() => expect(server.log()).toContain(`"suggestedIndex":"${call}"`));
    await new Function('map', `return map.${call}`)(map);
    expect(await query.explain()).toEqual({ index: 'byBuyerAndAt', examined: 1, matched: 1 });
  });
});

describe.each([true, false])(
  'a transaction that reads by index, with interpreter: %s',
  (interpreter) => {
    test('claims each ready job once, oldest first', async () => {
      const server = await owned(startServer({ interpreter }));
      const workers = await Promise.all(
        [1, 2].map(async () => (await owned(connect(server.url))).map('jobs')),
      );
      const [jobs] = workers;
      const total = interpreter ? 600 : 30;
      await jobs.createIndex('byState', (job) => [job.state, job.at]);
      await jobs.setMany(numbered(total, (n) => ({ state: 'ready', at: total - n })));
      const claim = (all) => {
        for (const [key, job] of all.entries({ index: 'byState', equals: ['ready'], limit: 1 })) {
          all.set(key, { ...job, state: 'taken' });
          return job.at;
        }
      };
      const claimed = await Promise.all(
        workers.map((map) =>
          Promise.all(Array.from({ length: total / 2 }, () => map.update(claim))),
        ),
      );
      for (const own of claimed) expect(own).toEqual(own.toSorted((a, b) => a - b));
      expect(claimed.flat().sort((a, b) => a - b)).toEqual(
        Array.from({ length: total }, (_, n) => n + 1),
      );
      expect(await jobs.update(claim)).toBeUndefined();
      if (interpreter) expect(await metric(server.url, 'visitor_runs_total', 'sandbox')).toBe(0);
    });

    test('sees its own writes in their places', async () => {
      const { map } = await scene({ interpreter });
      await map.createIndex('n', (n) => n);
      await map.setMany(Object.entries({ a: 1, b: 2, c: 3, d: 4 }));
      const seen = await map.update((all) => {
        all.set('a', 9);
        all.set('e', 2);
        all.set('f', 'text');
        all.delete('c');
        return [
          [...all.keys({ index: 'n', lt: 10 })],
          [...all.values({ index: 'n', gte: 3, reverse: true, limit: 2 })],
        ];
      });
      expect(seen).toEqual([
        ['b', 'e', 'd', 'a'],
        [9, 4],
      ]);
      const error = await errorOf(map.applyTo((all) => [...all.keys({ index: 'other' })]));
      expect(error).toMatchObject({
        code: 'INVALID_ARGUMENT',
        message: expect.stringContaining('no index "other"'),
      });
    });
  },
);
