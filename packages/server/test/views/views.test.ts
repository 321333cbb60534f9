import { connect } from '@sojourn/client';
import { describe, expect, test, vi } from 'vitest';
import { startProxy } from '../support/proxy.js';
import { errorOf, owned, scene, until } from '../support/scene.js';
import { durableStore, metric, startServer } from '../support/servers.js';
import { OWNER_RULES, ruledScene } from '../support/users.js';

/** On a cluster, the maps of a view must share a slot. */
const GROUPED = { colocate: [''] };

async function shownBy(result, options = {}) {
  const shown = [];
  const errors = [];
  const onError = (error) => errors.push(error);
  const watch = await result.watch((each) => shown.push(each), { onError, ...options });
  return Object.assign(shown, { errors, watch });
}

async function tracker(db, count = 3) {
  const [issues, people] = [db.map('issues'), db.map('people')];
  await issues.createIndex('byProject', (issue) => issue.project);
  await people.setMany([0, 1].map((n) => [`u${n}`, { name: `Name ${n}` }]));
  await issues.setMany(
    Array.from({ length: count }, (_, n) => [
      `i${n}`,
      { project: 'p', title: `Issue number ${n * 7919}`, assignee: `u${n % 2}` },
    ]),
  );
  return { issues, people };
}

function boardOf(db, project = 'p') {
  const maps = { issues: db.map('issues'), people: db.map('people') };
  return db.with({ project }).view(maps, ({ issues, people }) =>
    [...issues.entries({ index: 'byProject', equals: project })].map(([id, issue]) => ({
      ...issue,
      id,
      assignee: people.get(issue.assignee)?.name,
    })),
  );
}

const namesIn = (board) => board.map(({ assignee }) => assignee);

test('a view is awaited once, or watched, and a watch begins with the earlier writes', async () => {
  const { db } = await scene(GROUPED);
  const { people } = await tracker(db);
  expect(namesIn(await boardOf(db))).toEqual(['Name 0', 'Name 1', 'Name 0']);
  const first = await shownBy(boardOf(db));
  void people.set('u1', { name: 'Ada' });
  const second = await shownBy(boardOf(db));
  expect(namesIn(second[0])).toEqual(['Name 0', 'Ada', 'Name 0']);
  await db.caughtUp();
  expect(first.at(-1)).toEqual(second[0]);
  expect(await db.view([people, people], ([a, b]) => a.size + b.size)).toBe(4);
});

test.each([
  ['interpreted', ({ a, b }) => (a.get('k') ?? 0) + (b.get('k') ?? 0)],
  ['sandboxed', ({ a, b }) => /^/.test('') && (a.get('k') ?? 0) + (b.get('k') ?? 0)],
])('an %s view never shows half of a transaction', async (_, total) => {
  const { db } = await scene(GROUPED);
  const maps = { a: db.map('a'), b: db.map('b') };
  const shown = await shownBy(db.with({ total }).view(maps, (m) => [total(m), m.a.get('k')]));
  for (let n = 1; n <= 150; n++)
    await db.with({ n }).update(maps, ({ a, b }) => [a.set('k', n), b.set('k', -n)]);
  await db.caughtUp();
  expect(shown.filter(([sum]) => sum !== 0)).toEqual([]);
  expect(shown.at(-1)).toEqual([0, 150]);
});

test('equal views share their runs, and outlast each other', async () => {
  const { server, db } = await scene(GROUPED);
  const { people } = await tracker(db);
  const other = await owned(connect(server.url));
  const all = await Promise.all([db, other, db, other].map((each) => shownBy(boardOf(each))));
  await shownBy(boardOf(db, 'another'));
  await all[0].watch.close();
  await people.set('u0', { name: 'Ada' });
  await Promise.all([db.caughtUp(), other.caughtUp()]);
  expect(all.map((shown) => shown.length)).toEqual([1, 2, 2, 2]);
  expect(await metric(server.url, 'view_runs_total')).toBe(3);
  await Promise.all([db.close(), other.close()]);
  await until(async () => expect(await metric(server.url, 'views')).toBe(0));
  expect(await metric(server.url, 'view_bytes')).toBe(0);
});

