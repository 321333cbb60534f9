// Work whose size a client chooses. How long it holds others up is measured in bench/.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { closure, connect } from '@sojourn/client';
import { expect, onTestFinished, test } from 'vitest';
import { openStore } from '../dist/store/open.js';
import { intercept } from './support/intercept.js';
import { errorOf, owned, scene, scratchFolder, seeded, until } from './support/scene.js';

const keysUpTo = (count: number) => Array.from({ length: count }, (_, n) => `k${n}`);

test('no call loads much more than transactionBytes, whatever it asks for', async () => {
  const limit = 1_000_000;
  const { map } = await scene({ limits: { transactionBytes: limit } });
  const keys = keysUpTo(100);
  await map.setMany(keys.map((key) => [key, 'x'.repeat(100_000)]));
  let loaded = 0;
  const weigh = (entries) => {
    for (const entry of entries) loaded += entry?.value.length ?? 0;
    return entries;
  };
  intercept('peek', (real) => weigh([real()])[0]);
  intercept('read', async (real) =>
    (await real()).map((read) => ({ ...read, entries: weigh(read.entries) })),
  );
  intercept('snapshot', async (real) => {
    const snapshot = await real();
    const get = snapshot.get.bind(snapshot);
    return Object.assign(snapshot, { get: (...given) => get(...given).then(weigh) });
  });
  const calls = [
    () => map.getMany(keys),
    () => map.with({ keys }).applyTo((all) => keys.map((key) => all.get(key)?.length)),
    () => map.with({ keys }).update((all) => keys.forEach((key) => void all.set(key, 1))),
  ];
  for (const call of calls) {
    loaded = 0;
    expect((await errorOf(call())).message).toContain('transactionBytes');
    expect(loaded).toBeLessThan(4 * limit);
  }

  const commits = [];
  intercept('commit', (real, changes) => {
    commits.push(changes[0].commit.writes.length);
    return real();
  });
  expect(await Promise.all(keys.map((key) => map.has(key)))).not.toContain(false);
  await map.setMany(keys.map((key) => [key, 1]));
  expect(Math.max(...commits)).toBeLessThan(15);
  expect(await map.query().sum((n) => n)).toBe(100);
});

test('others are served while a large commit is under way, and it shows all at once', async () => {
  const { server, map } = await scene({ limits: { callMs: 30_000 } });
  const other = await owned(connect(server.url));
  let isDone = false;
  let servedMeanwhile = 0;
  let isCommitting = false;
  intercept('commit', async (real, [{ map: name }]) => {
    isCommitting ||= name === 'm';
    return real().finally(() => {
      isCommitting &&= name !== 'm';
    });
  });
  const large = map.update((all) => {
    for (let n = 0; n < 100_000; n++) all.set(`k${n}`, n);
  });
  void large.finally(() => {
    isDone = true;
  });
  const counts = new Set();
  const counting = (async () => {
    while (!isDone) counts.add(await other.map('m').query({ prefix: 'k9999' }).count());
  })();
  while (!isDone) {
    const wasCommitting = isCommitting;
    await other.map('other').set('k', 1);
    servedMeanwhile += Number(wasCommitting && isCommitting);
  }
  await Promise.all([large, counting]);
  expect([0, 11]).toEqual(expect.arrayContaining([...counts]));
  expect(servedMeanwhile).toBeGreaterThan(1);
  expect(await map.size()).toBe(100_000);
});

test('a long function is checked off the main thread, and its call keeps its place', async () => {
  const { server, map } = await scene({ limits: { callMs: 30_000 } });
  const other = (await owned(connect(server.url))).map('m');
  const long = (step) =>
    new Function(`return (n) => { ${`n += ${step};`.repeat(12_000)} return n; }`)();
  const order = [];
  const calls = [
    map.updateKey('k', long(1), { initial: 0 }).finally(() => order.push('long')),
    map.set('stored', closure(long(2))),
    map.get('k'),
  ];
  await other.has('k').finally(() => order.push('other'));
  expect(await Promise.all(calls)).toEqual([12_000, undefined, 12_000]);
  expect(order).toEqual(['other', 'long']);
  expect(await map.applyToKey('stored', (add) => add(0))).toBe(24_000);
});

