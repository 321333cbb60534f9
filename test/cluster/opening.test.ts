import { expect, test } from 'vitest';
import { freePort } from '../../examples/cluster/redis.js';
import { scanAll, Writer } from '../../packages/server/test/store/model.js';
import { open, refusalOf } from '../../packages/server/test/store/places.js';
import { addUser, eventually, openWarned, ownRedis } from './support.js';

test.each([
  [{ appendonly: 'no' }, 'appendonly to yes'],
  [{ appendfsync: 'everysec' }, 'appendfsync to always'],
  [{ 'no-appendfsync-on-rewrite': 'yes' }, 'no-appendfsync-on-rewrite to no'],
  [{ maxmemory: '1gb', 'maxmemory-policy': 'allkeys-lru' }, 'maxmemory-policy to noeviction'],
])(
  'refuses settings that lose data, unless the address accepts that: %j',
  async (settings, fix) => {
    const redis = await ownRedis(settings);
    expect(await refusalOf(redis.url)).toMatch(
      new RegExp(`^STORE_UNAVAILABLE.*Set ${fix}.*durability=ignore`),
    );
    expect(await redis.call('dbsize')).toBe(0);
    const { warnings } = await openWarned(`${redis.url}?durability=ignore`);
    expect(warnings).toEqual([expect.stringContaining(fix)]);
  },
);

test.each([
  [{}, []],
  [{ 'rename-command CONFIG': '' }, ['cannot tell']],
  [{ 'maxmemory-policy': 'allkeys-lru' }, []],
])('starts where it sees no such setting: %j', async (settings, words) => {
  const { warnings } = await openWarned((await ownRedis(settings)).url);
  expect(warnings).toEqual(words.map((word) => expect.stringContaining(word)));
});

test('takes no write from a node that comes back with such a setting', async () => {
  const redis = await ownRedis();
  const store = await open(redis.url);
  await redis.call('config', 'set', 'appendfsync', 'everysec');
  await redis.call('client', 'kill', 'type', 'normal');
  await eventually(() => new Writer(store).write([]).catch(({ message }) => message)).toMatch(
    /appendfsync to always/,
  );
  expect(await store.health()).toBe('unavailable');
  await redis.call('config', 'set', 'appendfsync', 'always');
  await eventually(() => store.health()).toBe('ready');
});

test('takes a password and a database, and never repeats the password', async () => {
  const { port, ...redis } = await ownRedis({ requirepass: 'p@ss/w:rd' });
  await new Writer(await open(`redis://:p@ss/w:rd@127.0.0.1:${port}/3`)).write([]);
  const escaped = `redis://default:p%40ss%2Fw%3Ard@127.0.0.1:${port}`;
  expect((await (await open(`${escaped}/3`)).maps()).size).toBe(1);
  expect((await (await open(escaped)).maps()).size).toBe(0);
  expect(await refusalOf(`${escaped}/99`)).toMatch(/^STORE_UNAVAILABLE.*DB index/);
  for (const url of [redis.url, `redis://:secret@127.0.0.1:${port}`]) {
    expect(await refusalOf(url)).toMatch(/^STORE_UNAVAILABLE.*the right user and password/);
  }
});

test('works with the documented ACL, and refuses one that would cut a commit short', async () => {
  const redis = await ownRedis({ appendfsync: 'everysec' });
  const url = await addUser(redis.url, [redis]);
  const { store, warnings } = await openWarned(url);
  expect(warnings).toEqual([
    expect.stringMatching(/cannot tell.*appendfsync is always and no-appendfsync-on-rewrite is no/),
  ]);
  const model = await new Writer(store).write([['a', '1', 5]]);
  expect(await scanAll(await store.snapshot('map'))).toEqual(model.rows());
  expect(await store.health()).toBe('ready');
  expect(await refusalOf(await addUser(redis.url, [redis], '+config|get'))).toMatch(
    /Set appendfsync to always/,
  );
  expect(await refusalOf(await addUser(redis.url, [redis], '-zrem'))).toMatch(
    /^STORE_UNAVAILABLE.*forbids this user ZREM/,
  );
});

test.each([
  { 'user default on nopass ~* resetchannels': '+@all' },
  { 'rename-command SSUBSCRIBE': '' },
])('follows by polling, and says so, with %j', async (settings) => {
  const redis = await ownRedis(settings);
  const { store, warnings } = await openWarned(redis.url);
  let calls = 0;
  store.follow('map', () => calls++);
  await eventually(() => calls).toBe(1);
  await new Writer(await open(redis.url)).write([]);
  await eventually(() => calls).toBe(2);
  expect(warnings).toEqual([expect.stringMatching(/by polling.*SSUBSCRIBE/)]);
});

test('names the right scheme for a cluster, and for what is none', async () => {
  const lone = await ownRedis();
  const node = await ownRedis({ 'cluster-enabled': 'yes', 'cluster-port': await freePort() });
  const asCluster = (url: string) => url.replace('redis:', 'redis+cluster:');
  expect(await refusalOf(node.url)).toContain('Start its address with redis+cluster://');
  expect(await refusalOf(asCluster(lone.url))).toContain('Start its address with redis://');
  expect(await refusalOf(asCluster(node.url))).toContain('has not joined a cluster');
});

test('refuses foreign and too-new data', async () => {
  const redis = await ownRedis();
  const key = 'sojourn:{store}:format';
  await redis.call('lpush', key, 'x');
  expect(await refusalOf(redis.url)).toMatch(/^VERSION_MISMATCH.*not Sojourn's/);
  await redis.call('set', key, '3 an-id');
  expect(await refusalOf(redis.url)).toMatch(/^VERSION_MISMATCH.*format 3.*Upgrade/);
});