test('users share a view only if they may see the same entries', async () => {
  const rules = { m: { read: (v, _key, user) => v.team === user.team }, own: OWNER_RULES };
  const { server, admin, signIn } = await ruledScene(rules, GROUPED);
  const claims = { team: 'red' };
  const users = [await signIn('ada', claims), await signIn('bob', { team: 'red' })];
  users.push(await signIn('eve', { team: 'blue' }), admin);
  const keysOf = (db) => shownBy(db.view([db.map('m')], ([m]) => [...m.keys()]));
  const all = await Promise.all(users.map(keysOf));
  const latest = async () => {
    await Promise.all(users.map((db) => db.caughtUp()));
    return all.map((shown) => shown.at(-1).join());
  };
  await admin.map('m').set('r', { team: 'red' });
  expect(await latest()).toEqual(['r', 'r', '', 'r']);
  // Three first runs, and then none for the blue team, to which nothing has happened.
  expect(await metric(server.url, 'view_runs_total')).toBe(5);
  await admin.map('m').set('b', { team: 'blue' });
  claims.team = 'blue';
  await users[0].renewToken();
  expect(await latest()).toEqual(['b', 'r', 'b', 'b,r']);
  const unruled = users[0].view([users[0].map('m'), users[0].map('other')], () => 1);
  expect((await errorOf(unruled.watch(() => {}))).code).toBe('FORBIDDEN');
});

test('results travel as patches, and a view outlasts its connection and its server', async () => {
  const store = durableStore();
  await owned({ close: store.remove });
  let server = await startServer({ ...store.options, ...GROUPED });
  await owned({ close: () => server.close() });
  const proxy = await owned(startProxy(() => server.url));
  const db = await owned(connect(proxy.url));
  const { issues, people } = await tracker(db, 600);
  const shown = await shownBy(boardOf(db));
  const bytesBefore = proxy.state.bytesDown;
  await issues.set('i300', { project: 'p', title: 'Changed', assignee: 'u0' });
  await db.caughtUp();
  expect(shown).toHaveLength(2);
  expect(proxy.state.bytesDown - bytesBefore).toBeLessThan(500);

  proxy.cut();
  await people.set('u0', { name: 'Ada' });
  await db.caughtUp();
  expect(shown.at(-1)[0].assignee).toBe('Ada');
  await server.close();
  server = await startServer({ ...store.options, ...GROUPED });
  await (await owned(connect(server.url))).map('people').set('u0', { name: 'Bob' });
  await db.caughtUp();
  expect(shown.at(-1)).toEqual(await boardOf(db));
  expect([shown.length, shown.errors]).toEqual([4, []]);
});

test('a view follows an entry that expires with no reader', async () => {
  const { db, map } = await scene();
  const shown = await shownBy(db.view([map], ([m]) => m.has('k')));
  await map.set('k', 1, { ttlMs: 3_600_000 });
  await db.caughtUp();
  await map.expire('k', 20);
  await until(() => expect([...shown]).toEqual([false, true, false]));
});

test('a slow view holds up neither a write nor another view, and then shows the latest', async () => {
  const { server, db, map } = await scene({ limits: { callMs: 600_000 } });
  await map.set('spins', false);
  const slow = await shownBy(
    db.view([map], ([m]) => {
      while (m.get('spins'));
      return m.get('n');
    }),
  );
  const quick = await shownBy(db.view([map], ([m]) => /^/.test('') && m.get('n')));
  await map.set('spins', true);
  for (let n = 1; n <= 5; n++) {
    // A range takes a sandboxed transaction to a process of its own.
    await map.with({ n }).update((m) => /^/.test([...m.keys()].join()) && m.set('n', n));
    await until(() => expect(quick.at(-1)).toBe(n));
  }
  expect([...slow]).toEqual([undefined]);
  await slow.watch.close();
  await until(async () => expect(await metric(server.url, 'views')).toBe(1));
});

