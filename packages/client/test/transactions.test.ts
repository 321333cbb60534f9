import fc from 'fast-check';
import { expect, test } from 'vitest';
import { sharedServer } from './support/server.js';
import { failure } from './support/until.js';

const site = sharedServer();

test('a transaction sees its own writes, in key order', async () => {
  const map = site.map();
  await map.setMany(Object.entries({ a: 1, c: 3, d: 4 }));
  const seen = await map.update((all) => {
    all.set('b', 2);
    const deleted = [all.delete('c'), all.delete('c')];
    return [deleted, all.has('c'), all.get('b'), all.size, [...all.entries()].join(' ')];
  });
  expect(seen).toEqual([[true, false], false, 2, 3, 'a,1 b,2 d,4']);
  expect(await map.applyTo((all) => [...all.keys(), ...all.values()].join(''))).toBe('abd124');
});

test('a throw undoes a transaction, and applyTo cannot write', async () => {
  const map = site.map();
  await map.set('a', 1);
  const undone = map.update((all) => {
    all.set('b', 2);
    all.delete('a');
    throw new Error('No.');
  });
  expect((await failure(undone)).cause.message).toBe('No.');
  await failure(map.applyTo((all) => all.set('c', 3)));
  expect(await map.applyTo((all) => [...all.entries()])).toEqual([['a', 1]]);
});

test('concurrent transfers keep the total in every sum, and each applies once', async () => {
  const { name } = site.map();
  const accounts = site.db.map(name);
  const expected = Array(100).fill(100);
  await accounts.setMany(expected.map((balance, at) => [`${at}`, { balance, touches: 0 }]));

  async function teller(seed) {
    const map = (await site.connect()).map(name);
    const transfers = fc.sample(fc.tuple(fc.nat(99), fc.nat(99), fc.nat(120)), {
      seed,
      numRuns: 50,
    });
    for (const [from, to, amount] of transfers) {
      const transfer = map.with({ from, to, amount }).update((all) => {
        const payer = all.get(`${from}`);
        if (payer.balance < amount) return false;
        all.set(`${from}`, { ...payer, balance: payer.balance - amount });
        const payee = all.get(`${to}`);
        all.set(`${to}`, { ...payee, balance: payee.balance + amount });
        return true;
      });
      const touch = map.updateKey(`${to}`, (account) => void account.touches++);
      if ((await Promise.all([transfer, touch]))[0]) {
        expected[from] -= amount;
        expected[to] += amount;
      }
    }
  }

  let working = true;
  const tellers = Promise.all([1, 2, 3, 4].map(teller)).finally(() => {
    working = false;
  });
  const totals = new Set();
  while (working) {
    totals.add(await accounts.query().sum((account) => account.balance));
    totals.add(
      await accounts.applyTo((all) => [...all.values()].reduce((sum, a) => sum + a.balance, 0)),
    );
  }
  await tellers;

  expect([...totals]).toEqual([10_000]);
  const final = await accounts.getMany(expected.map((_, at) => `${at}`));
  expect(final.map((account) => account.balance)).toEqual(expected);
  expect(Math.min(...expected)).toBeGreaterThanOrEqual(0);
  expect(await accounts.query().sum((account) => account.touches)).toBe(200);
});
