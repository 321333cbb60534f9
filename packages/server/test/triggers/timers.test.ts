import { setTimeout as pause } from 'node:timers/promises';
import { closure } from '@sojourn/client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { errorOf, scene, scratchFolder, until } from '../support/scene.js';
import { durableStore } from '../support/servers.js';
import { COUNT, objectOf, PATHS } from '../support/triggers.js';

const open = (options = {}) => scene({ colocate: [''], ...options });
const numbered = (count) => Array.from({ length: count }, (_, n) => [`k${n}`, n]);

const DELIVER = ({ key, before, after, cause, user }, { inbox }) => {
  if (cause !== 'expiry') return;
  inbox.set(key, [...(inbox.get(key) ?? []), { before, after, user }]);
};

describe.each(PATHS)('in %s', (_, as) => {
  test('a timer fires once with no reader, unless it is deleted or renewed first', async () => {
    const { db, map } = await open();
    const inbox = db.map('inbox');
    await map.setTrigger('due', { inbox }, as(DELIVER));
    await map.update((m) => {
      for (const key of ['fires', 'deleted', 'renewed']) m.set(key, key, { ttlMs: 3_600_000 });
    });
    await Promise.all([
      map.delete('deleted'),
      map.expire('renewed', null),
      map.expire('fires', 20),
    ]);
    await until(async () => expect(await inbox.size()).toBe(1));
    expect(await objectOf(inbox)).toEqual({ fires: [{ before: 'fires' }] });
    expect(await objectOf(map)).toEqual({ renewed: 'renewed' });
  });

  test('a trigger that sets its entry again makes a recurring job, which no reader finds missing', async () => {
    const { db, map } = await open();
    const totals = db.map('totals');
    const again = ({ key, before, cause }, { map }) => {
      if (cause === 'expiry' && before < 30) map.set(key, before + 1, { ttlMs: 2 });
      else if (cause === 'expiry') map.set(key, 'done');
    };
    await map.setTrigger('again', { map }, as(again));
    await map.setTrigger('count', { totals }, as(COUNT));
    await map.set('job', 0, { ttlMs: 2 });
    const look = ([map, totals]) => [map.size, [...map.keys()].length, totals.get('size')];
    const watched = new Set();
    const view = db.view([map, totals], ([map, totals]) => [map.has('job'), totals.get('size')]);
    await view.watch((result) => watched.add(`${result}`));
    for (let value = 0; value !== 'done'; value = await map.get('job')) {
      expect(value).toBeDefined();
      expect(await db.applyTo([map, totals], look)).toEqual([1, 1, 1]);
      expect(await map.query().count()).toBe(1);
    }
    expect(await objectOf(totals)).toEqual({ size: 1, expired: 31 });
    expect([...watched]).toEqual(['true,1']);
  });

  test('thousands that come due together fire once each, while calls meet them', async () => {
    const { db, map } = await open();
    const [inbox, totals] = [db.map('inbox'), db.map('totals')];
    await map.setTrigger('count', { totals }, as(COUNT));
    await map.setTrigger('due', { inbox }, as(DELIVER));
    await map.setMany(numbered(3000), { ttlMs: 1 });
    await pause(2);
    const balance = ([map, totals]) => /./.test('x') && map.size - totals.get('size');
    const answers = await Promise.all([
      map.get('k2999'),
      map.setIfAbsent('k2998', 'new'),
      map.query().count(),
      db.applyTo([map, totals], balance),
    ]);
    expect(answers).toEqual([undefined, true, 1, 0]);
    expect(await objectOf(totals)).toEqual({ size: 1, expired: 3000 });
    expect(await inbox.query().sum((fired) => fired.length)).toBe(3000);
  });

  test('a timer whose trigger fails is kept with its error, and the other triggers still count it', async () => {
    const { db, map } = await open();
    const [inbox, totals, failures] = ['inbox', 'totals', 'sojourn.failures'].map((name) =>
      db.map(name),
    );
    await inbox.createIndex('byTo', (mail) => mail.to, { unique: true });
    await inbox.set('first', { to: 'taken' });
    const send = ({ key, before, cause }, { inbox }) => {
      if (cause !== 'expiry') return;
      inbox.set(key, before);
      if (before.to === 'nobody') throw new RangeError('No such user.');
    };
    await map.setTrigger('count', { totals }, as(COUNT));
    await map.setTrigger('a-send', { inbox }, as(send));
    const mails = ['nobody', 'ada', 'taken', 'bob'].map((to) => [to, { to, at: new Date(5) }]);
    await map.setMany(mails, { ttlMs: 5 });
    await until(async () => expect(await totals.get('expired')).toBe(4));
    expect(Object.keys(await objectOf(inbox))).toEqual(['ada', 'bob', 'first']);
    const kept = await failures
      .query()
      .sort((a, b) => (a.key < b.key ? -1 : 1))
      .toArray();
    const failure = (key, words) => ({
      ...{ map: 'm', key, value: { to: key, at: new Date(5) } },
      ...{ trigger: 'a-send', expiredAt: expect.any(Date) },
      error: { code: 'CONSTRAINT_VIOLATED', message: expect.stringContaining(words) },
    });
    expect(kept).toEqual([failure('nobody', 'No such user.'), failure('taken', 'unique index')]);
    expect([await map.size(), await totals.get('size')]).toEqual([0, 0]);
  });

  test('a call that meets a timer gets its answer, also if that timer must wait for others', async () => {
    const { db, map } = await open();
    const [plain, totals] = [db.map('plain'), db.map('totals')];
    const cancel = ({ key, cause }, { map, plain, totals }) => {
      if (cause === 'expiry' && key === 'late') map.delete('early');
      if (cause === 'expiry') totals.set(key, key === 'sized' ? plain.size : 'fired');
    };
    await map.setTrigger('cancel', { map, plain, totals }, as(cancel));
    await db.update([map, plain], ([map, plain]) => {
      for (let n = 0; n < 3000; n++) plain.set(`k${n}`, n, { ttlMs: 1 });
      // More than a page of timers come before the two.
      for (let n = 0; n < 3000; n++) map.set(`k${n}`, n, { ttlMs: 1 });
      map.set('early', 0, { ttlMs: 2 });
      map.set('late', 0, { ttlMs: 3 });
      map.set('sized', 0, { ttlMs: 1 });
    });
    await pause(4);
    expect(await map.getMany(['sized', 'late'])).toEqual([undefined, undefined]);
    expect(await totals.getMany(['sized', 'early', 'late'])).toEqual([0, 'fired', 'fired']);
  });

  test('jobs that recur faster than they can fire keep no call from its answer', async () => {
    const { db, map } = await open();
    const totals = db.map('totals');
    const again = ({ key, cause }, { map }) => cause === 'expiry' && map.set(key, 0, { ttlMs: 1 });
    await map.setTrigger('again', { map }, as(again));
    const look = ({ after }, { map, totals }) => after === 0 && totals.set('size', map.size);
    await totals.setTrigger('look', { map, totals }, as(look));
    await map.setMany(numbered(1100), { ttlMs: 1 });
    await pause(2);
    expect([await map.size(), await map.applyTo((m) => m.size)]).toEqual([1100, 1100]);
    await totals.set('size', 0);
    expect(await totals.get('size')).toBe(1100);
    await map.clear();
    expect(await map.size()).toBe(0);
  });

  test("a call's trigger sees no entry that is due, in a map whose timers lag", async () => {
    const { db, map } = await open();
    const [inbox, totals] = [db.map('inbox'), db.map('totals')];
    await map.setTrigger('count', { totals }, as(COUNT));
    const look = ({ key }, { map, totals }) =>
      totals.set(key, [map.has('k2999'), [...map.keys({ limit: 1, reverse: true })], map.size]);
    await inbox.setTrigger('look', { map, totals }, as(look));
    await map.setMany(numbered(3000), { ttlMs: 1 });
    await pause(2);
    await inbox.set('seen', 1);
    expect(await objectOf(totals)).toEqual({ seen: [false, [], 0], size: 0, expired: 3000 });
  });
});

