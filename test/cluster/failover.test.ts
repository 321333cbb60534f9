import { expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../examples/cluster/redis.js';
import {
  ACCOUNTS,
  clientOf,
  entriesOf,
  mirror,
  openAccounts,
  TOTAL,
  transfer,
  transferOf,
  twoServers,
} from './servers.js';
import { eventually, homeOf } from './support.js';

test('killing a server, then a primary, loses and repeats no acknowledged write', async () => {
  const cluster = await startCluster({ replicated: true });
  onTestFinished(() => cluster.discard());
  // Calls wait out the failover, so that each is acknowledged and the end state is known exactly.
  const { servers, prefix } = await twoServers(cluster.url, { storeWaitMs: 50_000 });
  const urls = servers.map(({ url }) => url);
  const clients = await Promise.all([urls, urls.toReversed()].map(clientOf));

  const { node: doomed } = await homeOf(cluster, prefix, 'accounts');
  const counterOn = async (isWanted) => {
    for (let n = 0; ; n++) {
      if (isWanted((await homeOf(cluster, prefix, `counter${n}`)).node)) return `counter${n}`;
    }
  };
  const counters = [
    await counterOn((node) => node === doomed),
    await counterOn((node) => node !== doomed),
  ];
  await openAccounts(clients[0].map('accounts'));
  const queries = clients.flatMap((client) => [
    client
      .map('accounts')
      .query()
      .filter((balance) => balance >= 100),
    ...counters.map((name) => client.map(name).query()),
  ]);
  const views = await Promise.all(queries.map((query) => mirror(query)));

  const counts = counters.map((): number[] => []);
  const totals = new Set();
  let steps = 0;
  let done = false;
  const repeat = async (call) => {
    while (!done) await call();
  };
  const load = Promise.all(
    clients.flatMap((client) => {
      const accounts = client.map('accounts');
      const increments = counters.map((name, index) => async () => {
        counts[index].push(await client.map(name).updateKey('n', (n) => n + 1, { initial: 0 }));
      });
      const writes = [...increments, () => transfer(accounts, steps++)];
      const audit = () =>
        accounts
          .query()
          .sum((balance) => balance)
          .then(
            (total) => totals.add(total),
            (error) => expect(error.code).toBe('STORE_UNAVAILABLE'),
          );
      return [...writes, ...writes, ...writes, audit].map(repeat);
    }),
  );
  const progress = () => [steps, ...counts.map(({ length }) => length)];
  const goesOn = () => {
    const before = progress();
    const gained = () => Math.min(...progress().map((now, index) => now - before[index]));
    return Promise.race([eventually(gained).toBeGreaterThan(200), load]);
  };

  try {
    await goesOn();
    await servers[0].kill();
    await goesOn();
    await doomed.kill();
    await goesOn();
  } finally {
    done = true;
  }
  await load;

  for (const [index, results] of counts.entries()) {
    expect(results.sort((a, b) => a - b)).toEqual(results.map((_, n) => n + 1));
    expect(await clients[0].map(counters[index]).get('n')).toBe(results.length);
  }
  const balances = new Map(Array.from({ length: ACCOUNTS }, (_, n) => [`a${n}`, 100]));
  for (let step = 0; step < steps; step++) {
    const { from, to, amount } = transferOf(step);
    balances.set(from, balances.get(from) - amount).set(to, balances.get(to) + amount);
  }
  expect(await entriesOf(clients[1].map('accounts').query())).toEqual(balances);
  expect(totals).toEqual(new Set([TOTAL]));
  for (const [index, view] of views.entries()) {
    await eventually(() => view.entries).toEqual(await entriesOf(queries[index]));
    expect(view.faults).toEqual([]);
  }
}, 120_000);
