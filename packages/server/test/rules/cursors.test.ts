import { connect } from '@sojourn/client';
import { expect, test } from 'vitest';
import { errorOf, scene } from '../support/scene.js';
import { durableStore, startServer } from '../support/servers.js';
import { ADMIN, ruledScene, signInOptions, tokenFor } from '../support/users.js';

const OPEN = { m: { read: (post) => post.isPublic } };

/** The keys of the changes after the cursor, or the code of the refusal. */
async function resume(query, after) {
  const keys = [];
  try {
    await (await query.subscribe(({ key }) => keys.push(key), { after })).close();
    return keys;
  } catch (error) {
    expect(keys).toEqual([]);
    return error.code;
  }
}

async function cursorOf(query) {
  const subscription = await query.subscribe(() => {}, { initial: false });
  await subscription.close();
  return subscription.cursor;
}

test('a user resumes only from a cursor that a server gave to that user for that query', async () => {
  const { admin, signIn } = await ruledScene(OPEN);
  const all = admin.map('m');
  const [ada, eve] = [(await signIn('ada')).map('m'), (await signIn('eve')).map('m')];
  const [ofBackEnd, ofAda] = [await cursorOf(all.query()), await cursorOf(ada.query())];
  await all.set('withdrawn', { isPublic: true });
  await all.delete('withdrawn');
  const own = await cursorOf(eve.query());
  await all.set('later', { isPublic: true });

  const parts = own.split('.');
  const forged = [
    '1.0.0',
    '1.0.0.k',
    ofBackEnd,
    ofAda,
    ...parts.slice(1).map((_, at) => parts.slice(0, at + 1).join('.')),
    parts.toSpliced(3, 0, 'w0').join('.'),
    parts.toSpliced(3, 0, 'k').join('.'),
    parts.toSpliced(1, 2, '0', '0').join('.'),
    ['1', ...parts.slice(1, 3)].join('.'),
    [...ofAda.split('.').slice(0, -1), parts.at(-1)].join('.'),
    await cursorOf(eve.query({ prefix: 'l' })),
  ];
  for (const after of forged)
    expect(await resume(eve.query(), after), after).toMatch(/^(CURSOR_EXPIRED|INVALID_ARGUMENT)$/);
  expect(await resume(eve.query(), own)).toEqual(['later']);
  expect(await resume(all.query(), own)).toEqual(['later']);
  expect(await resume(ada.query(), ofAda)).toEqual(['withdrawn', 'withdrawn', 'later']);
});

test("a user's cursor and page token outlive the server, and fit no other store", async () => {
  const store = durableStore();
  const serve = async (options, work) => {
    const server = await startServer(signInOptions(OPEN, options));
    const tokens = [ADMIN, await tokenFor('ada')];
    const clients = await Promise.all(tokens.map((token) => connect(server.url, { token })));
    try {
      return await work(...clients.map((db) => db.map('m')));
    } finally {
      for (const each of [...clients, server]) await each.close();
    }
  };
  const fill = (all) => all.setMany(['a', 'b'].map((key) => [key, { isPublic: true }]));
  const [cursor, { next }] = await serve(store.options, async (all, own) => [
    await cursorOf(own.query()),
    await fill(all).then(() => own.query().page({ size: 1 })),
  ]);
  await serve(store.options, async (_, own) => {
    expect(await resume(own.query(), cursor)).toEqual(['a', 'b']);
    expect((await own.query().page({ size: 1, after: next })).entries[0][0]).toBe('b');
  }).finally(store.remove);
  await serve({}, async (all, own) => {
    await fill(all);
    expect(await resume(own.query(), cursor)).toBe('CURSOR_EXPIRED');
  });
});

test('a cursor of one query is refused for another, and onReset starts afresh', async () => {
  const { db, map } = await scene();
  await map.createIndex('byValue', (n) => n);
  await map.set('a', 1);
  const above = (least) =>
    map
      .with({ least })
      .query()
      .filter((n) => n > least);
  const after = await cursorOf(above(5));
  await map.set('b', 9);
  const others = [
    map.query(),
    above(0),
    above(5).map((n) => n),
    map.query({ prefix: 'b' }),
    map.query({ index: 'byValue' }),
    db.map('other').query(),
  ];
  for (const query of others) {
    const error = await errorOf(query.subscribe(() => {}, { after }));
    expect([error.code, error.message]).toEqual([
      'CURSOR_EXPIRED',
      expect.stringContaining('another query'),
    ]);
  }
  expect(await resume(above(5), after)).toEqual(['b']);
  const seen = [];
  await map
    .query()
    .subscribe(({ key }) => seen.push(key), { after, onReset: () => seen.push('reset') });
  expect(seen).toEqual(['reset', 'a', 'b']);
});

test('a subscription resumes unless a claim that the rule reads has changed', async () => {
  const read = (post, _key, user) => {
    for (let at = 0; at < post.teams.length; at++) if (post.teams[at] === user.team) return true;
    return false;
  };
  const whole = (post, _key, user) => {
    for (const claim of Object.values(user)) if (post.teams.includes(claim)) return true;
    return false;
  };
  const { admin, signIn } = await ruledScene({ m: { read }, whole: { read: whole } });
  const resumed = {};
  for (const name of ['m', 'whole']) {
    const queryAs = async (claims) => (await signIn('ada', claims)).map(name).query();
    const after = await cursorOf(await queryAs({ team: 'red', fva: [0, -1], seen: 1 }));
    await admin.map(name).set('a', { teams: ['red'] });
    resumed[name] = [
      await resume(await queryAs({ team: 'red', fva: [7, -1], seen: 1 }), after),
      await resume(await queryAs({ team: 'red', fva: [0, -1], seen: 2 }), after),
      await resume(await queryAs({ team: 'blue', fva: [0, -1], seen: 1 }), after),
    ];
  }
  expect(resumed).toEqual({
    m: [['a'], ['a'], 'CURSOR_EXPIRED'],
    whole: [['a'], 'CURSOR_EXPIRED', 'CURSOR_EXPIRED'],
  });
});