test('timers that came due while no server was up fire after the start, and none cancels an earlier one', async () => {
  const { options, remove } = durableStore();
  onTestFinished(remove);
  const first = await open(options);
  const [inbox, totals] = [first.db.map('inbox'), first.db.map('totals')];
  await first.map.setTrigger('due', { inbox }, DELIVER);
  await totals.setTrigger('cancel', { map: first.map }, ({ cause }, { map }) => {
    if (cause === 'expiry') map.delete('last');
  });
  const dueAt = Date.now() + 1000;
  await first.db.with({ dueAt }).update([first.map, totals], ([map, totals]) => {
    const ttlMs = Math.max(1, dueAt - Date.now());
    for (let n = 0; n < 1500; n++) map.set(`k${n}`, n, { ttlMs });
    map.set('last', 0, { ttlMs: ttlMs + 1 });
    totals.set('later', 0, { ttlMs: ttlMs + 2 });
  });
  await first.server.close();
  await pause(dueAt + 10 - Date.now());
  const { db } = await open(options);
  await until(async () => expect(await db.map('inbox').has('last')).toBe(true));
  await until(async () =>
    expect(
      await db
        .map('inbox')
        .query()
        .sum((all) => all.length),
    ).toBe(1501),
  );
});

test('a server that may not run a trigger refuses writes, and keeps the timers for one that may', async () => {
  const { options, remove } = durableStore();
  onTestFinished(remove);
  const [recordCode, allowCode] = ['all', 'some'].map((name) => `${scratchFolder()}/${name}`);
  const NOTE = ({ key, cause }, { inbox }) => cause === 'expiry' && inbox.set(key, 'fired');
  const recorder = await open({ recordCode: allowCode });
  await recorder.map.setTrigger('note', { inbox: recorder.db.map('inbox') }, NOTE);
  await recorder.server.close();
  const first = await open({ ...options, recordCode });
  await first.map.setTrigger('due', { inbox: first.db.map('inbox') }, DELIVER);
  await first.map.set('plain', 1);
  await first.map.set('timer', 1, { ttlMs: 500 });
  await first.db.map('other').setTrigger('note', { inbox: first.db.map('inbox') }, NOTE);
  await first.db.map('other').set('neighbour', 1, { ttlMs: 500 });
  await first.server.close();
  await pause(500);

  const strict = await open({ ...options, allowCode });
  const refused = {
    code: 'FORBIDDEN',
    message: expect.stringMatching(/"due".*cannot run.*allowlist/),
  };
  expect(await errorOf(strict.map.set('k', 1))).toMatchObject(refused);
  expect(await errorOf(strict.map.setTrigger('other', {}, () => {}))).toMatchObject({
    code: 'FORBIDDEN',
  });
  await until(async () => expect(await strict.db.map('inbox').get('neighbour')).toBe('fired'));
  expect([await strict.map.get('plain'), await strict.map.size()]).toEqual([1, 1]);
  expect(await errorOf(strict.map.get('timer'))).toMatchObject({
    code: 'FORBIDDEN',
    message: expect.stringContaining('cannot fire yet'),
  });
  expect(await strict.map.triggers()).toHaveLength(1);
  expect(await strict.db.map('sojourn.failures').size()).toBe(0);
  await strict.server.close();

  const { db } = await open({ ...options, allowCode: recordCode });
  await until(async () => expect(await db.map('inbox').get('timer')).toHaveLength(1));
});

