import assert from 'node:assert';
import { once } from 'node:events';
import { type AddressInfo, createConnection, createServer } from 'node:net';
import { closure, connect } from '@sojourn/client';
import { pack } from 'msgpackr';
import { interleave, percentile, rate, settings } from '../measure.js';
import { Sojourn, visit } from '../peers/sojourn.js';
import { type Account, keyOf, randomBelow } from '../records.js';
import { atMost, compare } from '../report.js';

export async function closures(): Promise<void> {
  const times = 300_000;
  const microseconds =
    (make: (min: number, country: string) => unknown) => async (): Promise<number> => {
      const startedAt = performance.now();
      for (let index = 0; index < times; index++) assert(make(index, 'GB'));
      return (1000 * (performance.now() - startedAt)) / times;
    };
  const filterFor = (min: number, country: string) =>
    closure((account: Account) => account.age > min && account.country === country, {
      min,
      country,
    });
  assert.deepEqual(filterFor(3, 'GB').descriptor.captures, { min: 3, country: 'GB' });
  const { made, packed } = await interleave({
    made: microseconds(filterFor),
    packed: microseconds((min, country) => pack({ min, country })),
  });
  const work = 'Make a closure from a known source, two captures';
  atMost(work, 'µs', made, 2);
  compare(work, 'µs', made, ['Packing the captures', packed]);
}

async function bytesUp(url: string): Promise<number> {
  let bytes = 0;
  const proxy = createServer((near) => {
    near.on('data', (chunk) => {
      bytes += chunk.length;
    });
    near.pipe(createConnection(Number(new URL(url).port), '127.0.0.1')).pipe(near);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  const db = await connect(`ws://127.0.0.1:${(proxy.address() as AddressInfo).port}`);
  const users = db.map<{ name: string }>('users');
  await users.set('user:1234', { name: 'A' });
  const read = async (): Promise<void> =>
    assert.equal(await users.applyToKey('user:1234', (user) => user.name), 'A');
  await read();
  bytes = 0;
  for (let index = 0; index < 1000; index++) await read();
  const each = bytes / 1000;
  await db.close();
  proxy.close();
  return each;
}

export async function footprint(): Promise<void> {
  const sojourn = await Sojourn.start();
  atMost('Memory of all processes, idle', 'MB', sojourn.megabytes(), 250);
  atMost('Bytes up for a repeated `applyToKey`', 'bytes', await bytesUp(sojourn.url), 48);
  await sojourn.stop();
}

/** Updates, transfers, expiring entries, queries, new code and subscriptions that come and go. */
export async function soak(): Promise<void> {
  const size = 100_000;
  const sojourn = await Sojourn.start();
  await sojourn.load(size);
  const map = sojourn.accounts(size);
  const anyKey = (): string => keyOf(randomBelow(size));
  let made = 0;
  let watched = 0;
  await map
    .query()
    .sum((account) => account.visits)
    .watch((total) => {
      watched = total;
    });
  const update = (): Promise<unknown> => {
    made++;
    return visit(map, anyKey(), 1);
  };
  const everythingElse = async (): Promise<void> => {
    const db = await connect(sojourn.url);
    const [from, to, age] = [anyKey(), anyKey(), 18 + randomBelow(60)];
    const own = db.map<Account>(map.name).with({ from, to, age });
    await own
      .query()
      .filter((account) => account.age === age)
      .subscribe(() => {});
    await own.update((view) => {
      for (const [key, by] of [
        [from, -1],
        [to, 1],
      ] as const) {
        const account = view.get(key) as Account;
        view.set(key, { ...account, visits: account.visits + by });
      }
    });
    await db.map('presence').set(anyKey(), true, { ttlMs: 500 });
    const number = made;
    assert.equal(await own.applyTo(new Function(`return () => ${number}`)()), number);
    await db.close();
  };

  const samples: number[] = [];
  for (let part = 0; part < 60; part++) {
    await Promise.all([
      rate(64, update, settings.soakMinutes),
      rate(1, everythingElse, settings.soakMinutes),
    ]);
    samples.push(sojourn.megabytes());
  }
  assert.equal(await map.query().sum((account) => account.visits), made);
  while (watched !== made) await map.size();
  const fifths = [0, 12, 24, 36, 48].map((start) =>
    percentile(samples.slice(start, start + 12), 0.5),
  );
  const soaked = `a ${settings.soakMinutes}-minute soak of ${made.toLocaleString('en')} updates`;
  for (const [index, megabytes] of fifths.entries()) {
    // Flat means that the end is within a tenth of the part after the warm-up.
    const ceiling = index === 4 ? 1.1 * (fifths[1] as number) : undefined;
    atMost(
      `Memory in part ${index + 1} of 5 of ${index === 0 ? soaked : 'it'}`,
      'MB',
      megabytes,
      ceiling,
    );
  }
  await sojourn.stop();
}
