import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { type Client, closure, connect } from '@sojourn/client';
import { dump } from '@sojourn/client/internal';
import { afterAll, beforeEach, expect, test } from 'vitest';
import { decodeBackup, encodeBackup } from '../../src/cli/backup/format.js';
import { withInput } from '../../src/cli/input/file.js';
import { file, folder, serve } from './support.js';

// Never write this file again: it stands for the backups that users hold.
const FIXTURE = fileURLToPath(new URL('fixtures/version-1.backup', import.meta.url));
const fixture = readFileSync(FIXTURE);

const server = await serve();
const db = await connect(server.url);
afterAll(() => db.close());

async function clearAll() {
  for (const name of await db.maps()) await db.map(name).clear();
}
beforeEach(clearAll);

async function collect<T>(items: AsyncIterable<T>) {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}

async function contents(client: Client) {
  return (await collect(dump(client, null))).flatMap(({ map, entries }) =>
    entries.map(([key, value, expiry]) => [map, key, Buffer.from(value).toString('hex'), expiry]),
  );
}

const decode = (bytes: Uint8Array) =>
  withInput(file('bytes', bytes), (input) => collect(decodeBackup(input)));

test('export and restore keep every byte and expiry time', async () => {
  const value = { big: 2n ** 70n, when: new Date(0), rule: closure((n: number) => n + 1) };
  await db.map('{odd}\n').set('', value, { ttlMs: 3_600_000 });
  await db.map('many').setMany(Array.from({ length: 3000 }, (_, n) => [`${n}`, 'x'.repeat(n)]));
  const before = await contents(db);

  expect((await server.run(['export', 'all.backup'])).json()).toEqual([{ maps: 2, entries: 3001 }]);
  expect(statSync(join(folder, 'all.backup')).mode & 0o777).toBe(0o600);
  await clearAll();
  const restored = await server.run(['restore', 'all.backup']);
  expect(restored.json()).toEqual([{ maps: 2, entries: 3001, expired: 0 }]);
  expect(await contents(db)).toEqual(before);
});

test('one map goes through a pipe', async () => {
  await Promise.all([db.map('a').set('k', 1), db.map('b').set('k', 2)]);
  const { bytes } = await server.run(['export', '--map', 'b']);
  await clearAll();
  await server.run(['restore', '-'], { input: bytes });
  expect(await db.maps()).toEqual(['b']);
});

test('export leaves an older file alone unless it is forced and succeeds', async () => {
  const path = file('old.backup', 'precious');
  expect((await server.run(['export', path])).stderr).toContain('--force');
  expect((await server.run(['export', path, '--force', '--map', 'typo'])).code).toBe(3);
  expect(readFileSync(path, 'utf8')).toBe('precious');
  await server.run(['export', path, '--force']);
  expect(await decode(readFileSync(path))).toEqual([]);
  expect(readdirSync(folder).join()).not.toContain('partial');
});

test('a backup of version 1 is restored, without what has expired', async () => {
  const result = await server.run(['restore', FIXTURE]);
  expect(result.json()).toEqual([{ maps: 2, entries: 3, expired: 1 }]);
  const ada = { name: 'Ada', id: 2n ** 70n, born: new Date('1815-12-10'), tags: new Set(['a']) };
  expect(await db.map('users').getMany(['ada', 'guest', 'gone'])).toEqual([ada, 1, undefined]);
  const rules = db.map<(n: number) => number>('rules');
  expect(await rules.applyToKey('double', (rule) => rule(21))).toBe(42);
  expect(Buffer.concat(await collect(encodeBackup(await decode(fixture))))).toEqual(fixture);
});

test.each([
  [[], 1, ['old', 'old'], 0],
  [['--merge'], 0, [1, 'old'], 1],
  [['--replace'], 0, [1, undefined], 1],
  [['--replace', '--map', 'rules'], 0, ['old', 'old'], 1],
])('restore %j into a map that has entries', async (flags, code, values, rules) => {
  const users = db.map('users');
  await users.setMany(['guest', 'other'].map((key) => [key, 'old']));
  expect((await server.run(['restore', FIXTURE, ...flags])).code).toBe(code);
  expect(await users.getMany(['guest', 'other'])).toEqual(values);
  expect(await db.map('rules').size()).toBe(rules);
});

test('a cut-off backup clears and writes nothing', async () => {
  await db.map('users').set('other', 'old');
  const result = await server.run(['restore', '-', '--replace'], {
    input: fixture.subarray(0, -1),
  });
  expect([result.code, result.stderr]).toEqual([2, expect.stringContaining('is cut off')]);
  expect(await db.map('users').query().toArray()).toEqual(['old']);
});

test('every cut, every changed byte and any addition is noticed', async () => {
  for (let at = 0; at < fixture.length; at++) {
    await expect(decode(fixture.subarray(0, at))).rejects.toThrow('is cut off');
    const changed = fixture.map((byte, index) => (index === at ? byte ^ 2 : byte));
    await expect(decode(changed)).rejects.toThrow(/damaged|cut off|not a backup|of version/);
  }
  await expect(decode(Buffer.concat([fixture, fixture]))).rejects.toThrow('more bytes follow');
});
