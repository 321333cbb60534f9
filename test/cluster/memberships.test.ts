// Grants and removals go through one server, while the member is connected to another.
import { connect } from '@sojourn/client';
import { describe, expect, test } from 'vitest';
import { RedisProcess, startCluster } from '../../examples/cluster/redis.js';
import { FACTS, ORG_RULES } from '../../packages/server/test/support/facts.js';
import { errorOf, owned } from '../../packages/server/test/support/scene.js';
import { spawnServer, startServer } from '../../packages/server/test/support/servers.js';
import { ADMIN, signInOptions, tokenFor } from '../../packages/server/test/support/users.js';
import { newPrefix, shared } from './support.js';

const ROUNDS = Number(process.env.SOJOURN_RACE_ROUNDS ?? 2000);

const redis = shared(() => RedisProcess.start());
const cluster = shared(() => startCluster());

/** The back end's server is a process of its own, so that the member's may fall behind it. */
async function twoServers(store: string, options = {}) {
  const place = { store, redisPrefix: newPrefix(), ...options };
  const ofBackEnd = await owned(spawnServer({ ...place, tokens: [ADMIN] }));
  const rules = { issues: ORG_RULES };
  const ofMember = await owned(startServer(signInOptions(rules, { ...place, facts: FACTS })));
  return {
    admin: await owned(connect(ofBackEnd.url, { token: ADMIN })),
    signIn: (sub) => owned(connect(ofMember.url, { token: () => tokenFor(sub) })),
  };
}

describe.each([
  ['one Redis', redis, ROUNDS],
  ['a cluster, with the memberships in another slot', cluster, ROUNDS / 2],
])('on %s', (_name, place, rounds) => {
  test('nothing gets through after a removal is acknowledged', { timeout: 600_000 }, async () => {
    const { admin, signIn } = await twoServers(place().url);
    const [members, issues] = [admin.map('members'), admin.map('issues')];
    await issues.createIndex('byOrg', (issue) => issue.org);
    await Promise.all([members.set('ada/stays', { org: 'stays' }), issues.set('k', { org: 'a' })]);
    const db = await signIn('ada');
    const map = db.map('issues');
    const [leaks, versions, mirror] = [[], [], new Map()];
    const look = (where) => (seen) => {
      if (JSON.stringify([seen]).includes('isSecret')) leaks.push([where, seen]);
    };
    await map.query().subscribe((change) => {
      const { key, value, previous } = change;
      look('subscription')(change);
      expect(previous).toEqual(mirror.get(key));
      if (value) mirror.set(key, value);
      else mirror.delete(key);
      if (key === 'steady') versions.push(value?.round);
    });
    await map.query().toArray().watch(look('watch'));
    await db.view([map], ([m]) => m.get('secret')).watch(look('view'));

    // These calls overlap the removals, so they may be judged either way, but never see a secret.
    let isRacing = true;
    const eager = (await signIn('ada')).map('issues');
    const racing = [() => eager.get('secret'), () => eager.query().toArray()].map(async (call) => {
      while (isRacing) look('call')(await call());
    });

    for (let round = 0; round < rounds; round++) {
      // A call makes the member's server look at the facts, so most rounds go without.
      const calls = round % 4 === 0;
      await members.set('ada/a', { org: 'a' });
      if (calls) await map.set('k', { org: 'a', round });
      await issues.set('steady', { org: 'stays', round });
      await members.delete('ada/a');
      await issues.set('secret', { org: 'a', isSecret: round });
      if (calls) {
        const tries = [map.has('k'), map.query().count(), errorOf(map.set('k', { org: 'a' }))];
        expect(await Promise.all(tries)).toMatchObject([false, 1, { code: 'FORBIDDEN' }]);
      }
      await issues.delete('secret');
    }
    isRacing = false;
    await Promise.all([...racing, db.caughtUp()]);
    expect(leaks).toEqual([]);
    expect(versions).toEqual([...Array(rounds).keys()]);
    expect([...mirror.keys()]).toEqual(['steady']);
  });
});

test('on a cluster, the maps of a view and those of the facts must be colocated', async () => {
  const place = { store: cluster().url, redisPrefix: newPrefix(), colocate: ['shop/'] };
  const db = await owned(connect((await owned(startServer(place))).url));
  const sizesOf = (...names) =>
    db.view(
      names.map((name) => db.map(name)),
      (maps) => maps.map((map) => map.size),
    );
  const shown = [];
  await sizesOf('shop/a', 'shop/b').watch((sizes) => shown.push(sizes));
  await db.map('shop/b').set('k', 1);
  await db.caughtUp();
  expect(shown).toEqual([
    [0, 0],
    [0, 1],
  ]);
  expect((await errorOf(sizesOf('shop/a', 'apart').watch(() => {}))).message).toContain('colocate');
  const facts = { ...FACTS, maps: ['members', 'shop/a'] };
  const refusal = await errorOf(startServer(signInOptions({}, { ...place, facts })));
  expect(refusal.message).toMatch(/maps of facts.*colocate/s);
});