test('the space of overwritten and cleared entries comes back by itself', async () => {
  const store = scratchFolder();
  const { map } = await scene({ store, limits: { logBytes: 1 << 20, logMs: 200 } });
  const random = seeded(1);
  const noise = Uint32Array.from({ length: 25_000 }, () => random(2 ** 32));
  const megabytes = () =>
    readdirSync(store).reduce(
      (sum, file) => sum + (statSync(join(store, file), { throwIfNoEntry: false })?.size ?? 0),
      0,
    ) / 1e6;
  for (let round = 0; round < 2; round++) {
    await map.setMany(keysUpTo(400).map((key) => [key, noise.map((word) => word + round)]));
  }
  expect(megabytes()).toBeGreaterThan(40);
  await map.clear();
  // Two log files are left.
  await until(() => expect(megabytes()).toBeLessThan(20));
});

test('calls that write nothing to a map that was never written leave no trace of it', async () => {
  const store = scratchFolder();
  const { server, db } = await scene({ store, limits: { maps: 1 } });
  await db.map('real').set('k', 1);
  const calls = [
    (map) => map.delete('x'),
    (map) => map.clear(),
    (map) => errorOf(map.set('x', 1)),
    (map) => errorOf(map.updateKey('x', (n) => n)),
    (map) => map.update((all) => all.delete('x')),
    (map) => db.update([db.map('real'), map], ([real, all]) => real.set('k', all.size)),
  ];
  await Promise.all(keysUpTo(60).map((name, n) => calls[n % calls.length](db.map(name))));
  await server.close();
  const reopened = await owned(
    openStore(store, { retention: {}, memoryBytes: 2 ** 32, warn() {} }),
  );
  expect([...(await reopened.maps()).keys()]).toEqual(['real']);
});

test('a loop over a value that was not fetched yet is not held against the transaction', async () => {
  const { map } = await scene();
  await map.setMany(keysUpTo(6).map((key) => [key, 3]));
  const keys = keysUpTo(6);
  const steps = await map.with({ keys }).applyTo((all) => {
    let count = 0;
    for (const key of keys) for (let left = all.get(key); left !== 0; left--) count++;
    return count;
  });
  expect(steps).toBe(18);
});

test('following links reads those entries and no others, each once', async () => {
  const { map } = await scene();
  await map.setMany(keysUpTo(17_000).map((key, n) => [key, `k${(n * 31 + 7) % 17_000}`]));
  let read = 0;
  intercept('snapshot', async (real) => {
    const snapshot = await real();
    const get = snapshot.get.bind(snapshot);
    const counted = (keys, maxBytes) => {
      read += keys.length;
      return get(keys, maxBytes);
    };
    return Object.assign(snapshot, { get: counted, scan: () => expect.unreachable() });
  });
  const walk = (all) => {
    const seen = new Set();
    for (let key = 'k1'; seen.size < 1000 && !seen.has(key); key = all.get(key)) seen.add(key);
    return seen.size;
  };
  const length = walk({ get: (key) => `k${(Number(key.slice(1)) * 31 + 7) % 17_000}` });
  expect(length).toBeGreaterThan(300);
  expect(await map.applyTo(walk)).toBe(length);
  expect(read).toBeLessThan(length + 10);
});

test('a transaction that has used up the stack cannot upset a fetch', async () => {
  const { map } = await scene();
  await map.setMany(keysUpTo(3).map((key) => [key, 1]));
  const outcome = await map.applyTo((all) => {
    all.keys().next();
    const errors = new Set();
    let reads = 0;
    const descend = () => {
      try {
        descend();
      } catch {
        // From the deepest frame upwards, until there is room for a fetch.
      }
      try {
        if (reads < 3) reads += Number(all.get(`missing ${reads}`) === undefined);
      } catch (error) {
        // An error of the worker's realm would not be one.
        errors.add(error instanceof Error);
      }
    };
    descend();
    return [reads, [...errors]];
  });
  expect(outcome).toEqual([3, [true]]);
});

test('a server goes on when nobody reads its output any more', async () => {
  const main = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
  const child = spawn(process.execPath, [
    main,
    'serve',
    '--port',
    '0',
    '--store',
    'memory',
    '--token',
    'right',
  ]);
  onTestFinished(() => void child.kill('SIGKILL'));
  const url = String((await once(child.stdout, 'data'))[0]).match(/ws:\S+/)[0];
  for (const output of [child.stdout, child.stderr]) await once(output.destroy(), 'close');
  for (const token of ['wrong', 'wrong again']) {
    expect((await errorOf(connect(url, { token }))).code).toBe('UNAUTHORIZED');
  }
  expect(await (await owned(connect(url, { token: 'right' }))).maps()).toEqual([]);
});
