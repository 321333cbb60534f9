import { connect } from '@sojourn/client';
import { SojournError } from '@sojourn/serializer';
import { expect, onTestFinished, test, vi } from 'vitest';
import { SlowPool } from '../dist/sandbox/slow-pool.js';
import { openStore } from '../dist/store/open.js';
import { errorOf, owned, scene, until } from './support/scene.js';
import { metric } from './support/servers.js';

/** Puts `replacement(real, ...arguments)` in place of a method of every embedded store. */
async function intercept(method, replacement) {
  const store = await openStore('memory', { retention: {}, warn() {} });
  await store.close();
  const prototype = Object.getPrototypeOf(store);
  const real = prototype[method];
  const spy = vi.spyOn(prototype, method).mockImplementation(function (...given) {
    return replacement(() => real.apply(this, given), ...given);
  });
  onTestFinished(() => spy.mockRestore());
}

function watchSlowCalls() {
  const spy = vi.spyOn(SlowPool.prototype, 'use');
  onTestFinished(() => spy.mockRestore());
  return spy.mock;
}

function gate() {
  let open;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

const rows = (count, value) =>
  Array.from({ length: count }, (_, index) => [`k${String(index).padStart(4, '0')}`, value(index)]);

test('a map keeps one order when work that was left from its empty days wakes up', async () => {
  const { server, db, map } = await scene({ store: 'memory', limits: { callMs: 30 } });
  const other = (await owned(connect(server.url))).map('m');
  const slow = gate();
  const commit = gate();
  let committing = false;
  await intercept('snapshot', (real) => slow.opened.then(real));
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
  await intercept('commit', (real) => {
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
  await intercept('commit', async (real) => (conflicts-- > 0 ? false : real()));
  // Until the conflict the key is missing, as if another server then set it.
  await intercept('read', async (real, _map, { keys }) => {
    const read = await real();
    const found = (key, index) => (key === 'k' && conflicts > 0 ? undefined : read.entries[index]);
    return { ...read, entries: keys.map(found) };
  });
  await map.set('k', 1);
  conflicts = 1;
  // A failed commit empties the cache.
  await map.delete('other');
  conflicts = 1;
  const results = await Promise.all([map.updateKey('k', (n) => n + 1), map.get('k')]);
  expect(results).toEqual([2, 2]);
  expect(await metric(server.url, 'conflicts_total')).toBe(2);
});

test('a write that is under way is not failed for the trouble of a slow call', async () => {
  const { server, map } = await scene({ store: 'memory', limits: { storeWaitMs: 1 } });
  const other = (await owned(connect(server.url))).map('m');
  await map.setMany(rows(3, () => 1));
  const clearing = gate();
  const scans = [gate(), gate()];
  const slowCalls = watchSlowCalls();
  let snapshots = 0;
  await intercept('snapshot', async (real) => {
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
    expect(quiet.cursor).toBe(cursors[0]);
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
