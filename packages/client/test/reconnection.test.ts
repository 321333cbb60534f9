import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { dump, putEntries } from '@sojourn/client/internal';
import { expect, onTestFinished, test } from 'vitest';
import { startProxy } from '../../server/test/support/proxy.js';
import { durableStore, startServer } from '../../server/test/support/servers.js';
import { clientOf, ownServer } from './support/server.js';
import { eventually, until } from './support/until.js';

/** One map twice: `direct`, and `map` through a proxy that can lose what it carries. */
async function throughProxy() {
  const { url, db } = await ownServer();
  const proxy = await startProxy(() => url);
  onTestFinished(() => proxy.close());
  return { proxy, direct: db.map('m'), map: (await clientOf(proxy.url)).map('m') };
}

test('a write whose answer was lost gets its first result, and does not run twice', async () => {
  const { proxy, direct, map } = await throughProxy();
  await map.set('gone', 1);
  proxy.drop('down');
  const calls = [
    map.updateKey('n', (n) => n + 1, { initial: 0 }),
    map.delete('gone'),
    map.update((all) => void all.set('n', all.get('n') * 10)),
  ];
  await until(async () => (await direct.get('n')) === 10);
  await direct.set('n', 500);
  proxy.cut();
  expect(await Promise.all(calls)).toEqual([1, true, undefined]);
  expect(await direct.get('n')).toBe(500);
});

test('through many cuts, writes keep their order and a subscriber hears each once', async () => {
  const { proxy, map } = await throughProxy();
  const heard = [];
  await map.subscribe(({ value }) => heard.push(value));
  const numbers = Array.from({ length: 3000 }, (_, n) => n + 1);
  const counts = numbers.map(async (number) => {
    const count = await map.updateKey('n', (n) => n + 1, { initial: 0 });
    if (number % 250 === 0) proxy.cut();
    return count;
  });
  expect(await Promise.all(counts)).toEqual(numbers);
  await until(() => heard.length >= numbers.length);
  expect(heard).toEqual(numbers);
});

test('a snapshot that is cut carries on as it was, and the changes since then follow', async () => {
  const { proxy, direct, map } = await throughProxy();
  const keys = Array.from({ length: 3000 }, (_, n) => `${n}`.padStart(4, '0'));
  await direct.setMany(keys.map((key) => [key, 'x'.repeat(1000)]));
  const heard = [];
  await map.subscribe(async ({ type, key }) => {
    if (heard.push(`${type} ${key}`) > 1) return;
    await direct.delete('2999');
    proxy.cut();
  });
  expect(heard).toEqual([...keys.map((key) => `enter ${key}`), 'leave 2999']);
});

test('subscriptions, watches, waiting calls and TTLs carry on across a restart', async () => {
  const store = durableStore();
  let server = await startServer(store.options);
  onTestFinished(() => server.close().finally(store.remove));
  const db = await clientOf(server.url);
  const map = db.map('m');
  const [heard, counts] = [[], []];
  await map.subscribe(({ type, key }) => heard.push(`${type} ${key}`));
  await map
    .query({ prefix: 'kept' })
    .count()
    .watch((count) => counts.push(count));
  await Promise.all([map.set('kept-1', 1), map.set('brief', 1, { ttlMs: 300 })]);

  await server.close();
  await until(() => db.state.status === 'reconnecting');
  const waiting = map.set('kept-2', 2);
  server = await startServer({ ...store.options, port: Number(new URL(server.url).port) });
  await waiting;
  await eventually(() => {
    expect(heard.toSorted()).toEqual([
      'enter brief',
      'enter kept-1',
      'enter kept-2',
      'leave brief',
    ]);
    expect(counts.at(-1)).toBe(2);
  });
  expect(counts).toEqual([...new Set(counts)]);
});

test('a script exits after close, and an error with no onError is not swallowed', async () => {
  const { url, db } = await ownServer();
  async function run(body) {
    const script = `import { connect } from '@sojourn/client';
      const db = await connect('${url}');
      const map = db.map('m');
      ${body}`;
    const child = spawn(process.execPath, ['--input-type=module', '-e', script]);
    onTestFinished(() => void child.kill());
    const [stderr, [status]] = await Promise.all([text(child.stderr), once(child, 'close')]);
    return { stderr, status };
  }

  const [closing, failing] = await Promise.all([
    run(`await map.subscribe(() => {});
      await map.query().count().watch(() => {});
      map.set('unawaited', 1);
      await db.close();`),
    run(`await map.query().filter((row) => row.n).subscribe(() => {});
      await map.set('bad', null);`),
  ]);
  expect([closing, await db.map('m').get('unawaited')]).toEqual([{ stderr: '', status: 0 }, 1]);
  expect(failing).toEqual({ stderr: expect.stringContaining('VISITOR_THREW'), status: 1 });
});

test('dump and putEntries move encoded entries with their expiry', async () => {
  const { db } = await ownServer();
  await db.map('from').set('k', new Set([1n]), { ttlMs: 3_600_000 });
  for await (const { entries } of dump(db, ['from'])) await putEntries(db, 'to', entries);
  const pages = [];
  for await (const page of dump(db, null)) pages.push(page);
  expect(pages).toEqual(['from', 'to'].map((map) => ({ map, entries: pages[0].entries })));
  expect(pages[0].entries[0][2]).toBeGreaterThan(Date.now());
  expect(await db.map('to').get('k')).toEqual(new Set([1n]));
});