test('the trigger whose value is refused further on fails, and not the one that wrote before it', async () => {
  const { db, map } = await open();
  const [totals, failures] = [db.map('totals'), db.map('sojourn.failures')];
  await totals.setTrigger('check', {}, ({ after }) => {
    if (after < 0) throw new RangeError('It must not be negative.');
  });
  for (const [name, step] of Object.entries({ 'a-good': 10, 'b-bad': -100 })) {
    await map.with({ step }).setTrigger(name, { totals }, ({ cause }, { totals }) => {
      if (cause === 'expiry') totals.set('balance', (totals.get('balance') ?? 0) + step);
    });
  }
  expect((await errorOf(failures.createIndex('byKey', (x) => x.key))).code).toBe(
    'INVALID_ARGUMENT',
  );
  await map.set('k', 1, { ttlMs: 1 });
  await until(async () => expect(await totals.get('balance')).toBe(10));
  await until(async () =>
    expect(await failures.query().toArray()).toMatchObject([{ trigger: 'b-bad' }]),
  );
});

test('a timer that runs past its time is kept, closures and all, and the next one fires', async () => {
  const { db, map } = await open({ limits: { callMs: 100 } });
  const inbox = db.map('inbox');
  await map.setTrigger('run', { inbox }, ({ key, before, cause }, { inbox }) => {
    if (cause === 'expiry') inbox.set(key, before.job());
  });
  const spin = closure(() => {
    for (;;);
  });
  await map.setMany(Object.entries({ a: { job: spin }, b: { job: closure(() => 7) } }), {
    ttlMs: 5,
  });
  await until(async () => expect(await inbox.get('b')).toBe(7));
  const failures = db.map('sojourn.failures').query();
  await until(async () => expect(await failures.count()).toBe(1));
  const [{ key, value, error }] = await failures.toArray();
  expect([key, value.job.equals(spin), error.code]).toEqual(['a', true, 'TIME_LIMIT']);
});
