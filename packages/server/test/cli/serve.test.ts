import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { gatherSettings } from '../../src/cli/serve/settings.js';
import { SECRET, tokenFor } from '../support/users.js';
import { file, folder, run, serve, until } from './support.js';

describe('settings', () => {
  test('a flag wins over a variable, and that over the file', async () => {
    const limits = { callMs: 1, queryMs: 1, maps: 1 };
    const config = file(
      'all.json',
      JSON.stringify({ port: 1, logLevel: 'warn', host: 'h', limits }),
    );
    const env = {
      SOJOURN_CONFIG: config,
      SOJOURN_PORT: 'not read',
      SOJOURN_HOST: '',
      SOJOURN_LOG_LEVEL: 'debug',
      SOJOURN_TOKEN: 'a,b',
      SOJOURN_ALLOW_ANONYMOUS: 'false',
      SOJOURN_ALLOW_ORIGIN: 'http://a.test, http://b.test',
      SOJOURN_LIMIT: 'callMs=2,queryMs=2s',
    };
    expect(await gatherSettings({ port: '3', limit: ['callMs=3', 'logBytes=1MiB'] }, env)).toEqual({
      host: 'h',
      port: 3,
      logLevel: 'debug',
      tokens: ['a,b'],
      allowAnonymous: false,
      allowedOrigins: ['http://a.test', 'http://b.test'],
      limits: { callMs: 3, queryMs: 2000, maps: 1, logBytes: 2 ** 20 },
    });
  });

  test('paths in a file, here in UTF-16, are relative to it', async () => {
    mkdirSync(join(folder, 'etc'));
    file('etc/cert.pem', 'CERT');
    const text = '\ufeff{ // TLS\r\n"store": "data", "tls": { "cert": "cert.pem" }, }';
    const config = file('etc/sojourn.json', Buffer.from(text, 'utf16le'));
    expect(await gatherSettings({ config, tlsKey: file('key.pem', 'KEY') }, {})).toMatchObject({
      store: join(folder, 'etc/data'),
      tls: { cert: 'CERT', key: 'KEY' },
    });
  });

  test.each([
    [{ port: '80a' }, {}, '--port must be a whole number, not "80a".'],
    [{ limit: ['callMs'] }, {}, '--limit must be name=value'],
    [{}, { SOJOURN_LIMIT: 'callMs=1MiB' }, 'SOJOURN_LIMIT callMs must be a whole number'],
    [{}, { SOJOURN_ALLOW_ANONYMOUS: 'no' }, 'SOJOURN_ALLOW_ANONYMOUS must be true or false'],
    [{}, { SOJOURN_TOKEN: '' }, 'SOJOURN_TOKEN is empty'],
    [{}, { SOJOURN_JWT_AUDIENCE: '' }, 'SOJOURN_JWT_AUDIENCE is empty'],
    [{ rules: join(folder, 'none.js') }, {}, 'none.js: no such file or directory.'],
    [{ rules: folder }, {}, 'Cannot read the rules'],
    [{ rules: file('rules.json', '{"m":') }, {}, 'they need a JavaScript module'],
    [{ rules: file('wide.mjs', Buffer.from('\ufeffexport', 'utf16le')) }, {}, 'not in UTF-8'],
    [
      { rules: file('western.mjs', Buffer.from('export default { café: {} };', 'latin1')) },
      {},
      'not in UTF-8',
    ],
    [{ tlsKey: 'key.pem' }, {}, 'as --tls-cert or tls.cert'],
    [{ config: join(folder, 'none.json') }, {}, 'none.json: no such file or directory.'],
  ])('refuses %o %o', async (flags, env, message) => {
    await expect(gatherSettings(flags, env)).rejects.toThrow(message);
  });
});

test.each([
  ['{\n"tokens": [s3cret-s3cret] }', /bad.json, line 2: /],
  ['{ "tokens": ["s3cret-s3cret"], "prot": 1 }', /prot/],
])('a mistake in the config file is one line that shows no token', async (text, message) => {
  const { code, stderr } = await run(['serve', '--port', '0', '--config', file('bad.json', text)]);
  expect(stderr).toMatch(message);
  expect(stderr).toMatch(/^error: .*\n$/);
  expect(stderr).not.toContain('s3cret');
  expect(code).toBe(2);
});

