import { closure, connect } from '@sojourn/client';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { errorOf, owned, scene, until } from '../support/scene.js';
import { durableStore, metric, spawnServer } from '../support/servers.js';
import { COUNT, objectOf, PATHS } from '../support/triggers.js';

const UUID = /^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/;
const open = (options = {}) => scene({ colocate: [''], ...options });

const LOG = ({ key, before, after }, { log }) => {
  log.set(`${log.size}`.padStart(4, '0'), [key, before ?? null, after ?? null]);
};

describe.each(PATHS)('in %s', (path, as) => {
  test('every writer fires it once for each entry that it changes', async () => {
    const { server, db, map } = await open();
    const log = db.map('log');
    await map.setTrigger('log', { log }, as(LOG));
    const changes = async (work) => {
      await work;
      const logged = await log.query().toArray();
      await log.clear();
      return logged.map((each) => each.join(' ').trim());
    };
    expect(await changes(map.set('a', 1))).toEqual(['a  1']);
    expect(await changes(map.set('a', 2, { keepTtl: true }))).toEqual(['a 1 2']);
    expect(await changes(map.setIfAbsent('b', 1))).toEqual(['b  1']);
    expect(await changes(map.updateKey('b', (n) => n + 1))).toEqual(['b 1 2']);
    expect(await changes(map.updateKey('b', (n) => (/./.test(n) ? 3 : 0)))).toEqual(['b 2 3']);
    expect(await changes(map.expire('a', 3_600_000))).toEqual(['a 2 2']);
    expect(await changes(map.setMany(Object.entries({ c: 1, d: 1 })))).toEqual(['c  1', 'd  1']);
    const twice = (m) => [5, 6].map((n) => m.set('c', n)).length;
    expect(await changes(db.update([map], ([m]) => m.set('c', 4)))).toEqual(['c 1 4']);
    expect(await changes(map.update(twice))).toEqual(['c 4 6']);
    const scan = (m) => m.set('d', [...m.keys()].filter((key) => /./.test(key)).length);
    expect(await changes(map.update(scan))).toEqual(['d 1 4']);
    const fromC = map.query({ gte: 'c' });
    expect(await changes(fromC.updateEach((n) => n + 1))).toEqual(['c 6 7', 'd 4 5']);
    expect(await changes(map.delete('d'))).toEqual(['d 5']);
    expect(await changes(fromC.deleteEach())).toEqual(['c 7']);

    const unchanged = [
      map.set('b', 3),
      map.delete('none'),
      map.setIfAbsent('b', 9),
      map.update((m) => m.set('x', 1) ?? m.delete('x')),
    ];
    expect(await changes(Promise.all(unchanged))).toEqual([]);
    expect(await changes(map.clear())).toEqual(['a 2', 'b 3']);
    expect(await metric(server.url, 'trigger_failures_total')).toBe(0);
    // The calls with a regular expression are the only others that need the sandbox.
    const inSandbox = await metric(server.url, 'visitor_runs_total', 'sandbox');
    expect(inSandbox > 10).toBe(path === 'the sandbox');
  });

  test('a throw undoes the whole call, whoever makes it', async () => {
    const { db, map } = await open();
    const totals = db.map('totals');
    await map.setMany(Object.entries({ keep: 1, other: 1 }));
    await map.setTrigger('count', { totals }, as(COUNT));
    const schema = ({ key, after }) => {
      if (after < 0 || (key === 'keep' && !after)) throw new RangeError(`Not ${key}.`);
    };
    await map.setTrigger('schema', {}, as(schema));
    const many = Array.from({ length: 900 }, (_, n) => [`k${n}`, n === 899 ? -1 : n]);
    const calls = [
      map.set('x', -1),
      map.setMany(many),
      map.clear(),
      map.delete('keep'),
      db.update({ map, totals }, ({ map, totals }) => totals.set('own', 1) ?? map.set('x', -1)),
    ];
    for (const error of await Promise.all(calls.map(errorOf))) {
      expect(error.code).toBe('CONSTRAINT_VIOLATED');
      expect(error.cause).toBeInstanceOf(RangeError);
      expect(error.message).toMatch(
        /^The trigger "schema" of the map "m" threw on key .*\n {2}in: /,
      );
    }
    expect([await objectOf(map), await objectOf(totals)]).toEqual([{ keep: 1, other: 1 }, {}]);
  });

  test("triggers run by name, each on what those before it wrote, and the result is the call's own", async () => {
    const { db, map } = await open();
    const log = db.map('log');
    const append = (mark) =>
      closure(
        ({ key, before, after }, { map }) => {
          if (after && !before) map.set(key, after + mark);
        },
        { mark },
      );
    await map.setTrigger('c', { map }, as(append('c')));
    await map.setTrigger('d', { log }, as(LOG));
    await map.setTrigger('b', { map }, as(append('b')));
    await map.setTrigger('a', { log }, as(LOG));
    expect(await map.updateKey('k', (text) => `${text}-`, { initial: '' })).toBe('-');
    expect(await map.get('k')).toBe('-bc');
    expect(await log.query().toArray()).toEqual([
      ['k', null, '-'],
      ['k', null, '-bc'],
      ['k', '-', '-bc'],
    ]);
  });

  test('writes fire other triggers 8 deep, and a write to its own entry does not fire it again', async () => {
    const { map } = await open();
    const countDown = ({ key, after }, { map }) => {
      map.set(key, after + 100);
      if (after > 1) map.set(`${key}+`, after - 1);
    };
    await map.setTrigger('down', { map }, as(countDown));
    await map.set('a', 8);
    expect(await map.query().toArray()).toEqual([108, 107, 106, 105, 104, 103, 102, 101]);
    const error = await errorOf(map.set('b', 9));
    expect(error).toMatchObject({ code: 'TOO_LARGE', message: expect.stringContaining('8 deep') });
    expect(await map.size()).toBe(8);
  });

  test("it reads ranges and indexes with the call's writes in them, and unique indexes are judged last", async () => {
    const { db, map } = await open();
    const totals = db.map('totals');
    await map.createIndex('byTeam', (user) => user.team);
    await map.createIndex('byMail', (user) => user.mail.toLowerCase(), { unique: true });
    const keep = ({ key, before, after }, { map, totals }) => {
      if (after && !after.mail) map.set(key, { ...after, mail: after.fallback ?? key });
      for (const { team } of [before, after].filter(Boolean))
        totals.set(team, [...map.keys({ index: 'byTeam', equals: team })].join());
      totals.set('all', [...map.keys({ reverse: true })].join());
    };
    await map.setTrigger('keep', { map, totals }, as(keep));
    await map.setMany(Object.entries({ a: { team: 'x' }, b: { team: 'x' }, c: { team: 'y' } }));
    await map.update((m) => m.delete('c') && m.set('a', { ...m.get('a'), team: 'y' }));
    expect(await objectOf(totals)).toEqual({ all: 'b,a', x: 'b', y: 'a' });
    const error = await errorOf(map.set('d', { team: 'z', fallback: 'A' }));
    expect([error.code, await totals.has('z')]).toEqual(['CONSTRAINT_VIOLATED', false]);
    expect(await map.query({ index: 'byMail' }).count()).toBe(2);
  });

  test('a delete cascades to thousands of entries, and their triggers see each', async () => {
    const { db, map } = await open();
    const [children, totals] = [db.map('children'), db.map('totals')];
    await children.createIndex('byParent', (child) => child.parent);
    await children.setTrigger('count', { totals }, as(COUNT));
    const cascade = ({ key, after }, { children }) => {
      if (after) return;
      for (const child of children.keys({ index: 'byParent', equals: key })) children.delete(child);
    };
    await map.setTrigger('cascade', { children }, as(cascade));
    await map.setMany(['big', ...'0123456789'].map((key) => [key, 1]));
    await children.setMany(
      Array.from({ length: 2500 }, (_, n) => [`${n}`, { parent: n < 2400 ? 'big' : `${n % 10}` }]),
    );
    await map.delete('big');
    expect([await children.size(), await totals.get('size')]).toEqual([100, 100]);
    await map.clear();
    expect([await children.size(), await totals.get('size')]).toEqual([0, 0]);
  });

  test('each run draws its own random ids, and has the time of the commit', async () => {
    const { db, map } = await open();
    const log = db.map('log');
    const note = (_, { log }) => log.set(crypto.randomUUID(), Date.now());
    await map.setTrigger('one', { log }, as(note));
    await map.setTrigger('two', { log }, as(note));
    const began = Date.now();
    await Promise.all([
      map.setMany(Array.from({ length: 300 }, (_, n) => [`${n}`, n])),
      ...Array.from({ length: 50 }, () => map.updateKey('hot', (n) => n + 1, { initial: 0 })),
    ]);
    const entries = await log.query().entries();
    expect(entries).toHaveLength(700);
    for (const [key, time] of entries) expect(UUID.test(key) && time >= began).toBe(true);
  });

  test('changing `after` in place is refused, since it would store nothing', async () => {
    const { map } = await open();
    await map.setTrigger(
      'slip',
      {},
      as(({ after }) => void Object.assign(after, { n: 2 })),
    );
    expect((await errorOf(map.set('k', { n: 1 }))).message).toContain('change would be lost');
    const saved = ({ key, after }, { map }) => map.set(key, Object.assign(after, { n: 2 }));
    await map.setTrigger('slip', { map }, as(saved));
    await map.set('k', { n: 1 });
    expect(await map.get('k')).toEqual({ n: 2 });
  });

  test('what triggers write is bounded', async () => {
    const { db, map } = await open({ limits: { transactionBytes: 100_000 } });
    const log = db.map('log');
    await map.setTrigger(
      'big',
      { log },
      as(({ key }, { log }) => log.set(key, 'x'.repeat(30_000))),
    );
    const error = await errorOf(map.setMany([...'abcd'].map((key) => [key, 1])));
    expect([error.code, await map.size(), await log.size()]).toEqual(['TOO_LARGE', 0, 0]);
    await map.setMany([...'abc'].map((key) => [key, 1]));
  });

  test('its lines are printed by a client that may read all its maps, once', async () => {
    const { map } = await open();
    const log = vi.spyOn(console, 'log').mockImplementation(() => {});
    onTestFinished(() => log.mockRestore());
    await map.setTrigger(
      'say',
      { map },
      as(({ key }, { map }) => console.log(key, map.has('x'))),
    );
    await map.set('k', 1);
    expect(log.mock.calls).toEqual([['k false']]);
  });
});

