import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { closure, connect } from '@sojourn/client';
import { expect, onTestFinished, test } from 'vitest';
import { errorOf, scene, scratchFolder } from './support/scene.js';
import { durableStore, startServer } from './support/servers.js';

const FIXTURE = fileURLToPath(new URL('./fixtures/code-v1.jsonl', import.meta.url));
const recorded = (path) =>
  readFileSync(path, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

async function withServer(options, work) {
  const server = await startServer(options);
  const db = await connect(server.url);
  await work(db.map('m')).finally(() => db.close().then(server.close));
}

test('recorded code runs with any captures, and no other code does', async () => {
  const file = join(scratchFolder(), 'code.jsonl');
  const { options, remove } = durableStore();
  onTestFinished(remove);
  const double = (n) => n * 2;
  const scaled = (map, by) => map.with({ by, double }).applyToKey('n', (n) => double(n) + by);
  const callRule = (map, key) => map.applyToKey(key, ({ rule }) => rule(1));

  await withServer(options, (map) => map.set('unseen', { rule: closure((n) => n - 1) }));
  for (let run = 0; run < 2; run++) {
    await withServer({ ...options, recordCode: file }, async (map) => {
      await map.setMany([
        ['n', 10],
        ['seen', { rule: closure((n) => n + 1) }],
      ]);
      await Promise.all([scaled(map, 1), callRule(map, 'seen')]);
    });
  }
  expect(
    recorded(file)
      .map(({ source }) => source)
      .sort(),
  ).toEqual([
    expect.stringContaining('rule(1)'),
    'n => double(n) + by',
    'n => n * 2',
    'n => n + 1',
  ]);

  await withServer({ ...options, allowCode: file }, async (map) => {
    const impostor = { by: 1, double: (n) => n * 3 };
    const refused = [
      map.applyToKey('n', (n) => n),
      map.with(impostor).applyToKey('n', new Function('return (n) => double(n) + by')()),
      map.set('new', [closure(() => 0)]),
      callRule(map, 'unseen'),
      map.query().count(),
    ].map(errorOf);
    expect(await Promise.all([scaled(map, 5), callRule(map, 'seen')])).toEqual([25, 2]);
    for (const error of await Promise.all(refused)) expect(error.code).toBe('FORBIDDEN');
  });
});

const fixture = () => readFileSync(FIXTURE, 'utf8');

test.each([
  ['as version 1 wrote it', (text) => text],
  [
    'with a byte-order mark, CRLF and blank lines',
    (text) => `\ufeff\r\n${text.replaceAll('\n', '\r\n\r\n')}`,
  ],
  ['in UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
])('an allowlist is read %s', async (_, save) => {
  const allowCode = join(scratchFolder(), 'code.jsonl');
  writeFileSync(allowCode, save(fixture()));
  const { map } = await scene({ allowCode });
  const by = 2;
  expect(await map.with({ by }).updateKey('k', (n) => n + by, { initial: 1 })).toBe(3);
  expect((await errorOf(map.applyTo(() => 1))).code).toBe('FORBIDDEN');
});

test.each([
  ['a source that is not of its id', (text) => text.replace('n + by', 'n - by'), 'line 1'],
  ['a line that is cut off', (text) => `${text}{"version":1,`, 'line 2'],
  ['a later version', (text) => text.replace('"version":1', '"version":2'), 'too new'],
])('an allowlist with %s stops the server from starting', async (_, spoil, message) => {
  const allowCode = join(scratchFolder(), 'code.jsonl');
  writeFileSync(allowCode, spoil(fixture()));
  await expect(startServer({ allowCode })).rejects.toThrow(message);
});
