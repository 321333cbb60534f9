import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { connect } from '@sojourn/client';
import { expect, onTestFinished, test } from 'vitest';
import { COUNT, objectOf } from '../support/triggers.js';
import { file, folder, serve, until } from './support.js';

// Never write this file again: it stands for the backups that users hold.
const FIXTURE = fileURLToPath(new URL('fixtures/version-3.backup', import.meta.url));

async function open(args = []) {
  const server = await serve(['--store', 'memory', ...args]);
  const db = await connect(server.url);
  onTestFinished(() => db.close().then(() => server.child.kill()));
  return { db, run: server.run };
}

test('a trigger is set from a file, listed and dropped', async () => {
  const { db, run } = await open();
  file(
    'audit.mjs',
    `\ufeffexport const maps = { log: 'audit/log' };\r\nexport default ({ key, after }, { log }) => log.set(key, after + step);\r\n`,
  );
  file(
    'schema.cjs',
    `module.exports = (_, { seen }) => seen.set('k', 1); module.exports.maps = ['seen'];`,
  );
  const set = await run(['set-trigger', 'm', 'audit', 'audit.mjs', '--capture', 'step=2']);
  expect(set.json()).toEqual([{ name: 'audit', maps: ['audit/log'] }]);
  await run(['set-trigger', 'm', 'schema', 'schema.cjs']);
  file(
    'both.cjs',
    `module.exports = { maps: ['seen'], default: (_, { seen }) => seen.set('k', 1) };`,
  );
  expect((await run(['set-trigger', 'm', 'schema', 'both.cjs'])).json()).toMatchObject([
    { maps: ['seen'] },
  ]);
  await run(['set', 'm', 'k', '1']);
  expect([await db.map('audit/log').get('k'), await db.map('seen').get('k')]).toEqual([3, 1]);
  expect((await run(['drop-trigger', 'm', 'schema'])).json()).toEqual([true]);
  expect((await run(['triggers', 'm'])).json()).toEqual([
    { name: 'audit', source: expect.stringContaining('log.set'), maps: ['audit/log'] },
  ]);

  const faults = [
    ['export const trigger = () => {};', 'default export'],
    ['export default (_, { log }) => log.size;', 'export const maps'],
    ['export const maps = "log"; export default () => {};', 'must name maps'],
    ['const limit = 1; export default ({ after }) => after > limit;', '`limit`'],
    ['export default ({ after }) => { after.parseAsync(); };', 'Call parse instead'],
    ['export default ({ after ) => {};', 'did not load'],
    [Buffer.from('\ufeffexport default () => {};', 'utf16le'), 'UTF-8'],
  ];
  for (const [at, [text, words]] of faults.entries()) {
    const { code, stderr } = await run(['set-trigger', 'm', 'bad', file(`bad${at}.mjs`, text)]);
    expect([code > 0, stderr]).toEqual([true, expect.stringContaining(words)]);
  }
  expect(await db.map('m').triggers()).toHaveLength(1);
});

test('an import fires triggers, and clears nothing if a schema would refuse a record', async () => {
  const { db, run } = await open();
  const [map, totals] = [db.map('m'), db.map('totals')];
  await map.setTrigger('count', { totals }, COUNT);
  await map.setTrigger('schema', { map }, ({ after }, { map }) => {
    if (after?.n < 0) throw new RangeError('It must not be negative.');
    if (after?.parent && !map.has(after.parent)) throw new RangeError('No such parent.');
  });
  const rows = Array.from({ length: 2500 }, (_, n) => `k${n},${n},${n > 0 ? 'k0' : ''}\n`).join('');
  const good = [
    'import',
    'm',
    file('good.csv', `id,n,parent\n${rows}`),
    '--key',
    'id',
    '--replace',
  ];
  expect((await run(good)).json()).toMatchObject([{ imported: 2500 }]);
  const refused = await run(good.with(2, file('bad.csv', `id,n,parent\n${rows}last,-1,\n`)));
  expect(refused.stderr).toMatch(/line 2502: .*It must not be negative/);
  expect([await map.size(), await totals.get('size')]).toEqual([2500, 2500]);
});

