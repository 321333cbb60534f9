import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { connect } from '@sojourn/client';
import { expect, test } from 'vitest';
import { owned, scene } from '../support/scene.js';
import { startServer } from '../support/servers.js';
import { folder, run } from './support.js';

const FIXTURE = fileURLToPath(new URL('fixtures/version-2.backup', import.meta.url));
const commandsOn =
  ({ url }) =>
  (...args) =>
    run([...args, '--url', url]);

test('expiry and conditional writes', async () => {
  const { server, map } = await scene();
  const sojourn = commandsOn(server);
  expect((await sojourn('set', 'm', 'k', '1', '--if-absent', '--ttl', '1h')).json()).toEqual([
    true,
  ]);
  const [again, left, missing] = await Promise.all([
    sojourn('set', 'm', 'k', '2', '--if-absent'),
    sojourn('ttl', 'm', 'k'),
    sojourn('expire', 'm', 'none', '5s'),
    sojourn('update', 'm', 'hits', 'n => n + 1', '--initial', '0', '--ttl', '10m', '--renew-ttl'),
  ]);
  expect([again.json(), left.json()[0] > 3_000_000, missing.stderr]).toEqual([
    [false],
    true,
    expect.stringContaining('no key "none"'),
  ]);
  await Promise.all([
    sojourn('expire', 'm', 'k', 'never'),
    sojourn('set', 'm', 'hits', '5', '--keep-ttl'),
  ]);
  expect([await map.ttl('k'), (await map.ttl('hits')) > 500_000, await map.get('hits')]).toEqual([
    null,
    true,
    5,
  ]);
});

test('indexes, --explain, --update and --delete', async () => {
  const { server, map } = await scene();
  const sojourn = commandsOn(server);
  await map.setMany(Array.from({ length: 20 }, (_, n) => [`k${n}`, { n }]));
  expect((await sojourn('create-index', 'm', 'byN', 'v => v.n', '--unique')).json()).toEqual([
    { name: 'byN', ready: true },
  ]);
  const bump = ['query', 'm', '--filter', 'v => v.n >= 12', '--update', 'v => { v.n += 100 }'];
  const [listed, explained, named, dry] = await Promise.all([
    sojourn('indexes', 'm'),
    sojourn('query', 'm', '--sort-desc', 'v => v.n', '--limit', '2', '--explain'),
    sojourn('query', 'm', '--index', 'byN', '--gte', '18', '--reverse'),
    sojourn(...bump, '--dry-run'),
  ]);
  expect(listed.json()).toEqual([
    { name: 'byN', source: 'v => v.n', unique: true, multi: false, ready: true },
  ]);
  expect(explained.json()).toEqual([{ index: 'byN', examined: 2, matched: 2 }]);
  expect(named.json()).toEqual([{ n: 19 }, { n: 18 }]);
  expect([dry.json()[0], dry.stderr]).toEqual([
    { key: 'k12', value: { n: 112 } },
    expect.stringContaining('8 entries would be updated'),
  ]);
  const slip = await sojourn('query', 'm', '--update', 'v => v.n = 1', '--dry-run');
  expect([slip.code, slip.stderr]).toEqual([2, expect.stringContaining('Use braces')]);
  expect((await sojourn(...bump)).json()).toEqual([{ changed: 8 }]);
  const [deleted, dropped] = [
    await sojourn('query', 'm', '--index', 'byN', '--lt', '100', '--delete'),
    await sojourn('drop-index', 'm', 'byN'),
  ];
  expect([deleted.json(), dropped.json(), await map.query().min((v) => v.n)]).toEqual([
    [{ changed: 12 }],
    [true],
    112,
  ]);
});

test('a backup carries the definitions of indexes, as version 2', async () => {
  const store = join(folder, 'indexed');
  const server = await startServer({ store });
  const db = await connect(server.url);
  const field = 'email';
  await db
    .map('users')
    .with({ field })
    .createIndex('byEmail', (u) => u[field], { unique: true });
  await db.map('users').set('ada', { email: 'a@b' });
  await db.map('empty').createIndex('byTag', (p) => p.tags, { multi: true });
  const { bytes } = await commandsOn(server)('export');
  await db.close();
  await server.close();
  expect(bytes).toEqual(readFileSync(FIXTURE));

  await run(['check', store, '--save', 'saved.backup']);
  for (const path of [FIXTURE, join(folder, 'saved.backup')]) {
    const target = await owned(startServer());
    const users = (await owned(connect(target.url))).map('users');
    await users.createIndex('byEmail', (u) => u.other);
    expect((await commandsOn(target)('restore', path, '--replace')).json()).toEqual([
      { maps: 2, entries: 1, expired: 0 },
    ]);
    expect(await users.query({ index: 'byEmail', equals: 'a@b' }).count()).toBe(1);
    await expect(users.set('eve', { email: 'a@b' })).rejects.toMatchObject({
      code: 'CONSTRAINT_VIOLATED',
    });
  }
});

test('a restore names the index that it could not build, and writes nothing', async () => {
  const { server, db } = await scene();
  await db.map('users').createIndex('byEmail', (u) => u.other);
  const { stderr } = await commandsOn(server)('restore', FIXTURE);
  expect(stderr).toContain('The index "byEmail" exists already');
  expect(await db.map('users').size()).toBe(0);
});
