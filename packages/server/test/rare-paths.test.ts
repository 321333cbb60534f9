import { connect } from '@sojourn/client';
import { SojournError } from '@sojourn/serializer';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ProcessPool } from '../dist/sandbox/process-pool.js';
import { gate } from './support/gate.js';
import { intercept } from './support/intercept.js';
import { startProxy } from './support/proxy.js';
import { errorOf, owned, scene, until } from './support/scene.js';
import { metric } from './support/servers.js';

function watchSlowCalls() {
  const spy = vi.spyOn(ProcessPool.prototype, 'use');
  onTestFinished(() => spy.mockRestore());
  return spy.mock;
}

const rows = (count, value) =>
  Array.from({ length: count }, (_, index) => [`k${String(index).padStart(4, '0')}`, value(index)]);

test('a map keeps one order when work that was left from its empty days wakes up', async () => {
  const { server, db, map } = await scene({ store: 'memory', limits: { callMs: 30 } });
  const other = (await owned(connect(server.url))).map('m');
  const slow = gate();
  const commit = gate();
  let committing = false;
  intercept('snapshot', (real) => slow.opened.then(real));
  const slowCalls = watchSlowCalls();
  // Three slow calls hold their client back, so each map that it uses asks to be woken.
  const runaways = [1, 2, 3].map((n) =>
    errorOf(
      db.map(`slow${n}`).applyTo(() => {
        for (;;);
      }),
    ),
  );
  await until(() => expect(slowCalls.calls).toHaveLength(3));
  await map.get('k');
  await other.set('k', 0);
  intercept('commit', (real) => {
    committing = true;
    return commit.opened.then(real);
  });
  const written = other.set('k', 1);
  await until(() => expect(committing).toBe(true));
  slow.open();
  await Promise.all(runaways);
  const read = map.get('k');
  await db.map('quick').size();
  commit.open();
  await Promise.all([written, read]);
  expect(await other.get('k')).toBe(1);
});

test('a read waits for a failed write before it, which may succeed when run again', async () => {
  const { server, map } = await scene({ store: 'memory' });
  let conflicts = 0;
  intercept('commit', async (real) => (conflicts-- > 0 ? false : real()));
  // Until the conflict the key is missing, as if another server then set it.
  intercept('peek', (real) => (conflicts > 0 ? null : real()));
  await map.set('k', 1);
  conflicts = 1;
  const results = await Promise.all([map.updateKey('k', (n) => n + 1), map.get('k')]);
  expect(results).toEqual([2, 2]);
  expect(await metric(server.url, 'conflicts_total')).toBe(1);
});

test('a read waits for a write before it that changed nothing, and may when run again', async () => {
  const { map } = await scene({ store: 'memory' });
  await map.set('k', 1);
  let conflicts = 1;
  intercept('commit', async (real) => (conflicts-- > 0 ? false : real()));
  // Until the conflict the key is missing, as if another client then set it.
  intercept('peek', (real) => (conflicts > 0 ? null : real()));
  const answered = [];
  await Promise.all([
    map.delete('k').then((wasThere) => answered.push(['delete', wasThere])),
    map.get('k').then((value) => answered.push(['get', value])),
  ]);
  expect(answered).toEqual([
    ['delete', true],
    ['get', undefined],
  ]);
});

test('a client whose write was refused by the store can still read that map', async () => {
  const { map } = await scene({ store: 'memory', limits: { storeWaitMs: 1 } });
  await map.set('k', 1);
  intercept('commit', async () => {
    throw new SojournError('STORE_UNAVAILABLE', 'The disk is full.');
  });
  expect((await errorOf(map.set('k', 2))).code).toBe('STORE_UNAVAILABLE');
  expect(await map.get('k')).toBe(1);
  expect(await map.size()).toBe(1);
  expect(await map.query().count()).toBe(1);
  expect(await map.applyTo((all) => [...all.values()])).toEqual([1]);
});

