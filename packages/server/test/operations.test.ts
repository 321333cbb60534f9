import { spawnSync } from 'node:child_process';
import { connect } from '@sojourn/client';
import { expect, onTestFinished, test } from 'vitest';
import { errorOf, owned, scene, scratchFolder, until } from './support/scene.js';
import { durableStore, metric, spawnServer, startServer } from './support/servers.js';

const status = async (url, path) => (await fetch(url.replace('ws', 'http') + path)).status;

test('the routes report health, readiness and what was done', async () => {
  const { server, map } = await scene();
  await map.setMany([
    ['a', 1],
    ['b', 2],
  ]);
  await errorOf(map.updateKey('missing', (n) => n));
  await map.subscribe(() => {});
  const statuses = await Promise.all(
    ['/healthz', '/readyz', '/'].map((path) => status(server.url, path)),
  );
  expect(statuses).toEqual([200, 200, 404]);
  const expected = [
    ['writes_total', '', 2],
    ['requests_total', '"SetMany"', 1],
    ['requests_total', '"SetMany"', 1],
    ['errors_total', 'KEY_NOT_FOUND', 1],
    ['subscriptions', '', 1],
    ['connections', '', 1],
    ['maps', '', 1],
  ];
  for (const [name, labels, count] of expected)
    expect(await metric(server.url, name, labels), name).toBe(count);
});

test.each(['json', 'pretty'])(
  'a slow visitor is logged with its source, as text, in %s',
  async (logFormat) => {
    const server = await spawnServer({
      logLevel: 'warn',
      logFormat,
      slowVisitorMs: 30,
      limits: { callMs: 50 },
    });
    const db = await connect(server.url);
    const name = 'm\u001b[2J\u009b\nforged line';
    await errorOf(
      db.map(name).applyTo(() => {
        for (;;) Math.cbrt(8);
      }),
    );
    await db.close();
    await server.close();
    const lines = server
      .log()
      .trimEnd()
      .split('\n')
      .filter((line) => /slow visitor|forged/.test(line));
    expect(lines).toEqual([expect.stringMatching(/^[ -~]*Math\.cbrt\(8\)[ -~]*$/)]);
    if (logFormat === 'json')
      expect(JSON.parse(lines[0])).toMatchObject({ level: 'warn', map: name });
  },
);

test('a stopping server finishes the calls that it has begun, and takes no others', async () => {
  const { options, remove } = durableStore();
  onTestFinished(remove);
  const server = await spawnServer({ ...options, limits: { callMs: 30_000, drainMs: 30_000 } });
  const db = await connect(server.url, { reconnect: false });
  const map = db.map('m');
  const slow = map.updateKey(
    'begun',
    () => {
      for (let i = 0; i < 1e9; i++);
      return 'done';
    },
    { initial: '' },
  );
  await map.has('other');
  const stopped = server.close();
  await until(async () => expect(await status(server.url, '/readyz').catch(() => 503)).toBe(503));
  const late = errorOf(map.set('late', 1));
  expect(await slow).toBe('done');
  expect((await late).code).toBe('DISCONNECTED');
  await stopped;

  const after = await scene(options);
  expect(await after.map.getMany(['begun', 'late'])).toEqual(['done', undefined]);
});

test('8 clients that add 1,000 each leave 8,000, also after SIGKILL', async () => {
  const { options, remove } = durableStore();
  onTestFinished(remove);
  const server = await spawnServer(options);
  const clients = await Promise.all(Array.from({ length: 8 }, () => connect(server.url)));
  const counts = await Promise.all(
    clients.flatMap((db) =>
      Array.from({ length: 1000 }, () => db.map('m').updateKey('k', (n) => n + 1, { initial: 0 })),
    ),
  );
  await server.kill();
  await Promise.all(clients.map((db) => db.close()));
  expect(new Set(counts).size).toBe(8000);
  expect(await (await scene(options)).map.get('k')).toBe(8000);
});

test('a port in use is one line, and leaves the store free', async () => {
  const first = await owned(startServer());
  const store = scratchFolder();
  const error = await errorOf(startServer({ store, port: Number(new URL(first.url).port) }));
  expect(error.message).toMatch(/^Cannot listen on .*in use.*--port\.$/);
  expect(await (await scene({ store })).map.size()).toBe(0);
});

test.runIf(spawnSync('prlimit', ['--version']).status === 0)(
  'a full disk gives errors, loses no acknowledged write, and the server recovers',
  async () => {
    const store = scratchFolder();
    const server = await owned(spawnServer({ store, limits: { storeWaitMs: 200 } }));
    const limitFiles = (bytes) =>
      spawnSync('prlimit', [`--pid=${server.pid}`, `--fsize=${bytes}:`]);
    const map = (await owned(connect(server.url))).map('m');
    const append = (mark) =>
      map.with({ mark }).updateKey('k', (marks) => [...marks, mark], { initial: [] });
    await append('before');

    limitFiles(0);
    const errors = [await errorOf(append('first')), await errorOf(append('second'))];
    expect(errors.map(({ code }) => code)).toEqual(['OUTCOME_UNKNOWN', 'STORE_UNAVAILABLE']);
    expect([await status(server.url, '/healthz'), await status(server.url, '/readyz')]).toEqual([
      200, 503,
    ]);

    limitFiles('unlimited');
    await until(async () => expect(await status(server.url, '/readyz')).toBe(200));
    expect(await append('after')).toEqual(['before', 'after']);
    await server.kill();
    expect(await (await scene({ store })).map.get('k')).toEqual(['before', 'after']);
  },
);
