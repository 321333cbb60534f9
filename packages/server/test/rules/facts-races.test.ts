// A removal races with what the removed user does. Each test holds however the race comes out.
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { factsScene } from '../support/facts.js';
import { until } from '../support/scene.js';
import { metric } from '../support/servers.js';

const SLOW_FACTS = {
  maps: ['members'],
  of: ({ members }, user) => {
    let sum = 0;
    for (let n = 0; n < 4e6; n++) sum = (sum * 31 + n) % 1009;
    return { sum, orgs: [...members.values({ prefix: `${user.sub}/` })].map(({ org }) => org) };
  },
};

describe('a member who may add members cannot undo their own removal', () => {
  const member = { user: 'ada', org: 'a' };
  const rules = {
    members: {
      read: () => true,
      write: ({ after }, user) => user.facts.orgs.includes(after.org),
    },
  };

  test('by a write in the same commit', async () => {
    const { members, add, remove, signIn } = await factsScene({}, rules);
    const own = (await signIn('ada')).map('members');
    for (let round = 0; round < 30; round++) {
      await add('ada', 'a');
      await own.set('ada/a', member);
      await Promise.allSettled([remove('ada', 'a'), own.set('ada/a', member)]);
      expect(await members.has('ada/a')).toBe(false);
    }
  });

  test('by a transaction that is still running', async () => {
    const { members, add, remove, signIn } = await factsScene({}, rules);
    await add('ada', 'a');
    const own = (await signIn('ada')).map('members');
    const addSlowly = () =>
      own.with({ member }).update((m) => {
        let sum = 0;
        for (let n = 0; n < 3e7; n++) sum = (sum * 31 + n) % 1009;
        m.set('ada/a', member);
        return sum;
      });
    await addSlowly();
    const startedAt = performance.now();
    await addSlowly();
    const ended = Promise.allSettled([addSlowly()]);
    await setTimeout((performance.now() - startedAt) / 2);
    await remove('ada', 'a');
    await ended;
    expect(await members.has('ada/a')).toBe(false);
  });
});

test('a transaction that removes a member shows them nothing else that it writes', async () => {
  const { admin, members, issues, add, signIn } = await factsScene();
  const own = (await signIn('ada')).map('issues');
  for (let round = 0; round < 30; round++) {
    const key = `secret ${round}`;
    await add('ada', 'a');
    await own.has(key);
    const removal = admin.with({ key }).update({ members, issues }, (maps) => {
      maps.members.delete('ada/a');
      maps.issues.set(key, { org: 'a' });
    });
    const [, ...seen] = await Promise.all([removal, own.has(key), own.has(key), own.has(key)]);
    expect(seen).toEqual([false, false, false]);
  }
});

test('slow facts whose entries keep changing judge no call as they were before a removal', async () => {
  const { issues, add, remove, signIn } = await factsScene({ facts: SLOW_FACTS });
  await Promise.all([add('ada', 'a'), issues.set('open', { org: 'a' })]);
  const connections = await Promise.all(Array.from({ length: 4 }, () => signIn('ada')));
  const leaks = [];
  let isOver = false;
  const repeat = async (step) => {
    while (!isOver) await step();
  };
  const loops = Promise.all([
    repeat(() => add('ada', 'busy', { note: Math.random() })),
    ...connections.map((db, at) =>
      repeat(async () => {
        if (await db.map('issues').has('secret')) leaks.push(at);
      }),
    ),
  ]);
  expect(await connections[0].map('issues').has('open')).toBe(true);
  await remove('ada', 'a');
  await issues.set('secret', { org: 'a' });
  isOver = true;
  await loops;
  expect(leaks).toEqual([]);
});

test.each([
  ['another entry of a map', 'old'],
  ['a map that it had not read', null],
])('a removal that is undone during a run counts, if it is in %s', async (_, team) => {
  const facts = {
    maps: ['members', 'teams'],
    of: ({ members, teams }, user) => {
      const { team } = members.get(user.sub);
      const orgs = team === null ? ['a'] : teams.get(team);
      let sum = 0;
      for (let n = 0; n < 1e7; n++) sum = (sum * 31 + n) % 1009;
      return { orgs, sum };
    },
  };
  const { server, admin, members, issues, signIn } = await factsScene({ facts });
  const teams = admin.map('teams');
  await Promise.all([teams.set('old', ['a']), teams.set('new', ['a'])]);
  await members.set('ada', { team });
  const [db, keys] = [await signIn('ada'), []];
  await db
    .map('issues')
    .query()
    .subscribe(({ key }) => keys.push(key));
  const runs = await metric(server.url, 'view_runs_total');
  await members.set('ada', { team, note: 'starts a run' });
  await until(async () =>
    expect(await metric(server.url, 'view_runs_total')).toBeGreaterThan(runs),
  );
  await members.set('ada', { team: 'new' });
  await teams.set('new', []);
  await issues.set('secret', { org: 'a' });
  await issues.delete('secret');
  await teams.set('new', ['a']);
  await db.caughtUp();
  await issues.set('open', { org: 'a' });
  await db.caughtUp();
  expect(keys).toEqual(['open']);
});

test.each([
  [
    'an argument after a spread',
    (issue, _key, user) => {
      const allows = (_a, _b, facts) => facts.orgs.indexOf(issue.org) >= 0;
      return allows(...[1, 2], user.facts);
    },
  ],
  [
    'an array',
    (issue, _key, user) => [user].some((each) => each.facts.orgs.indexOf(issue.org) >= 0),
  ],
])('a rule that passes the facts on as %s follows a removal', async (_, read) => {
  const { issues, add, remove, signIn } = await factsScene({}, { issues: { read } });
  await Promise.all([add('ada', 'a'), issues.set('k', { org: 'a' })]);
  const [db, results] = [await signIn('ada'), []];
  await db.view([db.map('issues')], ([m]) => [...m.keys()]).watch((keys) => results.push(keys));
  await remove('ada', 'a');
  await db.caughtUp();
  expect(results).toEqual([['k'], []]);
});
