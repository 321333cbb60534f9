import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { closure, connect } from '@sojourn/client';
import { dump } from '@sojourn/client/internal';
import { describe, expect, test } from 'vitest';
import { resolveOptions } from '../src/settings.js';
import { errorOf, owned, scratchFolder } from './support/scene.js';
import { spawnServer, startServer } from './support/servers.js';
import { openWire } from './support/wire.js';

describe('tokens', () => {
  test('are needed once there is one, and never logged', async () => {
    const server = await spawnServer({ tokens: ['right-secret'], logLevel: 'debug' });
    for (const token of [undefined, 'wrong-secret', 'right-secre']) {
      const error = await errorOf(connect(server.url, { token }));
      expect(error.code).toBe('UNAUTHORIZED');
      expect(error.message).not.toContain('secre');
    }
    const db = await connect(server.url, { token: 'right-secret' });
    expect(await db.maps()).toEqual([]);
    await db.close();
    await server.close();
    expect(server.log()).toContain('no valid token');
    expect(server.log()).not.toContain('secre');
  });

  const CALLS = {
    read: [
      (map) => map.get('k'),
      (map) => map.getMany(['k']),
      (map) => map.has('k'),
      (map) => map.size(),
      (map) => map.ttl('k'),
      (map) => map.indexes(),
      (map) => map.query().page({ size: 1 }),
      (map) => map.query().explain(),
      (map) => map.query().count(),
      (map) => map.subscribe(() => {}),
    ],
    write: [
      (map) => map.set('k', 1),
      (map) => map.setMany([['k', 1]]),
      (map) => map.delete('k'),
      (map) => map.clear(),
      (map) => map.setIfAbsent('k', 1),
      (map) => map.set('k', 1, { keepTtl: true }),
      (map) => map.expire('k', null),
      (map) => map.dropIndex('i'),
    ],
    'read write': [(map) => map.query().deleteEach()],
    'read run': [
      (map) => map.applyToKey('k', (v) => v),
      (map) => map.applyTo(() => 1),
      (map) =>
        map
          .query()
          .map((v) => v)
          .first(),
      (map) => map.query().sum(() => 1),
    ],
    'write run': [(map) => map.set('rule', { rule: closure(() => 1) })],
    'read write run': [
      (map) => map.updateKey('k', (v) => v, { initial: 1 }),
      (map) => map.update(() => 1),
      (map) => map.query().updateEach((v) => v),
      (map) => map.createIndex('i', (v) => v),
    ],
  };

  test('allow exactly the calls whose rights they have', async () => {
    const rightSets = [0, 1, 2, 3, 4, 5, 6, 7].map((bits) =>
      ['read', 'write', 'run'].filter((_, at) => bits & (1 << at)),
    );
    const tokens = rightSets.map((rights) => ({
      token: `token ${rights}`,
      grants: [{ map: 'm', ...Object.fromEntries(rights.map((right) => [right, true])) }],
    }));
    const server = await owned(startServer({ tokens: ['admin', ...tokens] }));
    const admin = await owned(connect(server.url, { token: 'admin' }));
    for (const rights of rightSets) {
      const db = await owned(connect(server.url, { token: `token ${rights}` }));
      for (const [needs, calls] of Object.entries(CALLS)) {
        const allowed = needs.split(' ').every((right) => rights.includes(right));
        const outcome = (call, name) =>
          Promise.resolve(call(db.map(name))).then(
            () => 'done',
            ({ code }) => code,
          );
        for (const call of calls) {
          await admin.map('m').set('k', 1);
          expect(await outcome(call, 'm'), `${rights}: ${call}`).toBe(
            allowed ? 'done' : 'FORBIDDEN',
          );
          expect(await outcome(call, 'm2'), `${rights}: ${call}`).toBe('FORBIDDEN');
        }
      }
    }
  });

  test('are needed on each map of a transaction', async () => {
    const grants = [
      { map: 'all', read: true, write: true, run: true },
      { map: 'readable', read: true, run: true },
      { map: 'plain', read: true, write: true },
    ];
    const server = await owned(startServer({ tokens: [{ token: 't', grants }] }));
    const db = await owned(connect(server.url, { token: 't' }));
    const [all, readable, plain, other] = ['all', 'readable', 'plain', 'other'].map((name) =>
      db.map(name),
    );
    expect(await db.applyTo([all, readable], () => 'done')).toBe('done');
    for (const [map, words] of [
      [readable, '"write" grant for the map "readable"'],
      [plain, '"run"'],
      [other, '"read"'],
    ]) {
      expect((await errorOf(db.update([all, map], () => {}))).message).toContain(words);
    }
  });

  test('list and export only the maps that they may read', async () => {
    const tenant = { token: 'tenant', grants: [{ prefix: 'acme/', read: true }] };
    const server = await owned(startServer({ tokens: ['admin', tenant] }));
    const admin = await owned(connect(server.url, { token: 'admin' }));
    for (const name of ['acme/a', 'acme', 'other/a']) await admin.map(name).set('k', 1);
    const db = await owned(connect(server.url, { token: 'tenant' }));
    const dumped = async (maps) => {
      const names = [];
      for await (const { map } of dump(db, maps)) names.push(map);
      return names;
    };
    expect([await db.maps(), await dumped(null)]).toEqual([['acme/a'], ['acme/a']]);
    expect((await errorOf(dumped(['other/a']))).code).toBe('FORBIDDEN');
  });
});

