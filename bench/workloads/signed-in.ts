import assert from 'node:assert';
import type { Client, SojournMap } from '@sojourn/client';
import { interleave, rate } from '../measure.js';
import { Sojourn, visit } from '../peers/sojourn.js';
import { type Account, accountOf, batchesOf, keyOf, randomBelow } from '../records.js';
import { compare } from '../report.js';
import { Audience } from './subscriptions.js';

const SIZE = 100_000;
const USERS = 2000;
const IN_FLIGHT = 64;

interface Owned extends Account {
  owner: string;
}

async function load(db: Client, name: string, users: number): Promise<SojournMap<Owned>> {
  const map = db.map<Owned>(name);
  const recordOf = (index: number): Owned => ({
    ...accountOf(index),
    owner: `user${index % users}`,
  });
  await map.setMany(Array.from({ length: SIZE }, (_, index) => [keyOf(index), recordOf(index)]));
  return map;
}

const anyKey = (): string => keyOf(randomBelow(SIZE));
const update = (map: SojournMap<Owned>): Promise<number> =>
  visit(map as unknown as SojournMap<Account>, anyKey(), 1);

const CALLS = {
  'Durable update': update,
  'Read one field': async (map: SojournMap<Owned>) =>
    assert.equal(await map.applyToKey(anyKey(), (record) => record.owner), 'user0'),
};

export async function signedIn(): Promise<void> {
  const sojourn = await Sojourn.startWithRules('rules.js');
  const user = await sojourn.signIn('user0');
  const own = await load(sojourn.db, 'own', 1);
  for (const [work, call] of Object.entries(CALLS)) {
    const timed = (map: SojournMap<Owned>) => () => rate(IN_FLIGHT, () => call(map));
    const { ruled, free } = await interleave({ ruled: timed(user.map('own')), free: timed(own) });
    compare(`${work} under an owner rule, 64 in flight`, '/s', ruled, ['With no rule', free], 0.8);
  }

  const shared = await load(sojourn.db, 'shared', USERS);
  await shared.createIndex('byOwner', (record) => record.owner);
  const listed = async (query: { count(): PromiseLike<number> }): Promise<void> =>
    assert.equal(await query.count(), SIZE / USERS);
  const lists = await interleave({
    ruled: () => rate(IN_FLIGHT, () => listed(user.map('shared').query())),
    free: () => rate(IN_FLIGHT, () => listed(shared.query().filter((r) => r.owner === 'user0'))),
  });
  const counting = 'Count of own 50 records among 100k, by a rule and an index, 64 in flight';
  compare(counting, '/s', lists.ruled, ['By a filter', lists.free]);

  const users: Client[] = [];
  for (const subs of batchesOf(
    Array.from({ length: USERS }, (_, index) => `user${index}`),
    100,
  ))
    users.push(...(await Promise.all(subs.map((sub) => sojourn.signIn(sub)))));
  const watchedRate = async (): Promise<number> => {
    const audience = new Audience();
    const follow = (db: Client, index: number) =>
      db
        .map<Owned>('shared')
        .query()
        .subscribe(
          ({ value }) => {
            assert.equal(value?.owner, `user${index}`);
            audience.hear();
          },
          { initial: false },
        );
    const subscriptions = await Promise.all(users.map(follow));
    return audience.rateOf(() => update(shared), subscriptions);
  };
  const { watched, unwatched } = await interleave({
    watched: watchedRate,
    unwatched: () => rate(IN_FLIGHT, () => update(shared)),
  });
  const work = 'Updates beside 2,000 signed-in subscribers, each on its own connection';
  compare(work, '/s', watched, ['With none', unwatched], 0.5);
  await Promise.all([user, ...users].map((db) => db.close()));
  await sojourn.stop();
}
