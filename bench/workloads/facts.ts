import assert from 'node:assert';
import { randomUUID } from 'node:crypto';
import type { Client, SojournMap } from '@sojourn/client';
import { interleave, milliseconds, rate, settings } from '../measure.js';
import { startRedisProcess } from '../peers/redis.js';
import { Sojourn, visit } from '../peers/sojourn.js';
import { type Account, accountOf, keyOf, randomBelow } from '../records.js';
import { compare } from '../report.js';

const SIZE = 100_000;
const ORGS = ['acme', 'globex', 'initech'];
const REMOVALS = 50;

interface Issue extends Account {
  org: string;
}

const anyKey = (): string => keyOf(randomBelow(SIZE));

const CALLS = {
  Updates: (map: SojournMap<Issue>) => visit(map as unknown as SojournMap<Account>, anyKey(), 1),
  Reads: async (map: SojournMap<Issue>) => assert.equal((await map.get(anyKey()))?.org, 'acme'),
  'Pages of 10': async (map: SojournMap<Issue>) =>
    assert((await map.query({ gte: anyKey() }).limit(10).toArray()).length > 0),
};

async function open(rules: string, redis: string | undefined): Promise<[Sojourn, Client]> {
  const flags = redis === undefined ? [] : ['--store', redis, '--redis-prefix', randomUUID()];
  const sojourn = await Sojourn.startWithRules(rules, ...flags);
  await sojourn.db
    .map<Issue>('issues')
    .setMany(
      Array.from({ length: SIZE }, (_, at) => [keyOf(at), { ...accountOf(at), org: 'acme' }]),
    );
  await sojourn.db.map('members').setMany(ORGS.map((org) => [`ada/${org}`, { org }]));
  return [sojourn, await sojourn.signIn('ada', { orgs: ORGS })];
}

/** From the start of the removal until the member's next read has found nothing. */
async function removal(sojourn: Sojourn, user: Client, where: string): Promise<void> {
  const [members, issues] = [sojourn.db.map('members'), user.map<Issue>('issues')];
  const timed = (key: string, isShown: boolean) => async (): Promise<number> => {
    let total = 0;
    for (let round = 0; round < REMOVALS; round++) {
      await members.set(key, { org: 'acme' });
      assert(await issues.has(anyKey()));
      const writesBefore = await sojourn.metric('writes_total');
      total += await milliseconds(
        () => members.delete(key).then(() => issues.has(anyKey())),
        (isThere) => assert.equal(isThere, isShown),
      );
      assert.equal((await sojourn.metric('writes_total')) - writesBefore, 1);
    }
    await members.set('ada/acme', { org: 'acme' });
    return total / REMOVALS;
  };
  const { own, other } = await interleave({
    own: timed('ada/acme', false),
    other: timed('bob/acme', true),
  });
  const work = `Removal from an organisation of 100k entries, and the member's next read, ${where}`;
  compare(work, 'ms', own, ["Another member's removal", other]);
}

async function measureOn(where: string, redis?: string): Promise<void> {
  const [[byFacts, member], [byClaims, holder]] = [
    await open('rules-with-facts.js', redis),
    await open('rules-with-claims.js', redis),
  ];
  for (const [work, call] of Object.entries(CALLS)) {
    for (const inFlight of [64, 1]) {
      const timed = (db: Client) => {
        const map = db.map<Issue>('issues');
        return () => rate(inFlight, () => call(map));
      };
      const { facts, claims } = await interleave({ facts: timed(member), claims: timed(holder) });
      const what = `${work} under a rule with facts, ${where}, ${inFlight} in flight`;
      compare(what, '/s', facts, ['With claims', claims], 0.8);
    }
  }
  await removal(byFacts, member, where);
  await Promise.all([member.close(), holder.close()]);
  await Promise.all([byFacts.stop(), byClaims.stop()]);
}

export async function facts(): Promise<void> {
  await measureOn('on a folder');
  const redis = settings.peers.includes('redis') ? await startRedisProcess() : undefined;
  if (redis !== undefined) await measureOn('on Redis', redis.url).finally(() => redis.discard());
}