test('a host beyond loopback needs a token or a flag', () => {
  for (const host of ['0.0.0.0', '::', 'db.example', '127.0.0.1.example']) {
    expect(() => resolveOptions({ host })).toThrow('--allow-anonymous');
    expect(resolveOptions({ host, allowAnonymous: true }).host).toBe(host);
    expect(resolveOptions({ host, tokens: ['t'], allowPlaintext: true }).host).toBe(host);
  }
  for (const host of ['127.0.0.2', '::1', 'localhost'])
    expect(resolveOptions({ host }).host).toBe(host);
  expect(resolveOptions({}).host).toBe('127.0.0.1');
});

test('a web page is refused unless its origin is allowed', async () => {
  const server = await owned(startServer({ allowedOrigins: ['https://app.example'] }));
  for (const origin of [
    'https://app.example.evil',
    'http://app.example',
    'null',
    server.url.replace('ws', 'http'),
  ]) {
    expect((await errorOf(openWire(server.url, { origin }))).message).toContain('403');
  }
  const wire = await openWire(server.url, { origin: 'https://app.example' });
  expect((await wire.hello())[2]).toEqual(expect.any(String));
});

test.runIf(spawnSync('openssl', ['version']).status === 0)(
  'TLS is served with a certificate',
  async () => {
    const folder = scratchFolder();
    const subject = '-subj /CN=test -addext subjectAltName=IP:127.0.0.1';
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key -out cert ${subject}`;
    execFileSync('openssl', request.split(' '), { cwd: folder, stdio: 'ignore' });
    const [cert, key] = ['cert', 'key'].map((name) => readFileSync(join(folder, name), 'utf8'));
    const server = await owned(startServer({ tls: { cert, key } }));
    expect(server.url).toMatch(/^wss:/);
    expect((await errorOf(connect(server.url))).code).toBe('DISCONNECTED');
    const map = (await owned(connect(server.url, { ca: cert }))).map('m');
    expect(await map.updateKey('k', (n) => n + 1, { initial: 1 })).toBe(2);
    await expect(startServer({ tls: { cert, key: 'nonsense' } })).rejects.toThrow(
      'tls.cert and tls.key',
    );
  },
);

test.each([
  [{ prot: 1 }, 'There is no option "prot"'],
  [{ port: '80' }, 'port must be a whole number'],
  [{ limits: { callMS: 1 } }, '"limits.callMS"'],
  [{ limits: { callMs: 0 } }, 'limits.callMs must be'],
  [{ tokens: [''] }, 'tokens[0] must be'],
  [{ tokens: ['a', 'a'] }, 'tokens[1] repeats'],
  [{ tokens: [{ token: 'a' }] }, 'tokens[0].grants must be an array'],
  [
    { tokens: [{ token: 'a', grants: [{ read: true }] }] },
    'tokens[0].grants[0] needs either map or prefix',
  ],
  [{ allowedOrigins: ['https://app.example/'] }, 'allowedOrigins[0] must be'],
])('the mistake in %j is named by its key', (options, message) => {
  expect(() => resolveOptions(options)).toThrow(message);
});