test('triggers are listed, replaced and dropped, and survive a restart beside the indexes', async () => {
  const { options, remove } = durableStore();
  onTestFinished(remove);
  const first = await open(options);
  const step = 5;
  const add = ({ key, after }, [, totals]) => totals.set(key, after + step);
  const set = () =>
    first.map.with({ step }).setTrigger('add', [first.map, first.db.map('totals')], add);
  await first.map.setTrigger('add', {}, () => {});
  await Promise.all([set(), set()]);
  await first.map.setTrigger('Z', {}, () => {});
  await first.map.createIndex('byN', (n) => n);
  await first.map.createIndex('gone', (n) => -n);
  await first.map.dropIndex('gone');
  await first.server.close();

  const { db, map } = await open(options);
  expect(await map.triggers()).toEqual([
    { name: 'Z', source: '() => {}', maps: [] },
    { name: 'add', source: expect.stringContaining('after + step'), maps: ['m', 'totals'] },
  ]);
  await map.set('k', 1);
  expect(await db.map('totals').get('k')).toBe(6);
  expect([await map.dropTrigger('add'), await map.dropTrigger('add')]).toEqual([true, false]);
  await map.set('k', 2);
  expect(await db.map('totals').get('k')).toBe(6);
  expect(await map.query({ index: 'byN' }).toArray()).toEqual([2]);
});