test('an import that replaces shows triggers only what it changes', async () => {
  const { db, run } = await open();
  const [map, log] = [db.map('m'), db.map('log')];
  await map.createIndex('byMail', (user) => user.mail, { unique: true });
  await map.setMany(['same', 'moved', 'gone'].map((id) => [id, { id, mail: id }]));
  await map.setTrigger('log', { log }, ({ key, before, after }, { log }) =>
    log.set(key, [...(log.get(key) ?? []), [before?.mail, after?.mail]]),
  );
  const users = file('users.csv', 'id,mail\nsame,same\nmoved,gone\nnew,moved\n');
  expect((await run(['import', 'm', users, '--key', 'id', '--replace'])).code).toBe(0);
  expect(await objectOf(log)).toEqual({
    moved: [['moved', 'gone']],
    gone: [['gone', undefined]],
    new: [[undefined, 'moved']],
  });
});

test('a timer that is due at a restore finds the later ones in place', async () => {
  const [source, target] = [await open(), await open()];
  const [a, b] = [source.db.map('a'), source.db.map('b')];
  await a.setTrigger(
    'cancel',
    { b },
    ({ key, cause }, { b }) => cause === 'expiry' && b.delete(key),
  );
  await b.setTrigger('none', {}, () => {});
  await b.set('k', 1, { ttlMs: 3_600_000 });
  await a.setMany(
    Array.from({ length: 5000 }, (_, n) => [`z${n}`, n]),
    { ttlMs: 3_600_000 },
  );
  await a.set('k', 1, { ttlMs: 1500 });
  const dueAt = Date.now() + 1500;
  await source.run(['export', 'timers.backup']);
  await pause(Math.max(0, dueAt - Date.now()));
  expect((await target.run(['restore', 'timers.backup'])).code).toBe(0);
  expect([await target.db.map('a').size(), await target.db.map('b').size()]).toEqual([5000, 0]);
});

test('a backup carries triggers, a restore fires none, and timers that came due since fire once', async () => {
  const [source, target] = [await open(), await open()];
  for (const { db } of [source, target])
    await db.map('jobs').setTrigger('count', { totals: db.map('totals') }, COUNT);
  await source.db.map('jobs').createIndex('byN', (n) => n);
  await source.db.map('schema').setTrigger('none', {}, () => {});
  await source.db.map('jobs').set('lasting', 1);
  await source.db.map('jobs').set('soon', 2, { ttlMs: 1500 });
  const dueAt = Date.now() + 1500;
  await source.run(['export', 'all.backup']);
  await pause(dueAt + 10 - Date.now());
  expect(readFileSync(join(folder, 'all.backup')).readUInt16BE(10)).toBe(3);

  await target.db.map('jobs').set('old', 3);
  expect((await target.run(['restore', 'all.backup', '--replace'])).code).toBe(0);
  const totals = target.db.map('totals');
  await until(async () => (await totals.get('expired')) === 1);
  expect(await objectOf(totals)).toEqual({ size: 1, expired: 1 });
  expect(await target.db.map('jobs').query({ index: 'byN' }).toArray()).toEqual([1]);
  expect(await target.db.map('schema').triggers()).toHaveLength(1);
});

test('a restore whose trigger the server would refuse changes nothing', async () => {
  const { db, run } = await open(['--allow-code', file('none.jsonl', '')]);
  await db.map('reminders').set('mine', 1);
  const { stderr } = await run(['restore', FIXTURE, '--replace']);
  expect(stderr).toMatch(/allowlist.*"due".*Nothing was restored/s);
  expect(await objectOf(db.map('reminders'))).toEqual({ mine: 1 });
});

test('version 3 of a backup is restored, with the time zone of its trigger', async () => {
  const { db, run } = await open();
  expect((await run(['restore', FIXTURE])).json()).toEqual([{ maps: 1, entries: 1, expired: 0 }]);
  expect(await until(() => db.map('inbox').get('r1'))).toBe('Stand-up at 9');
});
