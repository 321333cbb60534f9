import { expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../examples/cluster/redis.js';
import { startProxy } from '../../packages/server/test/support/proxy.js';
import { metric } from '../../packages/server/test/support/servers.js';
import {
  clientOf,
  entriesOf,
  mirror,
  openAccounts,
  TOTAL,
  transfer,
  twoServers,
} from './servers.js';
import { eventually, migrate, ownRedis, shared } from './support.js';

const cluster = shared(() => startCluster());

/** One map, through a client of each of two servers. */
async function start(store = cluster().url) {
  const { servers, prefix } = await twoServers(store);
  const clients = await Promise.all(servers.map(({ url }) => clientOf(url)));
  const [a, b] = clients.map((client) => client.map<number>('map'));
  return { a, b, clients, servers, prefix };
}

const increment = (map, key = 'n') => map.updateKey(key, (n) => n + 1, { initial: 0 });
const range = (count: number) => Array.from({ length: count }, (_, n) => n + 1);

test('every kind of read sees what the other server acknowledged', async () => {
  const { a, b, clients } = await start();
  const view = await mirror(b.query());
  for (const n of range(30)) {
    const [writer, reader] = n % 2 ? [a, b] : [b, a];
    await writer.set(`k${n}`, n);
    const reads = [
      reader.get(`k${n}`),
      reader.applyToKey(`k${n}`, (value) => value),
      reader.size(),
      reader.query().max((value) => value),
      reader.applyTo((map) => [...map.keys()].length),
    ];
    expect(await Promise.all(reads)).toEqual([n, n, n, n, n]);
  }
  expect(await clients[1].maps()).toEqual(['map']);
  await eventually(() => view.changes.map(({ value }) => value)).toEqual(range(30));
});

test('a query sees one snapshot while both servers make transfers', async () => {
  const { a, b } = await start();
  await openAccounts(a);
  // Enough rows between the accounts that a scan takes several pages.
  await a.setMany(range(3000).map((n) => [`a${n % 20}.${n}`, 0]));
  let done = false;
  const moving = [a, b].map(async (map) => {
    for (let step = 0; !done; step++) await transfer(map, step);
  });
  const totals = [];
  for (const _ of range(8)) {
    let streamed = 0;
    for await (const value of b.query()) streamed += value;
    totals.push(streamed, await a.query().sum((value) => value));
  }
  done = true;
  await Promise.all(moving);
  expect(new Set(totals)).toEqual(new Set([TOTAL]));
});

test('a cursor from one server resumes on the other', async () => {
  const { a, b } = await start();
  const first = await mirror(a.query());
  await a.setMany(range(3).map((n) => [`k${n}`, n]));
  await eventually(() => first.changes).toHaveLength(3);
  await first.subscription.close();
  await a.set('k4', 4);
  const second = await mirror(b.query(), { after: first.changes[0].cursor });
  await eventually(() => second.changes.map(({ value }) => value)).toEqual([2, 3, 4]);
  expect(second.resets).toBe(0);
});

test('a write that is retried on the other server applies once', async () => {
  const { b, servers } = await start();
  let [target] = servers;
  const proxy = await startProxy(() => target.url);
  onTestFinished(() => proxy.close());
  const map = (await clientOf(proxy.url)).map('map');
  proxy.drop('down');
  const results = Promise.all(range(5).map(() => increment(map)));
  await eventually(() => b.get('n')).toBe(5);
  target = servers[1];
  proxy.cut();
  expect(await results).toEqual(range(5));
  expect([await b.get('n'), await metric(target.url, 'replays_total')]).toEqual([5, 5]);
});

test('an entry expires once, also when the server that set it is gone', async () => {
  const { a, b, servers } = await start();
  const views = await Promise.all([a, b].map((map) => mirror(map.query())));
  await Promise.all(range(20).map((n) => (n % 2 ? a : b).set(`k${n}`, n, { ttlMs: 100 + n })));
  for (const view of views) await eventually(() => view.changes).toHaveLength(40);
  await views[0].subscription.close();
  await a.set('last', 0, { ttlMs: 1000 });
  await servers[0].kill();
  await eventually(() => views[1].changes.at(-1)).toMatchObject({ type: 'leave', key: 'last' });
  expect([views[1].changes.length, views[1].faults, await b.size()]).toEqual([42, [], 0]);
});

test('a hot key starves neither a lone caller nor a slow one', async () => {
  const { a, b } = await start();
  const results = [];
  let done = false;
  const hammering = range(32).map(async () => {
    while (!done) results.push(await increment(a));
  });
  for (const _ of range(50)) results.push(await increment(b));
  const slowly = (n) => {
    let sum = 0;
    for (let step = 0; step < 1e8; step++) sum += step % 3;
    return n + Math.sign(sum);
  };
  for (const _ of range(2)) results.push(await b.updateKey('n', slowly));
  done = true;
  await Promise.all(hammering);
  expect(results.sort((x, y) => x - y)).toEqual(range(results.length));
});

test('calls and subscribers carry on through slot migrations and SCRIPT FLUSH', async () => {
  const { a, b, prefix } = await start();
  const view = await mirror(b.query());
  let count = 0;
  let done = false;
  const writing = [a, b].map(async (map) => {
    for (; !done; count++) await increment(map);
  });
  for (const _ of range(3)) {
    await eventually(() => count).toBeGreaterThan(count + 20);
    await migrate(cluster(), prefix, 'map');
    for (const node of cluster().primaries) await node.call('script', 'flush');
  }
  done = true;
  await Promise.all(writing);
  await eventually(() => view.changes.map(({ value }) => value)).toEqual(range(count));
  expect([view.resets, view.faults]).toEqual([0, []]);
});

test.each([
  ['shorter', 0],
  ['as long', 2],
  ['longer', 3],
])('a rewind to a history that is %s resets subscribers and caches', async (_name, writes) => {
  const redis = await ownRedis({ appendonly: 'no' });
  const { a, b } = await start(`${redis.url}?durability=ignore`);
  await a.set('kept', 1);
  await redis.call('save');
  const view = await mirror(b.query());
  const sums = [];
  await b
    .query()
    .sum((n) => n)
    .watch((sum) => void sums.push(sum));
  await a.set('lost', 10);
  await a.set('kept', 100);
  await eventually(() => sums.at(-1)).toBe(110);
  for (const _ of range(3)) expect(await b.query().sum((n) => n)).toBe(110);

  // It comes back with what was saved, as a replica that lagged would have it.
  await redis.kill();
  await redis.run();
  for (const _ of range(writes)) await increment(a, 'new');
  expect(await b.query().sum((n) => n)).toBe(1 + writes);
  await eventually(() => view.entries).toEqual(await entriesOf(b.query()));
  await eventually(() => sums.at(-1)).toBe(1 + writes);
  expect([view.resets, view.faults]).toEqual([1, []]);
});
