import { chmodSync, statSync } from 'node:fs';
import { connect } from '@sojourn/client';
import { describe, expect, test } from 'vitest';
import { resolveOptions } from '../../src/settings.js';
import { errorOf, owned, scratchFolder, until } from '../support/scene.js';
import { startServer } from '../support/servers.js';
import { ruledScene, SECRET, tokenFor } from '../support/users.js';

const jwksUrl = 'https://127.0.0.1/keys';

test.each([
  [{ auth: { jwksUrl, audience: 'app' } }, '--jwt-issuer'],
  [{ auth: { jwksUrl, audience: 'app', issuer: [] } }, '--jwt-issuer'],
  [{ auth: { jwksUrl, issuer: 'provider' } }, '--jwt-audience'],
  [{ auth: { jwksUrl, issuer: 'provider', audience: [], claims: {} } }, '--jwt-claim'],
  [{ auth: { secret: 'x' } }, '32 bytes'],
  [{ host: '0.0.0.0', tokens: ['a'] }, '--allow-plaintext'],
  [{ host: '0.0.0.0', auth: { secret: SECRET }, allowAnonymous: true }, '--allow-plaintext'],
  [{ allowedOrigins: ['*'] }, '--allow-origin'],
])('a server does not start with %j', async (options, wayOut) => {
  expect((await errorOf(startServer(options))).message).toContain(wayOut);
});

test.each([
  { auth: { jwksUrl, issuer: ['one', 'two'], claims: { client_id: 'app' } } },
  { host: '0.0.0.0', tokens: ['a'], allowPlaintext: true },
  { host: '0.0.0.0', tokens: ['a'], tls: { cert: 'a', key: 'b' } },
  { host: '0.0.0.0', allowAnonymous: true },
  { allowedOrigins: ['*'], tokens: ['a'] },
])('the options %j are accepted', (options) => {
  expect(resolveOptions(options)).toMatchObject(options);
});

test('a data folder that was made beforehand becomes private', async () => {
  const store = scratchFolder();
  chmodSync(store, 0o755);
  await owned(startServer({ store }));
  expect(statSync(store).mode & 0o777).toBe(0o700);
});

test.each([
  [{}, {}, 'accepted'],
  [{}, { aud: 'password-reset' }, 'set --jwt-audience'],
  [{ audience: 'app' }, { aud: 'password-reset' }, '"aud"'],
  [{ issuer: ['one', 'two'] }, { iss: 'two' }, 'accepted'],
  [{ issuer: ['one', 'two'] }, { iss: 'three' }, '--jwt-issuer'],
  [{ claims: { azp: 'app', verified: 'true' } }, { azp: 'app', verified: true }, 'accepted'],
  [
    { claims: { azp: ['web', 'phone'], roles: 'staff' } },
    { azp: 'phone', roles: ['staff'] },
    'accepted',
  ],
  [{ claims: { azp: 'app' } }, { azp: 'other' }, '"azp" of the token is not accepted'],
  [{ claims: { azp: 'undefined' } }, {}, '"azp" of the token is missing'],
])('with the settings %j, a token with %j: %s', async (auth, claims, outcome) => {
  const { signIn } = await ruledScene({}, { auth });
  const said = await signIn('ada', claims).then(
    () => 'accepted',
    ({ message }) => message,
  );
  expect(said).toContain(outcome);
});

test('a renewed token that is not valid yet leaves the old one, and is asked for again', async () => {
  const { server, admin } = await ruledScene({ m: { read: (v, _key, user) => v === user.team } });
  await admin.map('m').setMany([
    ['old', 'red'],
    ['new', 'blue'],
  ]);
  let claims = { team: 'red' };
  const db = await owned(connect(server.url, { token: () => tokenFor('ada', claims) }));
  claims = { team: 'blue', nbf: Date.now() / 1000 + 600 };
  expect((await errorOf(db.renewToken())).message).toContain('not valid yet');
  expect(await db.map('m').query().toArray()).toEqual(['red']);
  claims = { team: 'blue' };
  await until(async () => expect(await db.map('m').query().toArray()).toEqual(['blue']));
});

describe.each([true, false])('with the interpreter: %s', (interpreter) => {
  test('a call that only creates never replaces an entry that is hidden', async () => {
    const write = ({ after }, user) => after.owner === user.sub;
    const rules = { names: { write }, notes: { write, read: (v, _key, u) => v.owner === u.sub } };
    const { admin, signIn } = await ruledScene(rules, { interpreter });
    const db = await signIn('eve');
    const [theirs, hers] = [{ owner: 'ada' }, { owner: 'eve' }];
    for (const name of ['names', 'notes']) {
      await admin.map(name).set('taken', theirs);
      const calls = ['taken', 'free', 'free'].map((key) => db.map(name).setIfAbsent(key, hers));
      expect(await Promise.all(calls)).toEqual([false, true, false]);
    }
    const touch = (key) =>
      db.map('notes').updateKey(key, (v) => ({ ...v, n: 1 }), { initial: hers });
    expect((await errorOf(touch('taken'))).code).toBe('FORBIDDEN');
    expect(await Promise.all(['free', 'new'].map(touch))).toEqual(Array(2).fill({ ...hers, n: 1 }));
    for (const name of ['names', 'notes'])
      expect(await admin.map(name).get('taken')).toEqual(theirs);
  });
});
