import assert from 'node:assert';
import { connect, type SojournMap } from '@sojourn/client';
import { interleave, rate } from '../measure.js';
import { Sojourn, visit } from '../peers/sojourn.js';
import { type Account, accountOf, keyOf, randomBelow } from '../records.js';
import { compare } from '../report.js';

const SIZE = 100_000;
const IN_FLIGHT = 64;

/** Each account is in one of `cities`, so each write matches one subscription. */
function* residents(cities: number): Generator<[string, Account]> {
  for (let index = 0; index < SIZE; index++) {
    const account = accountOf(index);
    account.address.city = `City ${index % cities}`;
    yield [keyOf(index), account];
  }
}

/** Counts until the last change has reached its subscriber. */
async function watchedRate(map: SojournMap<Account>, url: string, cities: number): Promise<number> {
  const listener = await connect(url);
  let written = 0;
  let heard = 0;
  let allHeard = (): void => {};
  const subscribe = (city: string) =>
    listener
      .map<Account>(map.name)
      .with({ city })
      .query()
      .filter((account) => account.address.city === city)
      .subscribe(
        ({ value, previous }) => {
          assert(value?.address.city === city && value.visits === (previous as Account).visits + 1);
          if (++heard === written) allHeard();
        },
        { initial: false },
      );
  await Promise.all(Array.from({ length: cities }, (_, index) => subscribe(`City ${index}`)));

  const startedAt = performance.now();
  await rate(IN_FLIGHT, () => {
    written++;
    return visit(map, keyOf(randomBelow(SIZE)), 1);
  });
  if (heard < written) {
    await new Promise<void>((resolve) => {
      allHeard = resolve;
    });
  }
  const seconds = (performance.now() - startedAt) / 1000;
  await listener.close();
  assert.equal(heard, written);
  return written / seconds;
}

export async function subscriptions(): Promise<void> {
  const sojourn = await Sojourn.start();
  for (const cities of [100, 1000]) {
    const map = sojourn.db.map<Account>(`cities${cities}`);
    await map.setMany(residents(cities));
    const { watched, unwatched } = await interleave({
      watched: () => watchedRate(map, sojourn.url, cities),
      unwatched: () => rate(IN_FLIGHT, () => visit(map, keyOf(randomBelow(SIZE)), 1)),
    });
    const work = `Updates with ${cities.toLocaleString('en')} filtered subscriptions, one matching each`;
    compare(work, '/s', watched, ['With none', unwatched], cities === 1000 ? 0.5 : undefined);
  }
  await sojourn.stop();
}

export async function manyMaps(): Promise<void> {
  const sojourn = await Sojourn.start();
  const spreadOver = async (count: number): Promise<() => Promise<number>> => {
    const maps = Array.from({ length: count }, (_, index) =>
      sojourn.db.map<Account>(`${index} of ${count}`),
    );
    const keys = Array.from({ length: SIZE / count }, (_, index) => keyOf(index));
    for (const map of maps) await map.setMany(keys.map((key, index) => [key, accountOf(index)]));
    let made = 0;
    return async () => {
      const figure = await rate(IN_FLIGHT, () => {
        made++;
        return visit(
          maps[randomBelow(count)] as SojournMap<Account>,
          keyOf(randomBelow(keys.length)),
          1,
        );
      });
      let counted = 0;
      for (const map of maps) counted += await map.query().sum((account) => account.visits);
      assert.equal(counted, made);
      return figure;
    };
  };
  const { one, hundred, thousand } = await interleave({
    one: await spreadOver(1),
    hundred: await spreadOver(100),
    thousand: await spreadOver(1000),
  });
  compare('Updates spread over 100 maps', '/s', hundred, ['In one map', one]);
  compare('Updates spread over 1,000 maps', '/s', thousand, ['Over 100 maps', hundred]);
  await sojourn.stop();
}