test('bad arguments and limits are refused with the way out', async () => {
  const { db, map } = await open({ limits: { triggers: 1, triggerBytes: 1000 } });
  const long = 'x'.repeat(1000);
  await map.setTrigger('a', {}, () => {});
  const refusals = [
    [map.setTrigger('b', {}, () => {}), 'TOO_LARGE', 'Drop one first'],
    [map.with({ long }).setTrigger('a', {}, () => long), 'TOO_LARGE', 'triggerBytes'],
    [map.setTrigger('a', () => {}), 'INVALID_ARGUMENT', 'The maps of setTrigger'],
    [map.setTrigger('a', map, () => {}), 'INVALID_ARGUMENT', 'The maps of setTrigger'],
    [map.setTrigger('a', { other: 'name' }, () => {}), 'INVALID_ARGUMENT', 'db.map(name)'],
    [map.setTrigger(1, {}, () => {}), 'INVALID_ARGUMENT', "A trigger's name"],
    [map.setTrigger('a', {}, async () => {}), 'UNSUPPORTED_FUNCTION', 'async'],
    [db.map('sojourn.failures').setTrigger('a', {}, () => {}), 'INVALID_ARGUMENT', 'subscribe'],
  ].map(([call, ...rest]) => [errorOf(call), ...rest]);
  for (const [error, code, words] of refusals)
    expect(await error).toMatchObject({ code, message: expect.stringContaining(words) });
  expect(await map.triggers()).toHaveLength(1);
});

