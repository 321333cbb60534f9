// What the released builds stored, and programs that were written for them, with today's build.
import { randomUUID } from 'node:crypto';
import { rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as current from '@sojourn/client';
import { encodeValue, packVisitor } from '@sojourn/serializer/internal';
import { Down, PROTOCOL_VERSION, Up } from '@sojourn/serializer/protocol';
import { describe, expect, test } from 'vitest';
import { RedisProcess, startCluster } from '../../examples/cluster/redis.js';
import { errorOf, scene, scratchFolder, until } from '../../packages/server/test/support/scene.js';
import { openWire } from '../../packages/server/test/support/wire.js';
import { root } from '../../scripts/workspace.js';
import { shared } from '../cluster/support.js';
import { exec } from '../support.js';
import { buildRelease } from './release.js';

/** It released version 1 of the data folder, Redis layout, value, descriptor, cursor, backup and code file. */
const first = await buildRelease('2132b46');
/** It released version 2 of the folder, value, descriptor and backup, and indexes, page tokens and colocation. */
const second = await buildRelease('b5aebfe');

const redis = shared(() => RedisProcess.start());
const cluster = shared(() => startCluster());
const COMMAND = join(root, 'packages/server/dist/cli/main.js');
const onRedis = () => ({
  store: redis().url,
  redisPrefix: randomUUID(),
  limits: { storeWaitMs: 50 },
});
const onCluster = () => ({ ...onRedis(), store: cluster().url });
const PLACES = [
  ['a folder', () => ({ store: scratchFolder() })],
  ['Redis', () => ({ ...onRedis(), limits: {} })],
  ['a cluster', () => ({ ...onCluster(), limits: {} })],
];

const VALUES = [
  2n ** 70n,
  new Date(5),
  new Map([[1, new Set('ab')]]),
  new Uint8Array(300_000).fill(7),
  -0,
  null,
];

/** The same write each time, as a client that never heard the answer sends it. */
async function increment(url: string, version: number, epoch: number) {
  const [{ id, source }] = packVisitor((n) => n + 1).codes;
  const wire = await openWire(url);
  await wire.ask([Up.Hello, version, 'a-patient-client', epoch, null]);
  const resent = epoch > 1 ? [[Up.Resent, 1, 5]] : [];
  const call = [Up.UpdateKey, 1, 'counters', 'k', [null, 0], encodeValue(0, 'initial'), null];
  const [tag, , value] = await wire.ask([Up.Define, 0, id, source, []], ...resent, call);
  wire.socket.close();
  return [tag, [...value]];
}

const keysOf = async (query) => (await query.entries()).map(([key]) => key);

describe.each([first, second])('the release $commit', (release) => {
  test.each(PLACES)(
    '%s opens whole: entries, expiry, closures, cursors and receipts',
    async (_, place) => {
      const options = place();
      const old = await release.start(options);
      const entries = Array.from({ length: 5000 }, (_, n) => [`é${n}😀`, { n }]);
      const things = old.db.map('{things}');
      await things.setMany(entries);
      const cursors = [];
      await things.subscribe(({ cursor }) => cursors.push(cursor));
      await things.setMany(VALUES.map((value, n) => [`value ${n}`, value]));
      await things.set(
        'rule',
        release.closure((n) => n * 2),
      );
      await things.set('lasting', 1, { ttlMs: 3_600_000 });
      await things.set('fleeting', 1, { ttlMs: 1500 });
      const answer = await increment(old.url, 1, 1);
      await old.close();

      const { server, db } = await scene({ ...options, colocate: [''] });
      const map = db.map('{things}');
      expect(await map.getMany(entries.map(([key]) => key))).toEqual(
        entries.map(([, value]) => value),
      );
      expect(await map.getMany(VALUES.map((_, n) => `value ${n}`))).toEqual(VALUES);
      expect(await map.applyToKey('rule', (double) => double(21))).toBe(42);
      expect(await map.ttl('lasting')).toBeGreaterThan(0);
      const again = await increment(server.url, PROTOCOL_VERSION, 2);
      expect([answer[0], again]).toEqual([Down.Result, answer]);
      expect(await db.map('counters').get('k')).toBe(1);

      // From the middle of the old snapshot: the rest of it, then each change since.
      const heard = [];
      await map.subscribe(({ type, key }) => heard.push(`${type} ${key}`), {
        after: cursors[4997],
      });
      const later = [...VALUES.map((_, n) => `value ${n}`), 'rule', 'lasting', 'fleeting'];
      await until(() =>
        expect(heard.slice(2)).toEqual([...later.map((key) => `enter ${key}`), 'leave fleeting']),
      );
      expect(await map.size()).toBe(entries.length + later.length - 1);
    },
  );

  test('has the same code ids, hashes and serialized closures', () => {
    const [min, tags] = [3, new Set(['a'])];
    const helper = (n) => n > min;
    const crypto = { randomUUID: () => 'A capture of this name came before the global.' };
    const functions = [
      (row) => row.n + 1,
      () => crypto.randomUUID(),
      (row) => helper(row.n) && tags.has(row.tag),
      function count(...rows) {
        return rows.length + min + 'é😀, and a source that is longer than a short string'.length;
      },
    ];
    const link = new URL('https://a.test/');
    // Version 2 of the format guards what a captured instance has lost.
    if (release === second) functions.push(() => link.host);
    for (const fn of functions) {
      const [old, now] = [release, current].map(({ closure }) =>
        closure(fn, { min, tags, helper, link, crypto }),
      );
      expect([now.descriptor.codeId, now.hash]).toEqual([old.descriptor.codeId, old.hash]);
      expect([...current.serialize(now)]).toEqual([...release.serialize(old)]);
      expect(current.deserialize(release.serialize(old)).equals(now)).toBe(true);
    }
  });

  test('wrote a backup and a code file that are read', async () => {
    const folder = scratchFolder();
    const codeFile = join(folder, 'code.jsonl');
    const old = await release.start({ store: 'memory', recordCode: codeFile });
    const triple = (n) => 3 * n;
    await old.db.map('m').updateKey('k', triple, { initial: 1 });
    await old.db.map('m').set('values', VALUES);
    await exec(['node', release.command, 'export', 'old.backup', '--url', old.url], folder);
    const { server, map } = await scene({ allowCode: codeFile });
    await exec(['node', COMMAND, 'restore', 'old.backup', '--url', server.url], folder);
    expect([await map.updateKey('k', triple), await map.get('values')]).toEqual([9, VALUES]);
  });

  test("and today's build tell each other what to upgrade", async () => {
    const [old, { server }] = [await release.start({ store: 'memory' }), await scene()];
    for (const [connecting, side] of [
      [() => release.connect(server.url), /Upgrade the client/],
      [() => current.connect(old.url), /Upgrade the (server|older)/],
    ]) {
      const { code, message } = await errorOf(connecting());
      expect([code, message]).toEqual(['VERSION_MISMATCH', expect.stringMatching(side)]);
    }
  });

  test("on Redis, can neither use a map that today's build wrote, nor start again", async () => {
    const options = onRedis();
    const throughOld = (await release.start(options)).db.map('m');
    const value = { n: 1, text: 'x'.repeat(5000) };
    await throughOld.set('a', { ...value, n: 0 });
    const { map } = await scene(options);
    await map.set('a', value);
    for (const call of [
      () => throughOld.set('b', { n: 1 }),
      () => throughOld.updateKey('a', () => ({ n: 2 })),
      () => throughOld.delete('a'),
      () => throughOld.clear(),
      () => throughOld.get('a'),
      () => throughOld.subscribe(() => {}),
    ]) {
      expect((await errorOf(call())).code).toBe('STORE_UNAVAILABLE');
    }
    expect(await map.query().entries()).toEqual([['a', value]]);
    expect(await errorOf(release.start(options))).toMatchObject({
      code: 'VERSION_MISMATCH',
      message: expect.stringContaining('format 2'),
    });
  });

  test('cannot go round a trigger, on Redis or by restoring a backup', async () => {
    const options = onRedis();
    const old = await release.start(options);
    await old.db.map('m').set('a', 1);
    const { server, map } = await scene(options);
    await map.setTrigger('positive', {}, ({ after }) => {
      if (after < 0) throw new RangeError('It must be positive.');
    });
    expect((await errorOf(old.db.map('m').set('a', -1))).code).toBe('STORE_UNAVAILABLE');
    expect(await map.get('a')).toBe(1);

    const folder = scratchFolder();
    await exec([process.execPath, COMMAND, 'export', 'all.backup', '--url', server.url], folder);
    const restore = [process.execPath, release.command, 'restore', 'all.backup', '--dry-run'];
    expect((await errorOf(exec(restore, folder))).message).toContain('version 3');
  });

  test("has tests of its types that compile with today's client", async () => {
    const folder = join(release.folder, 'packages/client/test/types');
    const paths = {
      '@sojourn/client': [join(root, 'packages/client/dist/index.d.ts')],
      '@sojourn/client/react': [join(root, 'packages/client/dist/react/index.d.ts')],
      '@sojourn/server': [join(root, 'packages/server/dist/index.d.ts')],
    };
    const config = { extends: './tsconfig.json', compilerOptions: { paths } };
    writeFileSync(join(folder, 'today.json'), JSON.stringify(config));
    const { stdout } = await exec(
      ['npx', 'tsc', '-p', join(folder, 'today.json'), '--listFiles'],
      root,
    );
    expect(stdout).toContain(join(root, 'packages/client/dist/indexes.d.ts'));
  });
});

describe('the indexes of the release b5aebfe', () => {
  const hash = (byte) => Uint8Array.of(byte);
  const USERS = [
    ['ada', { email: 'a', age: 36, hash: hash(1) }],
    ['bob', { email: 'b', age: 20, hash: hash(2) }],
    ['twin', { email: 'c', age: 20, hash: hash(2) }],
  ];

  /** Today's server would refuse to make most of these. */
  async function fill(db) {
    const [users, faulty] = [db.map('users'), db.map('faulty')];
    for (const map of [users, faulty]) await map.setMany(USERS);
    await users.createIndex('byEmail', (u) => u.email, { unique: true });
    await users.createIndex('byAge', (u) => [u.age, u.email]);
    await users.createIndex('byHash', (u) => u.hash, { unique: true });
    await faulty.createIndex('misspelt', (u) => u.emial.toLowerCase(), { unique: true });
    await faulty.createIndex('record', (u) => ({ email: u.email }), { unique: true });
    await faulty.createIndex('clock', () => {
      const Clock = Date;
      return Clock.now();
    });
  }

  async function expectWhole(db) {
    const [users, faulty] = [db.map('users'), db.map('faulty')];
    for (const map of [users, faulty]) {
      expect(await map.query().entries()).toEqual(USERS);
      expect((await map.indexes()).map(({ ready }) => ready)).toEqual([true, true, true]);
    }
    expect(await keysOf(users.query({ index: 'byAge', lt: 30 }))).toEqual(['bob', 'twin']);
    expect(await keysOf(users.query({ index: 'byHash', equals: hash(2) }))).toEqual([
      'bob',
      'twin',
    ]);
    for (const twin of [{ email: 'a' }, { hash: hash(1) }])
      expect((await errorOf(users.set('new', twin))).code).toBe('CONSTRAINT_VIOLATED');
    await faulty.createIndex('record', (u) => ({ email: u.email }), { unique: true });
    expect((await errorOf(faulty.set('new', { email: 'a' }))).message).toContain('"misspelt"');
    for (const map of [users, faulty]) {
      await map.updateKey('twin', (u) => ({ ...u, age: 21 }));
      expect(await map.delete('bob')).toBe(true);
    }
    expect(await keysOf(users.query({ index: 'byHash' }))).toEqual(['ada', 'twin']);
  }

  test.each(PLACES)('open in %s, with their page tokens', async (_, place) => {
    const options = place();
    const old = await second.start(options);
    await fill(old.db);
    const queriesOf = (db) => [
      db.map('users').query({ prefix: '' }),
      db.map('users').query({ index: 'byAge', gte: [20], lt: [40, 'z'] }),
      db
        .map('users')
        .query()
        .sort((a, b) => b.age - a.age),
    ];
    const tokens = await Promise.all(
      queriesOf(old.db).map(async (query) => (await query.page({ size: 1 })).next),
    );
    const pagesOf = (db) =>
      Promise.all(
        queriesOf(db).map(
          async (query, at) => (await query.page({ size: 9, after: tokens[at] })).entries,
        ),
      );
    const rest = await pagesOf(old.db);
    await old.close();

    const { db } = await scene(options);
    expect([rest.flat().length, await pagesOf(db)]).toEqual([6, rest]);
    await expectWhole(db);
  });

  test('are restored from its backup', async () => {
    const folder = scratchFolder();
    const old = await second.start({ store: 'memory' });
    await fill(old.db);
    await exec(['node', second.command, 'export', 'old.backup', '--url', old.url], folder);
    const { server, db } = await scene();
    await exec(['node', COMMAND, 'restore', 'old.backup', '--url', server.url], folder);
    await exec(['node', COMMAND, 'export', 'new.backup', '--url', server.url], folder);
    await exec(
      ['node', COMMAND, 'restore', 'new.backup', '--replace', '--url', server.url],
      folder,
    );
    await expectWhole(db);
  });
});

test('maps that b5aebfe colocated stay so, and 2132b46 cannot start a second one of their name', async () => {
  const options = onCluster();
  const count = (db) =>
    db.update([db.map('shop/a'), db.map('shop/b')], (maps) =>
      maps.map((map) => map.set('k', (map.get('k') ?? 0) + 1) ?? map.get('k')),
    );
  const old = await second.start({ ...options, colocate: ['shop/'] });
  await count(old.db);
  await old.close();
  const oldest = await first.start(options);
  expect((await errorOf(oldest.db.map('shop/a').set('k', 9))).code).toBe('STORE_UNAVAILABLE');
  expect(await count((await scene(options)).db)).toEqual([2, 2]);
});

test.each([first, second])(
  "the release $commit refuses today's folder, and leaves it whole",
  async (release) => {
    const store = scratchFolder();
    const { server, map } = await scene({ store });
    await map.set('k', 1);
    await server.close();
    expect((await errorOf(release.start({ store }))).code).toBe('VERSION_MISMATCH');
    expect(await (await scene({ store })).map.get('k')).toBe(1);
  },
);

/** The released tests of what CHANGELOG.md says has changed. */
const CHANGED = [
  'updateKey takes a result or a mutation',
  'an expression that changes the record',
  'a changed object that is never set',
];

// Last, since it puts today's packages in the place of the release's.
test.each([
  [first, ['maps', 'queries', 'transactions', 'subscriptions'], ['user-store']],
  [
    second,
    ['maps', 'queries', 'transactions', 'subscriptions', 'across-maps', 'everyday', 'paging'],
    ['user-store', 'shop', 'chat'],
  ],
])(
  "the client's tests and the examples of release %$ pass with today's packages",
  async (release, files, examples) => {
    for (const name of ['serializer', 'client', 'server']) {
      const dist = join('packages', name, 'dist');
      rmSync(join(release.folder, dist), { recursive: true });
      symlinkSync(join(root, dist), join(release.folder, dist));
    }
    const include = [
      ...files.map((name) => `packages/client/test/${name}.test.ts`),
      ...examples.map((name) => `examples/${name}/test/*.test.ts`),
    ];
    const own = { include, exclude: [], testNamePattern: `^(?!.*(${CHANGED.join('|')}))` };
    writeFileSync(
      join(release.folder, 'today.config.ts'),
      `import base from './vitest.config.js'; export default { test: { ...base.test, ...${JSON.stringify(own)} } };`,
    );
    const { stdout } = await exec(
      ['npx', 'vitest', 'run', '--config', 'today.config.ts'],
      release.folder,
      {
        env: { NO_COLOR: '1' },
      },
    );
    expect(stdout).toMatch(new RegExp(`Test Files +${include.length} passed`));
  },
);
