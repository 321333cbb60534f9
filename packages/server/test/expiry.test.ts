import { connect } from '@sojourn/client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { gate } from './support/gate.js';
import { intercept, interceptJobs } from './support/intercept.js';
import { owned, scene, until } from './support/scene.js';

const MINUTE = 60_000;

/** Sets the clock forward. No timer fires for that, so only calls delete what has expired. */
function skip(ms) {
  const { now } = Date;
  Date.now = () => now() + ms;
  onTestFinished(() => {
    Date.now = now;
  });
}

describe('while many entries that expired together are still stored', () => {
  const EXPIRED = 8000;

  async function afterExpiry(options) {
    const { map } = await scene({ store: 'memory', ...options });
    const entries = Array.from({ length: EXPIRED }, (_, n) => [
      `k${String(n).padStart(4, '0')}`,
      n,
    ]);
    await map.setMany(entries, { ttlMs: 2 * MINUTE });
    await map.set('k7990 kept', 'kept');
    let deleted = 0;
    intercept('commit', (real, [{ commit }]) => {
      deleted += commit?.writes.filter(({ after }) => after === undefined).length ?? 0;
      return real();
    });
    skip(3 * MINUTE);
    return { map, left: () => EXPIRED - deleted };
  }

  test('a query and a transaction by key find none of them', async () => {
    const { map, left } = await afterExpiry();
    expect(await map.query({ prefix: 'k7999' }).toArray()).toEqual([]);
    expect(
      await map
        .query({ prefix: 'k7990' })
        .map((_, key) => key)
        .toArray(),
    ).toEqual(['k7990 kept']);
    expect(await map.query().count()).toBe(1);
    const found = await map.applyTo((all) => [all.has('k7999'), all.get('k7990 kept')]);
    expect(found).toEqual([false, 'kept']);
    expect(left()).toBeGreaterThan(0);
  });

  test('a transaction in a process of its own scans and counts none of them', async () => {
    const { map, left } = await afterExpiry({ interpreter: false });
    const found = await map.update((all) => {
      const seen = [[...all.keys({ prefix: 'k799' })], all.size];
      all.set('out', seen);
      return seen;
    });
    expect(found).toEqual([['k7990 kept'], 1]);
    expect(left()).toBeGreaterThan(0);
    expect(await map.get('out')).toEqual(found);
  });

  test('a new subscription hears of none of them, not even when they are deleted', async () => {
    const { map, left } = await afterExpiry();
    const heard = [];
    await map
      .query({ prefix: 'k799' })
      .subscribe(({ type, key }) => heard.push(`${type} ${key}`), { initial: true });
    expect(left()).toBeGreaterThan(0);
    expect(await map.size()).toBe(1);
    expect(left()).toBe(0);
    await map.set('k7999', 'new');
    await until(() => expect(heard).toContain('enter k7999'));
    expect(heard).toEqual(['enter k7990 kept', 'enter k7999']);
  });
});

test('a query does not miss an entry whose renewal is being committed', async () => {
  const { server, map } = await scene({ store: 'memory' });
  const other = (await owned(connect(server.url))).map('m');
  await map.set('k', 1, { ttlMs: 2 * MINUTE });
  const [committing, commit, looked] = [gate(), gate(), gate()];
  intercept('commit', (real) => {
    committing.open();
    return commit.opened.then(real);
  });
  intercept('snapshot', (real) => real().finally(looked.open));
  const renewed = map.updateKey('k', (n) => n + 1, { ttlMs: 60 * MINUTE, renewTtl: true });
  await committing.opened;
  skip(3 * MINUTE);
  const found = other
    .query()
    .map((n) => n)
    .toArray()
    .then((values) => values);
  await Promise.race([looked.opened, found]);
  commit.open();
  expect(await Promise.all([renewed, found])).toEqual([2, [2]]);
});

test.each([
  ['a new entry', 'new', {}],
  ['a renewed entry', 'old', { renewTtl: true }],
])(
  'the TTL of %s counts from the commit, however long its updater ran',
  async (_, key, options) => {
    const { map } = await scene({ store: 'memory', interpreter: false });
    await map.set('old', 0, { ttlMs: 60 * MINUTE });
    let endedAt;
    interceptJobs(async (real, job) => {
      const units = job.pending();
      const isAlone = units.some(({ escalation }) => escalation.process !== undefined);
      // As if the updater had been too slow for the shared process.
      for (const { escalation } of units) escalation.isolation = 'slow';
      await real();
      if (!isAlone) return;
      skip(2 * MINUTE);
      endedAt = Date.now();
    });
    const ttlMs = 5 * MINUTE;
    expect(await map.updateKey(key, (n) => n + 1, { initial: 0, ttlMs, ...options })).toBe(1);
    const left = await map.ttl(key);
    expect(left).toBeLessThanOrEqual(ttlMs);
    expect(Date.now() + left).toBeGreaterThanOrEqual(endedAt + ttlMs);
  },
);
