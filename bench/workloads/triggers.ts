import assert from 'node:assert';
import { spawnSync } from 'node:child_process';
import { setTimeout as pause } from 'node:timers/promises';
import type { SojournMap } from '@sojourn/client';
import { RedisProcess } from '../../examples/cluster/redis.js';
import { interleave, rate, settings } from '../measure.js';
import { skipped } from '../peers/peer.js';
import { Sojourn } from '../peers/sojourn.js';
import { type Account, entriesUpTo, keyOf, randomBelow } from '../records.js';
import { atMost, compare } from '../report.js';
import { longestWait } from './storage.js';

const SIZE = 100_000;
const IN_FLIGHT = 64;
const TIMERS = 100_000;
/** Enough to store all the timers. */
const LEAD_MS = 12_000;

const anyKey = (): string => keyOf(randomBelow(SIZE));

function visit(map: SojournMap<Account>): Promise<number> {
  const raise = (account: Account): void => void account.visits++;
  return map.updateKey(anyKey(), raise, { returning: (account) => account.visits });
}

async function loaded({ db }: Sojourn, name: string): Promise<SojournMap<Account>> {
  await db.map<Account>(name).setMany(entriesUpTo(SIZE));
  return db.map<Account>(name);
}

/** An update that also writes one entry of another map, by a trigger and by a transaction. */
async function updates(sojourn: Sojourn, where: string, target?: number): Promise<void> {
  const { db } = sojourn;
  const [fired, plain] = [await loaded(sojourn, 'fired'), await loaded(sojourn, 'plain')];
  const [copies, others] = [db.map<number>('copies'), db.map<number>('others')];
  const compareWith = async (work: string, transaction: (key: string) => Promise<unknown>) => {
    const { trigger, update } = await interleave({
      trigger: () => rate(IN_FLIGHT, () => visit(fired)),
      update: () => rate(IN_FLIGHT, () => transaction(anyKey())),
    });
    const name = `Update with a trigger that ${work}${where}, 64 in flight`;
    compare(
      name,
      '/s',
      trigger,
      ['As a `db.update`', update],
      work.includes('sandbox') ? undefined : target,
    );
  };

  await fired.setTrigger('copy', { copies }, ({ key, after }, { copies }) => {
    if (after) copies.set(key, after.visits);
  });
  await compareWith('writes one more entry', (key) =>
    db
      .with(() => ({ key }))
      .update({ plain, others }, ({ plain, others }) => {
        const account = plain.get(key) as Account;
        account.visits++;
        plain.set(key, account);
        others.set(key, account.visits);
        return account.visits;
      }),
  );
  const [key, visits] = (await copies.query().entries())[0] as [string, number];
  assert.equal((await fired.get(key))?.visits, visits);

  await fired.setTrigger('copy', { copies }, ({ key, after }, { copies }) => {
    if (after && /^\w/.test(key)) copies.set(key, after.visits);
  });
  await compareWith('does the same in the sandbox', (key) =>
    db
      .with(() => ({ key }))
      .update({ plain, others }, ({ plain, others }) => {
        const account = plain.get(key) as Account;
        account.visits++;
        plain.set(key, account);
        if (/^\w/.test(key)) others.set(key, account.visits);
        return account.visits;
      }),
  );
}

async function noTrigger(withTriggers: Sojourn): Promise<void> {
  const bare = await Sojourn.start();
  const [near, far] = [await loaded(withTriggers, 'free'), await loaded(bare, 'free')];
  const { beside, alone } = await interleave({
    beside: () => rate(IN_FLIGHT, () => visit(near)),
    alone: () => rate(IN_FLIGHT, () => visit(far)),
  });
  const work = 'Update of a map with no trigger, on a server that has some';
  compare(work, '/s', beside, ['On one with none', alone], 0.95);
  await bare.stop();
}

async function massTimers(sojourn: Sojourn, where: string): Promise<void> {
  const { db } = sojourn;
  const waits: number[] = [];
  const trial = async (): Promise<number> => {
    const [timers, inbox] = ['timers', 'inbox'].map((name) => db.map<Account>(name + waits.length));
    assert(timers && inbox);
    await timers.setTrigger('due', { inbox }, ({ key, before, cause }, { inbox }) => {
      if (cause === 'expiry') inbox.set(key, before);
    });
    const dueAt = Date.now() + LEAD_MS;
    const entries = [...entriesUpTo(TIMERS)];
    for (let start = 0; start < TIMERS; start += 100) {
      const batch = entries.slice(start, start + 100);
      await timers
        .with(() => ({ batch, dueAt }))
        .update((map) => {
          for (const [key, value] of batch) map.set(key, value, { ttlMs: dueAt - Date.now() });
        });
    }
    await pause(dueAt - Date.now() - 1000);
    let firedAt = 0;
    const wait = await longestWait(sojourn.url, async () => {
      while ((await inbox.size()) < TIMERS) await pause(50);
      firedAt = Date.now();
    });
    waits.push(wait);
    assert.equal(await timers.size(), 0);
    return firedAt - dueAt;
  };
  const brief = { rounds: Math.min(3, settings.rounds), warmUps: 0 };
  const { ms } = await interleave({ ms: trial }, brief);
  atMost(`100k timers that come due at once have all fired${where}`, 'ms', ms, 15_000);
  atMost(`Longest wait of another client meanwhile${where}`, 'ms', Math.max(...waits), 100);
}

export async function triggers(): Promise<void> {
  const sojourn = await Sojourn.start();
  await updates(sojourn, '', 0.8);
  await noTrigger(sojourn);
  await massTimers(sojourn, '');
  await sojourn.stop();
}

export async function triggersOnRedis(): Promise<void> {
  if (spawnSync('redis-server', ['--version']).status !== 0)
    return void skipped('Redis', 'redis-server');
  const redis = await RedisProcess.start({});
  const sojourn = await Sojourn.start('--store', redis.url);
  await updates(sojourn, ', on Redis');
  await massTimers(sojourn, ', on Redis');
  await sojourn.stop();
  await redis.kill();
  redis.discard();
}
