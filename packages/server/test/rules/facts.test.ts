import { closure, connect } from '@sojourn/client';
import { describe, expect, test, vi } from 'vitest';
import { FACTS, factsScene, ORG_RULES } from '../support/facts.js';
import { startProxy } from '../support/proxy.js';
import { errorOf, owned, seeded, until } from '../support/scene.js';
import { metric, startServer } from '../support/servers.js';
import { signInOptions, tokenFor } from '../support/users.js';

const codeOf = (call) =>
  Promise.resolve(call).then(
    () => 'done',
    ({ code }) => code,
  );

const KINDS_OF_FACTS = {
  'a range': FACTS,
  'an index': {
    maps: ['members'],
    of: ({ members }, { sub }) => ({
      orgs: [...members.values({ index: 'byUser', equals: sub })].map(({ org }) => org),
    }),
  },
  'the sandbox': {
    maps: ['members'],
    of: ({ members }, user) => ({
      orgs: [...members.keys({ prefix: `${user.sub}/` })].map((key) => key.replace(/.*\//, '')),
    }),
  },
};

async function sceneWith(facts, options = {}) {
  const scene = await factsScene({ facts, ...options });
  await scene.members.createIndex('byUser', (member) => member.user);
  await scene.issues.createIndex('byOrg', (issue) => issue.org);
  return scene;
}

describe.each(Object.entries(KINDS_OF_FACTS))('with facts from %s', (_, facts) => {
  test('every kind of call follows a grant and a removal at once', async () => {
    const { issues, add, remove, signIn } = await sceneWith(facts, { auth: { anyCode: true } });
    const issue = { org: 'a' };
    await issues.set('k', issue);
    const db = await signIn('ada');
    const map = db.map('issues');
    const many = Array.from({ length: 2100 }, (_, n) => `m${n}`);
    const reads = [
      () => map.has('k'),
      async () => (await map.size()) > 0,
      async () => (await db.maps()).length > 0,
      async () => (await map.getMany(['k', ...many]))[0] !== undefined,
      async () => (await map.query().first()) !== undefined,
      async () => (await map.applyToKey('k', (v) => /a/.test(v.org))) === true,
      () => map.applyTo((m) => m.has('k')),
      () => map.applyTo((m) => /k/.test([...m.keys()].join())),
      () => db.view([map], ([m]) => m.has('k')),
    ];
    const writes = [
      () => map.set('k', issue),
      () => map.with({ issue }).update((m) => m.set('k', issue)),
      () => map.with({ issue }).update((m) => /^/.test([...m.keys()].join()) && m.set('k', issue)),
      () => map.setMany([['k', issue], ...many.map((key) => [key, issue])]),
    ];
    for (const call of [...reads, ...writes]) {
      const isRead = reads.includes(call);
      await add('ada', 'a');
      expect(await (isRead ? call() : codeOf(call())), `${call}`).toBe(isRead || 'done');
      await remove('ada', 'a');
      expect(await (isRead ? call() : codeOf(call())), `${call}`).toBe(!isRead && 'FORBIDDEN');
    }
  });

  test('live queries follow by themselves, and an entry that stays visible misses no change', async () => {
    const { issues, add, remove, signIn } = await sceneWith(facts);
    const random = seeded(3);
    await add('ada', 'stays');
    const db = await signIn('ada');
    const map = db.map('issues');
    const [mirror, versions, leaks, shown] = [new Map(), [], [], {}];
    await map.query().subscribe(({ type, key, value, previous }) => {
      expect(previous).toEqual(mirror.get(key));
      if (type === 'leave') mirror.delete(key);
      else mirror.set(key, value);
      if (key === 'steady') versions.push(value?.n);
      if (value?.isSecret) leaks.push(value);
    });
    const results = {
      entries: map.query().entries(),
      count: map.query().count(),
      view: db.view([map], ([m]) => [...m.entries()]),
    };
    for (const [name, result] of Object.entries(results))
      await result.watch((value) => {
        shown[name] = value;
        if (JSON.stringify(value).includes('isSecret')) leaks.push(value);
      });

    let n = 0;
    const writeSteady = () => issues.set('steady', { org: 'stays', n: n++ });
    for (let round = 0; round < 60; round++) {
      await Promise.all([add('ada', 'flaps'), writeSteady()]);
      await issues.set(`f${random(4)}`, { org: 'flaps', round });
      if (random(3) === 0) {
        await db.caughtUp();
        const entries = await issues.query().entries();
        expect(shown).toEqual({ entries, count: entries.length, view: entries });
        expect(mirror).toEqual(new Map(entries));
      }
      await Promise.all([remove('ada', 'flaps'), writeSteady()]);
      await issues.set('secret', { org: 'flaps', isSecret: true });
      await issues.delete('secret');
    }
    await db.caughtUp();
    expect([[...mirror.keys()], shown.count, leaks]).toEqual([['steady'], 1, []]);
    expect(versions).toEqual([...Array(n).keys()]);
  });
});

test('a subscriber who does not read gets nothing from after the removal', async () => {
  const { issues, add, remove, signIn } = await factsScene();
  await add('ada', 'a');
  const db = await signIn('ada');
  const changes = db.map('issues').query().changes();
  await db.caughtUp();
  const filler = 'x'.repeat(100_000);
  for (let n = 0; n < 30; n++) await issues.set(`k${n}`, { org: 'a', filler });
  await remove('ada', 'a');
  await issues.set('k0', { org: 'a', isSecret: true });
  await issues.set('k29', { org: 'a', isSecret: true });
  await add('ada', 'b');
  await issues.set('last', { org: 'b' });
  const mirror = new Map();
  for await (const { key, value, previous } of changes) {
    expect([value?.isSecret, previous?.isSecret]).toEqual([undefined, undefined]);
    if (value) mirror.set(key, value);
    else mirror.delete(key);
    if (key === 'last') break;
  }
  expect([...mirror.keys()]).toEqual(['last']);
});

test('a call that its client keeps queued, by not reading, is judged when it runs', async () => {
  const { server, issues, add, remove } = await factsScene();
  await Promise.all([add('ada', 'a'), issues.set('large', { org: 'a', filler: 'x'.repeat(4e6) })]);
  const proxy = await owned(startProxy(() => server.url));
  const map = (await owned(connect(proxy.url, { token: () => tokenFor('ada') }))).map('issues');
  await map.has('large');
  const release = proxy.hold();
  const reads = Array.from({ length: 20 }, () => map.get('large'));
  const late = [map.get('secret'), codeOf(map.set('large', { org: 'a' }))];
  await until(async () => expect(await metric(server.url, 'unsent_bytes')).toBeGreaterThan(4e6));
  await remove('ada', 'a');
  await issues.set('secret', { org: 'a' });
  release();
  expect(await Promise.all(late)).toEqual([undefined, 'FORBIDDEN']);
  expect(await reads[0]).toBeDefined();
});

test('a subscription resumes after a reconnection unless the facts that its rule reads have changed', async () => {
  const loop = (issue, _key, { facts }) => {
    for (const org of facts.orgs) if (org === issue.org) return true;
    return false;
  };
  const { server, admin, add } = await factsScene(
    {},
    { issues: ORG_RULES, looped: { read: loop } },
  );
  await add('ada', 'a');
  const proxy = await owned(startProxy(() => server.url));
  const db = await owned(connect(proxy.url, { token: () => tokenFor('ada') }));
  const [onReset, keys] = [vi.fn(), []];
  for (const name of ['issues', 'looped'])
    await db
      .map(name)
      .query()
      .subscribe(({ key }) => keys.push(key), { onReset });
  const offline = async (work) => {
    proxy.state.refusing = true;
    proxy.cut();
    await until(async () => expect(await metric(server.url, 'facts')).toBe(0));
    await work();
    proxy.state.refusing = false;
    await db.caughtUp();
  };
  await offline(async () => {
    await add('ada', 'a', { colour: 'red' });
    for (const name of ['issues', 'looped']) await admin.map(name).set('k', { org: 'a' });
  });
  expect([keys, onReset.mock.calls.length]).toEqual([['k', 'k'], 0]);
  await offline(() => add('ada', 'b'));
  expect([keys.length, onReset.mock.calls.length]).toEqual([4, 2]);
});

test('a rule with facts is planned and looked up, and facts run only for their own user', async () => {
  const { server, issues, add, signIn } = await sceneWith(FACTS);
  await issues.setMany(Array.from({ length: 2000 }, (_, n) => [`k${n}`, { org: `o${n % 200}` }]));
  const users = [];
  for (let n = 0; n < 10; n++) {
    await add(`u${n}`, `o${n}`);
    users.push(await signIn(`u${n}`), await signIn(`u${n}`));
  }
  const growthOf = async (name, work) => {
    const before = await metric(server.url, name);
    await work();
    await Promise.all(users.map((db) => db.caughtUp()));
    return (await metric(server.url, name)) - before;
  };
  for (const db of users)
    await db
      .map('issues')
      .query()
      .subscribe(() => {}, { initial: false });
  const counting = async () => expect(await users[0].map('issues').size()).toBe(10);
  expect(await growthOf('rule_runs_total', counting)).toBe(10);
  expect(await growthOf('rule_runs_total', () => issues.set('new', { org: 'o3' }))).toBe(1);
  expect(await growthOf('view_runs_total', () => add('u1', 'o77'))).toBe(1);
  expect(await metric(server.url, 'facts')).toBe(10);
});

test('facts take the place of a claim, follow a renewal, and may be long', async () => {
  const facts = {
    maps: ['members'],
    of: ({ members }, user) => ({
      orgs: [...members.keys({ prefix: `${user.desk}/` })].map((key) => key.split('/')[1]),
      claimed: user.facts,
    }),
  };
  const read = (issue, _key, { facts }) => !facts.claimed && facts.orgs.includes(issue.org);
  const { members, issues, signIn } = await factsScene({ facts }, { issues: { read } });
  await members.setMany(
    Array.from({ length: 3000 }, (_, n) => [`${n % 2 ? 'odd' : 'even'}/${n}`, 1]),
  );
  await issues.setMany(['1', '2', 'forged'].map((org) => [org, { org }]));
  const claims = { desk: 'odd', facts: { orgs: ['forged'] } };
  const db = await signIn('ada', claims);
  const keys = () => db.map('issues').applyTo((m) => [...m.keys()]);
  expect(await keys()).toEqual(['1']);
  claims.desk = 'even';
  await db.renewToken();
  expect(await keys()).toEqual(['2']);
});

test('a key that is made of a missing claim finds no entry', async () => {
  const of = ({ members }, user) => [
    members.has(user.org),
    members.has(`${user.org}/${user.sub}`),
    [...members.keys({ prefix: `${user.org}/` })].length > 0,
  ];
  const read = (_issue, key, user) => user.facts.join() === key;
  const { members, issues, signIn } = await factsScene(
    { facts: { maps: ['members'], of } },
    { issues: { read } },
  );
  await members.setMany(['a', 'a/ada', 'undefined', 'undefined/ada'].map((key) => [key, 1]));
  await issues.setMany(['true,true,true', 'false,false,false'].map((key) => [key, key]));
  const seenWith = async (claims) => (await signIn('ada', claims)).map('issues').query().toArray();
  expect([await seenWith({ org: 'a' }), await seenWith({})]).toEqual([
    ['true,true,true'],
    ['false,false,false'],
  ]);
});

test('a server warns of rules that read facts which it lacks', async () => {
  const log = vi.spyOn(process.stderr, 'write').mockImplementation(() => true);
  await owned({ close: () => log.mockRestore() });
  await factsScene({ facts: undefined, logLevel: 'warn' });
  expect(log.mock.calls.join()).toContain('a rule reads user.facts, but there are none');
});

test('a membership that expires allows nothing from that moment', async () => {
  const { members, issues, add, signIn } = await factsScene();
  await Promise.all([add('ada', 'a'), issues.set('k', { org: 'a' })]);
  const map = (await signIn('ada')).map('issues');
  const types = [];
  await map.query().subscribe(({ type }) => types.push(type));
  await members.expire('ada/a', 30);
  const expiresAt = Date.now() + 30;
  while (Date.now() <= expiresAt) await map.has('k');
  expect(await map.has('k')).toBe(false);
  await until(() => expect(types).toEqual(['enter', 'leave']));
});

test('a user whose own calls keep changing the entries of the facts is still served, in order', async () => {
  const facts = { maps: ['profiles'], of: ({ profiles }, user) => profiles.get(user.sub).isActive };
  const allow = { read: (_v, _key, user) => user.facts, write: (_change, user) => user.facts };
  const { admin, signIn } = await factsScene({ facts }, { profiles: allow });
  await admin.map('profiles').set('ada', { isActive: true, n: 0 });
  const profiles = (await signIn('ada')).map('profiles');
  const add = () => profiles.updateKey('ada', (v) => void v.n++, { returning: (v) => v.n });
  const counts = await Promise.all(Array.from({ length: 500 }, add));
  expect(counts).toEqual(counts.map((_, at) => at + 1));
});

test.each([
  ['throws', 'TypeError', undefined],
  ['is too large', 'factsBytes', { note: 'x'.repeat(3000) }],
  ['holds a function', 'holds a function', { note: closure(() => 1) }],
  ['does not end', 'callMs', { spins: true }],
])(
  'if the function %s, its user is denied everything until it succeeds',
  async (_, reason, bad) => {
    const log = vi.spyOn(process.stderr, 'write').mockImplementation(() => true);
    await owned({ close: () => log.mockRestore() });
    const of = ({ profiles }, user) => {
      while (profiles.get(user.sub).spins);
      return profiles.get(user.sub);
    };
    const { admin, issues, signIn } = await factsScene(
      {
        facts: { maps: ['profiles'], of },
        limits: { factsBytes: 2000, callMs: 300 },
        logLevel: 'warn',
      },
      { issues: { read: () => true, write: () => true } },
    );
    const profiles = admin.map('profiles');
    await Promise.all([profiles.set('ada', {}), issues.set('k', 1)]);
    const db = await signIn('ada');
    const [map, counts] = [db.map('issues'), []];
    await map
      .query()
      .count()
      .watch((count) => counts.push(count));
    const attempt = async () => [
      await map.get('k'),
      await codeOf(map.set('k', 1)),
      await db.caughtUp(),
    ];
    await (bad ? profiles.set('ada', bad) : profiles.delete('ada'));
    expect(await attempt()).toEqual([undefined, 'FORBIDDEN', undefined]);
    expect(log.mock.calls.join()).toMatch(new RegExp(`${reason}.*denied everything`));
    await profiles.set('ada', {});
    expect(await attempt()).toEqual([1, 'done', undefined]);
    expect(counts).toEqual([1, 0, 1]);
  },
);

const undeclared = 1;
test.each([
  [{ maps: [], of: () => 1 }, 'facts.maps needs a map'],
  [{ maps: 'members', of: () => 1 }, 'facts.maps must be'],
  [{ maps: ['members'] }, 'facts.of'],
  [{ maps: ['members'], of: () => Date.now() }, 'facts.of uses the clock'],
  [{ maps: ['members'], of: () => undeclared }, 'facts.of cannot be used'],
])('faulty facts stop the server at start: %o', async (facts, message) => {
  expect((await errorOf(startServer(signInOptions({}, { facts })))).message).toContain(message);
});