test.each([
  ['setMany', (map) => map.setMany(rows(400, () => 1)), 400],
  ['clear', (map) => map.clear(), 1],
])('a %s in several commits does not repeat one after a failure', async (_, write, size) => {
  const { server, map } = await scene({ store: 'memory', limits: { transactionBytes: 100_000 } });
  const other = (await owned(connect(server.url))).map('m');
  await Promise.all(rows(400, () => 'x'.repeat(1000)).map(([key, value]) => map.set(key, value)));
  let commits = 0;
  let written;
  let isWritten = false;
  intercept('commit', async (real, [{ commit }]) => {
    if (++commits === 1 || isWritten) return real();
    written ??= other.set('k0000', 'later');
    isWritten = commit?.writes.length === 1;
    if (isWritten) return real();
    throw new SojournError('STORE_UNAVAILABLE', 'No disk.');
  });
  await write(map);
  await written;
  expect([await map.get('k0000'), await map.size()]).toEqual(['later', size]);
});

test.each([
  ['setMany', (map) => map.setMany(rows(900, () => 1)), 900],
  ['clear', (map) => map.clear(), 1],
])(
  'a %s in several commits goes on from its last when it is sent again',
  async (_, write, size) => {
    const { server, map } = await scene({ store: 'memory', limits: { transactionBytes: 100_000 } });
    await Promise.all(rows(900, () => 'x'.repeat(1000)).map(([key, value]) => map.set(key, value)));
    const proxy = await owned(startProxy(() => server.url));
    const far = (await owned(connect(proxy.url))).map('m');
    const stored = gate();
    let commits = 0;
    intercept('commit', async (real) => {
      const outcome = await real();
      if (++commits > 1) return outcome;
      proxy.state.refusing = true;
      proxy.cut();
      await until(async () => expect(await metric(server.url, 'connections')).toBe(1));
      stored.open();
      return outcome;
    });
    const writing = write(far);
    await stored.opened;
    await map.set('k0000', 'later');
    expect(await map.get('k0899')).toHaveLength(1000);
    proxy.state.refusing = false;
    await writing;
    expect([await map.get('k0000'), await map.size()]).toEqual(['later', size]);
    expect(await map.get('k0899')).toBe(size === 1 ? undefined : 1);
  },
);

test('a write that is under way is not failed for the trouble of a slow call', async () => {
  const { server, map } = await scene({
    store: 'memory',
    interpreter: false,
    limits: { storeWaitMs: 1 },
  });
  const other = (await owned(connect(server.url))).map('m');
  await map.setMany(rows(3, () => 1));
  const clearing = gate();
  const scans = [gate(), gate()];
  const slowCalls = watchSlowCalls();
  let snapshots = 0;
  intercept('snapshot', async (real) => {
    const snapshot = await real();
    const index = snapshots++;
    if (index > 2) return snapshot;
    const realScan = snapshot.scan.bind(snapshot);
    async function* scan(range) {
      await (index === 2 ? clearing : scans[index]).opened;
      if (index < 2) throw new SojournError('STORE_UNAVAILABLE', 'No disk.');
      yield* realScan(range);
    }
    return Object.assign(snapshot, { scan });
  });
  const third = (await owned(connect(server.url))).map('m');
  const reads = [other, third].map((each) =>
    each.applyTo((all) => [...all.keys()].length).catch(() => {}),
  );
  await until(() => expect(snapshots).toBe(2));
  const cleared = map.clear().catch(({ code }) => code);
  await until(() => expect(snapshots).toBe(3));
  for (const [index, { open }] of scans.entries()) {
    open();
    const failed = () => slowCalls.settledResults.filter(({ type }) => type === 'rejected');
    await until(() => expect(failed()).toHaveLength(index + 1));
  }
  clearing.open();
  await Promise.all(reads);
  expect([await cleared, await map.size()]).toEqual([undefined, 0]);
});