describe('a watch of a view ends with a clear error', () => {
  const failureOf = (result) => errorOf(result.watch(() => {}));

  test('if it uses the clock, ttl or random numbers, which a single run may', async () => {
    const { db, map } = await scene();
    await map.set('k', 1);
    const visitors = {
      'the clock': ([m]) => m.get('k') && Date.now(),
      'Math.random()': () => Math.random(),
      ttl: ([m]) => m.ttl('k') ?? 0,
    };
    for (const [what, visitor] of Object.entries(visitors)) {
      expect(await db.view([map], visitor)).toBeTypeOf('number');
      const { code, message } = await failureOf(db.view([map], visitor));
      expect([code, message]).toEqual(['VISITOR_THREW', expect.stringContaining(`use ${what}:`)]);
    }
  });

  test('if it throws, writes, or its index is dropped', async () => {
    const { db } = await scene(GROUPED);
    const { issues, people } = await tracker(db);
    const writing = await failureOf(db.view([people], ([m]) => m.delete('u0')));
    expect(writing.message).toContain('only reads');
    expect((await failureOf(db.view([people], ([m]) => m.keys()))).message).toContain('Spread it');
    const name = await shownBy(db.view([people], ([m]) => m.get('u0').name));
    const board = await shownBy(boardOf(db));
    await people.delete('u0');
    await issues.dropIndex('byProject');
    await db.caughtUp();
    expect(name.errors[0].cause).toBeInstanceOf(TypeError);
    expect(board.errors[0].message).toContain('has no index "byProject"');
    expect((await failureOf(db.view({}, () => 1))).message).toContain('db.view needs a map');
  });

  test('past a limit, which it names', async () => {
    const limits = { viewReads: 50, viewBytes: 2 ** 20, callMs: 200 };
    const { admin: db, signIn } = await ruledScene({ m: { read: () => true } }, { limits });
    const map = db.map('m');
    await map.setMany(Array.from({ length: 80 }, (_, n) => [`${n}`, n]));
    expect((await shownBy(db.view([map], ([m]) => [...m.values()].length)))[0]).toBe(80);
    const textOf = (client, length) =>
      client.with({ length }).view([client.map('m')], () => 'x'.repeat(length));
    const user = await signIn('ada');
    const failures = [
      db.view([map], ([m]) => Array.from({ length: 51 }, (_, n) => m.get(`${n}`))),
      textOf(db, 2 ** 20),
      textOf(user, 2 ** 16),
      db.view([map], () => {
        for (;;);
      }),
    ];
    const found = [];
    for (const view of failures) {
      const { code, message } = await failureOf(view);
      found.push([code, /the limit (\w+)/.exec(message)[1]]);
    }
    expect(found).toEqual([
      ['TOO_LARGE', 'viewReads'],
      ['OVERLOADED', 'viewBytes'],
      ['OVERLOADED', 'viewBytes'],
      ['TIME_LIMIT', 'callMs'],
    ]);
    expect((await shownBy(textOf(user, 2 ** 15)))[0]).toHaveLength(2 ** 15);
  });
});

test('a view that has caught the lack of an index runs again once that is built', async () => {
  const { db, map } = await scene();
  await map.set('k', 1);
  const view = db.view([map], ([m]) => {
    try {
      return [...m.keys({ index: 'byValue' })];
    } catch {
      return 'none';
    }
  });
  const shown = await shownBy(view);
  await map.createIndex('byValue', (n) => n);
  await db.caughtUp();
  expect([...shown]).toEqual(['none', ['k']]);
});

describe('caughtUp', () => {
  test('waits for every kind of live query, and for their listeners', async () => {
    const { server, db, map } = await scene();
    const writer = (await owned(connect(server.url))).map('m');
    const latest = {};
    const noteAs = (name) => async (value) => {
      await new Promise((resolve) => setTimeout(resolve, 1));
      latest[name] = value;
    };
    const query = map.query().filter((n) => n >= 0);
    await query.sum((n) => n).watch(noteAs('sum'));
    await query.max((n) => n).watch(noteAs('max'));
    await query
      .sort((a, b) => b - a)
      .first()
      .watch(noteAs('top'));
    await db.view([map], ([m]) => m.get('k')).watch(noteAs('view'));
    await query.subscribe(({ value }) => noteAs('subscription')(value));
    void (async () => {
      for await (const { value } of query.changes()) latest.loop = value;
    })();
    for (let n = 1; n <= 40; n++) {
      await Promise.all([writer.set('k', n), n % 2 && writer.set('unmatched', -n)]);
      await db.caughtUp();
      expect(latest).toEqual({ sum: n, max: n, top: n, view: n, subscription: n, loop: n });
    }
  });

  test('waits for one that is still starting, and not for one that is closed', async () => {
    const { db, map } = await scene();
    await db.caughtUp();
    await map.set('k', 1);
    const listener = vi.fn();
    void map.query().count().watch(listener);
    const stuck = await map.query().subscribe(() => new Promise(() => {}), { initial: false });
    await map.set('k', 2);
    const caughtUp = db.caughtUp();
    await stuck.close();
    await caughtUp;
    expect(listener.mock.calls).toEqual([[1]]);
  });

  test('says so if a listener never returns', async () => {
    const { server, map } = await scene();
    const db = await owned(connect(server.url, { requestTimeoutMs: 1500 }));
    await db
      .map('m')
      .query()
      .subscribe(() => new Promise(() => {}));
    await map.set('k', 1);
    expect((await errorOf(db.caughtUp())).code).toBe('TIME_LIMIT');
  });
});