test("a trigger keeps its client's time zone, whoever writes", async () => {
  const { server, map } = await open();
  onTestFinished(() => void Object.assign(process.env, { TZ: 'UTC' }));
  process.env.TZ = 'Asia/Tokyo';
  const tokyo = (await owned(connect(server.url))).map('m');
  await tokyo.setTrigger('hour', [tokyo], ({ key, after }, [m]) => m.set(key, after.getHours()));
  process.env.TZ = 'UTC';
  await map.set('k', new Date(0));
  expect(await map.get('k')).toBe(9);
});

test('a trigger that never ends holds up only its own maps', async () => {
  const limits = { callMs: 60_000 };
  const server = await owned(spawnServer({ colocate: [''], logLevel: 'warn', limits }));
  const [db, other] = [await connect(server.url), await owned(connect(server.url))];
  const forever = ({ after }) => {
    while (after === 'spin');
  };
  await db.map('stuck').setTrigger('forever', {}, forever);
  await other.map('checked').setTrigger('schema', {}, ({ after }) => /./.test(after));
  await other.map('stuck').set('k', 'fine');
  const stuck = errorOf(db.map('stuck').set('k', 'spin'));
  await until(async () =>
    expect(await metric(server.url, 'sandbox_starts_total')).toBeGreaterThan(2),
  );
  for (let n = 0; n < 20; n++) {
    await other.map('plain').updateKey('k', (count) => count + 1, { initial: 0 });
    await other.map('checked').set('k', n);
  }
  expect(await Promise.race([stuck, 'still running'])).toBe('still running');
  void db.close();
  await server.kill();
});

test('a trigger past its time fails the call, and the log and the metrics name it', async () => {
  const options = { colocate: [''], logLevel: 'warn', slowVisitorMs: 20, limits: { callMs: 150 } };
  const server = await owned(spawnServer(options));
  const map = (await owned(connect(server.url))).map('m');
  await map.setTrigger('spinner', {}, ({ after }) => {
    while (after === 'spin');
  });
  const [spun, fine] = await Promise.all([errorOf(map.set('a', 'spin')), map.set('b', 'fine')]);
  expect([spun.code, fine, await map.has('a')]).toEqual(['TIME_LIMIT', undefined, false]);
  expect(spun.message).toContain('The trigger "spinner" of the map "m" failed on key "a"');
  await until(() => expect(server.log()).toMatch(/"trigger":"spinner".*"msg":"slow visitor"/));
  expect(server.log()).toMatch(/"map":"m","trigger":"spinner".*"msg":"a trigger failed"/);
  const labels = 'map="m",trigger="spinner"';
  expect(await metric(server.url, 'trigger_failures_total', labels)).toBe(1);
  expect(await metric(server.url, 'trigger_runs_total', labels)).toBeGreaterThan(0);
  expect(await metric(server.url, 'trigger_seconds_total', labels)).toBeGreaterThan(0.1);
});

test('a trigger in the sandbox may spend longer on its reads than a quick one may run', async () => {
  const { db, map } = await scene({ colocate: [''] });
  const numbers = db.map('numbers');
  await numbers.setMany(Array.from({ length: 1500 }, (_, n) => [`k${n}`, 1]));
  await map.setTrigger('sum', { numbers }, ({ key }, { numbers }) => {
    let sum = 0;
    for (let n = 0; n < 1500; n++) sum += /./.test('x') && numbers.get(`k${n}`);
    numbers.set(key, sum);
  });
  for (const key of ['a', 'b', 'c']) await map.set(key, 0);
  expect(await numbers.getMany(['a', 'b', 'c'])).toEqual([1500, 1500, 1500]);
});