test('a transaction is not charged for rows that were only read ahead for it', async () => {
  const { map } = await scene({ store: 'memory', limits: { transactionBytes: 100_000 } });
  const text = 'x'.repeat(1000);
  await map.setMany(
    rows(200, (index) => ({ text, next: `k${String(index + 1).padStart(4, '0')}` })),
  );
  expect(await map.applyTo((all) => all.keys().next().value)).toBe('k0000');
  const walk = (all) => {
    let key = 'k0000';
    for (let hop = 0; hop < 60; hop++) key = all.get(key).next;
    return key;
  };
  expect(await map.applyTo(walk)).toBe('k0060');
  expect((await errorOf(map.applyTo((all) => [...all.keys()].length))).code).toBe('TOO_LARGE');
});

test('a quiet subscriber gets the cursor of the last commit, however soon that came', async () => {
  const { map } = await scene({ store: 'memory' });
  // The feed reports on an interval, which must come round right after the subscription opens.
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => vi.useRealTimers());
  const quiet = await map.query({ prefix: 'none' }).subscribe(() => {});
  const cursors = [];
  await map.subscribe(({ cursor }) => cursors.push(cursor));
  await map.set('k', 1);
  await until(() => expect(cursors).toHaveLength(1));
  await until(() => {
    vi.advanceTimersByTime(1000);
    expect(quiet.cursor.split('.', 3)).toEqual(cursors[0].split('.', 3));
  }, 5000);
});

test('a watched top list of large entries does not keep them all', async () => {
  const { server, map } = await scene({ store: 'memory', limits: { transactionBytes: 100_000 } });
  const text = 'x'.repeat(10_000);
  const top = map
    .query()
    .map((row) => row.n)
    .sort((a, b) => b - a)
    .limit(2)
    .toArray();
  const seen = [[], []];
  await top.watch((result) => seen[0].push(result));
  await map.setMany(rows(20, (n) => ({ n, text })));
  await top.watch((result) => seen[1].push(result));
  await until(() => expect(seen[0].at(-1)).toEqual([19, 18]));
  const resident = await metric(server.url, 'queries_total', 'resident');
  await map.set('k0000', { n: 99, text });
  await until(() =>
    expect(seen.map((each) => each.at(-1))).toEqual([
      [99, 19],
      [99, 19],
    ]),
  );
  expect(await metric(server.url, 'queries_total', 'resident')).toBeGreaterThanOrEqual(
    resident + 2,
  );
});

test('a fault in the server is INTERNAL, and fails only the call that met it', async () => {
  const { map } = await scene({ store: 'memory' });
  intercept('peek', (real, _map, key) => (key === 'cursed' ? undefined.length : real()));
  const outcomes = await Promise.allSettled([
    map.set('a', 1),
    map.get('cursed'),
    map.set('cursed', 1),
    map.set('b', 2),
  ]);
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual([
    undefined,
    'INTERNAL',
    'INTERNAL',
    undefined,
  ]);
  expect(await map.getMany(['a', 'b'])).toEqual([1, 2]);

  intercept('commit', (real) => real().then(() => undefined.length));
  expect((await errorOf(map.set('c', 3))).code).toBe('OUTCOME_UNKNOWN');
});

test('damage ends a subscription and a watch, which are not opened again', async () => {
  const { map } = await scene({ store: 'memory' });
  intercept('snapshot', async () => {
    throw new SojournError('STORE_DAMAGED', 'A page is missing.');
  });
  const query = map.query({ gte: 'a' });
  for (const open of [() => query.subscribe(() => {}), () => query.count().watch(() => {})])
    expect((await errorOf(open())).code).toBe('STORE_DAMAGED');
});

test('the calls of many maps share a commit', async () => {
  const { db } = await scene({ store: 'memory' });
  const commits = [];
  intercept('commit', (real, changes) => commits.push(changes.length) && real());
  await Promise.all(rows(12, () => 1).map(([name]) => db.map(name).set('k', 1)));
  expect(commits).toEqual([12]);
});