test('holds its port and its folder, stops at a signal, and keeps its data', async () => {
  const first = await serve([]);
  await first.run(['set', 'm', 'k', '1']);
  expect(existsSync(join(folder, 'sojourn-data'))).toBe(true);

  const { port } = new URL(first.url);
  const samePort = await run(['serve', '--port', port, '--store', 'memory']);
  expect(samePort.stderr).toMatch(new RegExp(`^error: .*${port}.*\n$`));
  const sameFolder = await run(['serve', '--port', '0']);
  expect(sameFolder.stderr).toMatch(/^error: .*sojourn-data.*\n$/);
  expect([samePort.code, sameFolder.code]).not.toContain(0);

  first.child.kill('SIGTERM');
  expect(await first.done).toMatchObject({ code: 0, stdout: `listening on ${first.url}\n` });
  const second = await serve([]);
  expect((await second.run(['get', 'm', 'k'])).stdout).toBe('1\n');
  second.child.kill('SIGINT');
  expect((await second.done).code).toBe(0);
});

test('a second signal does not wait for a call in progress', async () => {
  const limits = ['--limit', 'callMs=50s', '--limit', 'drainMs=50s'];
  const server = await serve(['--store', 'memory', ...limits]);
  const script = `const m = db.map('m'); await m.set('k', 1);
    m.applyToKey('k', () => { for (;;); }).catch(() => {}); await db.maps(); 'begun'`;
  const client = server.start(['repl'], { input: script });
  await until(() => client.stdout().includes('begun'));
  await until(() => !server.child.kill('SIGINT'));
  expect((await server.done).code).toBe(130);
});

test('signs users in by its flags, under the rules of a module', async () => {
  const flags = ['--store', 'memory', '--jwt-issuer', 'us', '--jwt-audience', 'app', '--rules'];
  const env = { SOJOURN_JWT_SECRET: SECRET };
  const rules = 'export default { m: { write: ({ key }, user) => key === user.sub } };';
  const server = await serve([...flags, file('rules.mjs', rules)], { env });
  const set = async (key, claims) => {
    const token = await tokenFor('ada', { iss: 'us', aud: 'app', ...claims });
    return (await server.run(['set', 'm', key, '1', '--token', token])).stderr;
  };
  const [own, other, foreign] = await Promise.all([
    set('ada'),
    set('bob'),
    set('ada', { aud: 'x' }),
  ]);
  expect(own).toBe('');
  expect(other).toMatch(/may not write the key "bob"/);
  expect(foreign).toMatch(/--jwt-audience/);

  const broken = {
    'const me = 1; export default { m: { read: (v) => v === me } };': /rules\["m"\]\.read.*\bme\b/s,
    'export const m = {};': /default export/,
    'export default {': /did not load.*Run it with node/,
    'export default { m: { reed: () => true } };': /no option rules\["m"\]\.reed\. Known: read/,
  };
  for (const [at, [text, message]] of Object.entries(broken).entries()) {
    const path = file(`broken${at}.mjs`, text);
    const { code, stderr } = await run(['serve', '--port', '0', ...flags, path], { env });
    expect(stderr).toMatch(message);
    expect(code).not.toBe(0);
  }
});

const FACTS = "{ maps: ['members'], of: ({ members }, user) => members.has(user.sub) }";
const BY_FACTS = '{ read: (value, key, user) => user.facts }';

test.each([
  ['facts.mjs', `export const facts = ${FACTS}; export default { facts: ${BY_FACTS} };`, 'facts'],
  ['facts.cjs', `module.exports = { facts: ${FACTS}, m: ${BY_FACTS} };`, 'm'],
  [
    'compiled.cjs',
    `exports.__esModule = true; exports.facts = ${FACTS}; exports.default = { m: ${BY_FACTS} };`,
    'm',
  ],
])('takes the facts from the rules file %s', async (name, text, map) => {
  const flags = ['--store', 'memory', '--token', 'back-end', '--rules', file(name, text)];
  const server = await serve(flags, { env: { SOJOURN_JWT_SECRET: SECRET } });
  await server.run(['set', map, 'k', '7', '--token', 'back-end']);
  await server.run(['set', 'members', 'ada', '1', '--token', 'back-end']);
  const read = async (sub) =>
    (await server.run(['get', map, 'k', '--token', await tokenFor(sub)])).stdout;
  expect(await Promise.all([read('ada'), read('bob')])).toEqual(['7\n', '']);
});
