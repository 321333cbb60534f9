import { execFileSync, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { freePort } from '../../examples/cluster/redis.js';
import { scanAll, Writer } from '../../packages/server/test/store/model.js';
import { open, refusalOf, temporaryFolder } from '../../packages/server/test/store/places.js';
import { eventually, ownRedis } from './support.js';

const SAFE = { appendonly: 'yes', appendfsync: 'always' };

test.each([
  [SAFE, []],
  [{ ...SAFE, appendfsync: 'everysec' }, ['appendfsync']],
  [{ maxmemory: '1gb', 'maxmemory-policy': 'volatile-lru' }, ['noeviction', 'appendonly']],
])('warns of settings that lose data: %j', async (settings, words) => {
  const warnings: string[] = [];
  await open((await ownRedis(settings)).url, { warn: (message) => warnings.push(message) });
  expect(warnings).toEqual(words.map((word) => expect.stringContaining(word)));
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
  const redis = await ownRedis();
  const rules = '~sojourn:* &sojourn:* +@all -@dangerous +info +cluster|replicas'.split(' ');
  await redis.call('acl', 'setuser', 'app', 'on', '>secret', ...rules);
  const url = `redis://app:secret@127.0.0.1:${redis.port}`;
  const store = await open(url);
  const model = await new Writer(store).write([['a', '1', 5]]);
  expect(await scanAll(await store.snapshot('map'))).toEqual(model.rows());
  expect(await store.healthy()).toBe(true);
  await redis.call('acl', 'setuser', 'app', '-zrem');
  expect(await refusalOf(url)).toMatch(/^STORE_UNAVAILABLE.*forbids this user ZREM/);
});

test('follows by polling, and says so, where channels are forbidden', async () => {
  const redis = await ownRedis(SAFE);
  await redis.call('acl', 'setuser', 'default', 'resetchannels');
  const warnings: string[] = [];
  const store = await open(redis.url, { warn: (message) => warnings.push(message) });
  let calls = 0;
  store.follow('map', () => calls++);
  await eventually(() => calls).toBe(1);
  await new Writer(await open(redis.url)).write([]);
  await eventually(() => calls).toBe(2);
  expect(warnings).toEqual([expect.stringContaining('by polling')]);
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
  await redis.call('set', key, '2 an-id');
  expect(await refusalOf(redis.url)).toMatch(/^VERSION_MISMATCH.*format 2.*Upgrade/);
});

test.skipIf(spawnSync('openssl', ['version']).error)(
  'rediss:// checks the certificate',
  async () => {
    const [key, cert] = ['key.pem', 'cert.pem'].map((name) => join(temporaryFolder(), name));
    const request =
      'req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
    execFileSync('openssl', [...request.split(' '), '-keyout', key, '-out', cert], {
      stdio: 'ignore',
    });
    const port = await freePort();
    await ownRedis({
      'tls-port': port,
      'tls-key-file': key,
      'tls-cert-file': cert,
      'tls-auth-clients': 'no',
    });
    const url = `rediss://127.0.0.1:${port}`;
    expect(await refusalOf(url)).toContain('NODE_EXTRA_CA_CERTS');

    // Node reads that variable only as it starts. The process also has to end by itself.
    const program = `
    import { openStore } from './packages/server/dist/store/open.js';
    const store = await openStore('${url}', { retention: {}, redisPrefix: '', warn() {} });
    store.follow('map', () => {});
    console.log(await store.healthy());
    await store.close();`;
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: cert };
    const options = { env, encoding: 'utf8', timeout: 30_000 } as const;
    expect(execFileSync(process.execPath, ['--input-type=module', '-e', program], options)).toBe(
      'true\n',
    );
  },
);
