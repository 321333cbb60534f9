// Triggers and the reasons of write rules, as signed-in users and narrow tokens meet them.
import { closure, connect } from '@sojourn/client';
import { clearForRestore, putEntries } from '@sojourn/client/internal';
import { encodeValue } from '@sojourn/serializer/internal';
import { describe, expect, test } from 'vitest';
import { factsScene } from '../support/facts.js';
import { errorOf, owned } from '../support/scene.js';
import { startServer } from '../support/servers.js';
import { objectOf, PATHS } from '../support/triggers.js';
import { OWNER_RULES, ruledScene } from '../support/users.js';

describe.each(PATHS)('in %s', (_, as) => {
  test("rules judge the user's own change first, and do not bind the trigger, which knows the user", async () => {
    const { admin, issues, add, signIn } = await factsScene({ colocate: [''] });
    const log = admin.map('log');
    const audit = ({ key, after, user }, { issues, log }) => {
      log.set(key, user ? [user.sub, user.role, user.facts.orgs] : 'back end');
      if (after.moves) issues.set(key, { org: 'other' });
    };
    await issues.setTrigger('audit', { issues, log }, as(audit));
    await add('ada', 'acme');
    const own = (await signIn('ada', { role: 'admin', facts: 'forged' })).map('issues');
    expect((await errorOf(own.set('refused', { org: 'other' }))).code).toBe('FORBIDDEN');
    await own.set('moved', { org: 'acme', moves: true });
    await issues.set('server', { org: 'acme' });
    expect(await objectOf(log)).toEqual({ moved: ['ada', 'admin', ['acme']], server: 'back end' });
    expect([await own.has('moved'), await issues.get('moved')]).toEqual([false, { org: 'other' }]);
  });

  test("once a trigger has ended a membership, the user's calls behind it are refused", async () => {
    const { issues, members, add, signIn } = await factsScene({ colocate: [''] });
    const leave = ({ after, user }, { members }) => {
      if (after.isLast) members.delete(`${user.sub}/acme`);
    };
    await issues.setTrigger('leave', { members }, as(leave));
    await add('ada', 'acme');
    const own = (await signIn('ada')).map('issues');
    const calls = [0, 1, 2, 3].map((n) => own.set(`${n}`, { org: 'acme', isLast: n === 1 }));
    const codes = await Promise.all(calls.map((call) => call.catch(({ code }) => code)));
    expect(codes).toEqual([undefined, undefined, 'FORBIDDEN', 'FORBIDDEN']);
  });

  test('a user gets what the trigger threw on purpose, and not its source', async () => {
    const { admin, signIn } = await ruledScene({ todos: OWNER_RULES });
    const schema = ({ after }) => {
      if (after.kind === 'type') throw new TypeError('A title is text.');
      if (after.kind === 'data') throw { field: 'title' };
    };
    await admin.map('todos').setTrigger('schema', {}, as(schema));
    const todos = (await signIn('ada')).map('todos');
    const error = await errorOf(todos.set('k', { owner: 'ada', kind: 'type' }));
    expect(error.code).toBe('CONSTRAINT_VIOLATED');
    expect(error.message).toBe('A trigger refused the change: TypeError: A title is text.');
    expect([error.cause instanceof TypeError, error.cause.message]).toEqual([
      true,
      'A title is text.',
    ]);
    expect((await errorOf(todos.set('k', { owner: 'ada', kind: 'data' }))).cause).toEqual({
      field: 'title',
    });
  });
});

test('no signed-in user manages triggers or goes round them, and no pattern opens the failures', async () => {
  const { admin, signIn } = await ruledScene({ '*': { read: () => true, write: () => true } });
  await admin.map('sojourn.failures').set('k', 'of any map');
  const db = await signIn('ada');
  const map = db.map('m');
  const calls = [
    map.setTrigger('t', {}, () => {}),
    map.triggers(),
    map.dropTrigger('t'),
    putEntries(db, 'm', [['k', encodeValue(1, 'value'), 0]], true),
    db.map('sojourn.failures').get('k'),
  ];
  for (const { code } of await Promise.all(calls.map(errorOf))) expect(code).toBe('FORBIDDEN');
});

test('a token needs the grants of update on all the maps, and is told little of maps that it cannot read', async () => {
  const all = { read: true, write: true, run: true };
  const tokens = [
    'the token of the back end',
    {
      name: 'narrow',
      token: 'a narrow token',
      grants: [
        { map: 'm', ...all },
        { map: 'log', read: true },
        { prefix: 's', read: true },
      ],
    },
    { name: 'blind', token: 'a token that writes', grants: [{ prefix: '', write: true }] },
  ];
  const { url } = await owned(startServer({ tokens, colocate: [''] }));
  const [admin, narrow, blind] = await Promise.all(
    tokens.map((each) => owned(connect(url, { token: each.token ?? each }))),
  );
  const entries = [['k', encodeValue(1, 'value'), 0]];
  await putEntries(blind, 'm', entries, true);
  await admin
    .map('m')
    .setTrigger('peek', { hidden: admin.map('hidden') }, (_, { hidden }) => hidden.get('k').salary);
  const calls = [
    narrow.map('m').setTrigger('t', { log: narrow.map('log') }, () => {}),
    narrow.map('sojourn.failures').size(),
    blind.map('m').dropTrigger('peek'),
    putEntries(blind, 'm', entries, true),
    clearForRestore(blind, 'm'),
  ];
  for (const { code } of await Promise.all(calls.map(errorOf))) expect(code).toBe('FORBIDDEN');
  expect((await errorOf(narrow.map('m').set('k', 2))).message).not.toMatch(/salary|hidden/);
  expect((await errorOf(admin.map('m').set('k', 2))).message).toContain("reading 'salary'");
  await narrow.map('m').setTrigger('peek', { m: narrow.map('m') }, () => {});
});

describe.each([
  ['the interpreter', (rule) => rule],
  ['the sandbox', (rule) => closure((...args) => /./.test('x') && rule(...args), { rule })],
])('the reason of a write rule in %s', (_, as) => {
  const write = ({ before, after, refuse }) => {
    if (before?.isLocked) refuse(`It was locked by ${before.owner}.`);
    if (after.kind === 'returned') return after.secret;
    if (after.kind === 'thrown') throw new Error(after.secret);
    if (after.kind === 'object') return refuse(after);
    return after.title !== '' || refuse('A title, please.');
  };

  test('reaches the user only through refuse, and only about an entry that the user may read', async () => {
    const { admin, signIn } = await ruledScene({
      todos: { read: OWNER_RULES.read, write: as(write) },
    });
    for (const owner of ['ada', 'bob'])
      await admin.map('todos').set(owner, { owner, isLocked: true });
    const todos = (await signIn('ada')).map('todos');
    const reasonFor = async (key, value) => {
      const { code, message, cause } = await errorOf(
        todos.set(key, { owner: 'ada', secret: 'secret', ...value }),
      );
      expect([code, message.includes('secret')]).toEqual(['FORBIDDEN', false]);
      expect(message).toMatch(cause ? `The rule says: ${cause.message}` : /changed\.$/);
      return cause?.message;
    };
    expect(await reasonFor('new', { title: '' })).toBe('A title, please.');
    expect(await reasonFor('ada', { title: 'Fine' })).toBe('It was locked by ada.');
    expect(await reasonFor('bob', { title: 'Fine' })).toBeUndefined();
    for (const kind of ['returned', 'thrown', 'object'])
      expect(await reasonFor('new', { kind })).toBeUndefined();
    await todos.set('new', { owner: 'ada', title: 'Fine' });
  });
});
