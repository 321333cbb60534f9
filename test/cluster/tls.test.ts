import { execFileSync } from 'node:child_process';
import { copyFileSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { freePort, type RedisProcess, startCluster } from '../../examples/cluster/redis.js';
import { Writer } from '../../packages/server/test/store/model.js';
import { open, refusalOf, temporaryFolder } from '../../packages/server/test/store/places.js';
import { hasOpenSsl, type Identity, makeCertificates } from './certificates.js';
import { eventually, migrate, openWarned, ownRedis, shared, useEveryNode } from './support.js';

test.each([
  ['redis://localhost?ca=a.pem', 'does not use TLS'],
  ['rediss://localhost?cert=a.pem', 'needs both'],
  ['rediss://localhost?ca=a.pem&ca=b.pem', 'twice'],
  ['rediss://localhost?passphrase=secret', 'unknown parameter'],
  ['rediss://localhost?replicas=secret', 'unknown parameter'],
  ['rediss://:secret@localhost?ca=me@localhost', '%40'],
  ['rediss://localhost?ca=secret.pem', 'ca= file of the Redis address cannot be read (ENOENT)'],
  ['rediss://localhost?ca=package.json', 'holds no certificate'],
])('the address %j is refused', async (address, words) => {
  const refusal = await refusalOf(address.replace('localhost', `localhost:${await freePort()}`));
  expect(refusal).toMatch(/^INVALID_ARGUMENT/);
  expect(refusal).toContain(words);
});

describe.skipIf(!hasOpenSsl)('over TLS', () => {
  const files = shared(makeCertificates);

  /** The plain port stays open, for the test's own commands. */
  const tlsSettings = async () => ({
    'tls-port': await freePort(),
    'tls-ca-cert-file': files().ca,
    'tls-cert-file': files().named.cert,
    'tls-key-file': files().named.key,
  });
  const portOf = async (redis: RedisProcess) => (await redis.call('config', 'get', 'tls-port'))[1];
  const queryOf = ({ cert, key }: Identity = files().named) =>
    `?ca=${files().ca}&cert=${cert}&key=${key}`;

  async function tlsRedis(settings = {}) {
    const redis = await ownRedis({ ...(await tlsSettings()), ...settings });
    return { redis, url: `rediss://localhost:${await portOf(redis)}` };
  }

  async function tlsCluster() {
    const settings = async () => ({ ...(await tlsSettings()), 'tls-cluster': 'yes' });
    const cluster = await startCluster({ settings });
    onTestFinished(() => cluster.discard());
    return { cluster, port: await portOf(cluster.primaries[0]) };
  }

  test.each(['TLSv1.2', 'TLSv1.3'])('a client certificate is given, by %s', async (version) => {
    const { url } = await tlsRedis({ 'tls-protocols': version });
    await new Writer(await open(url + queryOf())).write([['a', '1']]);
    expect(await refusalOf(`${url}?ca=${files().ca}`)).toMatch(/tls-auth-clients.*cert=FILE/);
    expect(await refusalOf(url + queryOf(files().stranger))).toContain('tls-ca-cert-file');
  });

  test('each mistake gets its own advice', async () => {
    const { redis, url } = await tlsRedis();
    const { named, stranger } = files();
    expect(await refusalOf(url)).toContain('Name its authority with ca=FILE');
    expect(await refusalOf(`${url}?ca=${stranger.cert}`)).toContain('Name its authority');
    expect(await refusalOf(url.replace('localhost', '127.0.0.1') + queryOf())).toContain(
      'Put a name that its certificate has in the address',
    );
    expect(await refusalOf(url.replace('rediss', 'redis'))).toContain('start it with rediss');
    expect(await refusalOf(`rediss://localhost:${redis.port}`)).toMatch(/without TLS|its TLS port/);
    expect(await refusalOf(url + queryOf({ ...named, key: stranger.key }))).toMatch(
      /^INVALID_ARGUMENT.*key= file.*does not go with the certificate/,
    );
    const key = readFileSync(named.key, 'utf8');
    const refusal = await refusalOf(url + queryOf({ ...named, key: encodeURIComponent(key) }));
    expect(refusal).toContain('Give the path of a PEM file');
    expect(refusal).not.toContain(key.split('\n')[1]);
  });

  test('a renewed client certificate is used by the next connection', async () => {
    const { redis, url } = await tlsRedis();
    const folder = temporaryFolder();
    const own = { cert: join(folder, 'own.pem'), key: join(folder, 'own.key') };
    const install = ({ cert, key }: Identity) => {
      copyFileSync(cert, own.cert);
      copyFileSync(key, own.key);
    };
    install(files().named);
    const store = await open(url + queryOf(own));
    rmSync(own.key);
    await redis.call('config', 'set', 'tls-ca-cert-file', files().stranger.cert);
    await redis.call('client', 'kill', 'type', 'normal');
    const failure = () => store.maps().catch((error) => `${error.code}: ${error.message}`);
    await eventually(failure).toMatch(/^STORE_UNAVAILABLE.*key= file.*ENOENT/);
    install(files().stranger);
    await eventually(() => store.health()).toBe('ready');
  });

  test('NODE_EXTRA_CA_CERTS names an authority too', async () => {
    const { url } = await tlsRedis({ 'tls-auth-clients': 'no' });
    // Node reads that variable only as it starts. The process also has to end by itself.
    const program = `
      import { openStore } from './packages/server/dist/store/open.js';
      const store = await openStore('${url}', { retention: {}, redisPrefix: '', colocate: [], warn() {} });
      store.follow('map', () => {});
      console.log(await store.health());
      await store.close();`;
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: files().ca };
    const options = { env, encoding: 'utf8', timeout: 30_000 } as const;
    expect(execFileSync(process.execPath, ['--input-type=module', '-e', program], options)).toBe(
      'ready\n',
    );
  });

  test('a cluster that gives IP addresses is checked by the name in the address', async () => {
    const { cluster, port } = await tlsCluster();
    const url = `rediss+cluster://localhost:${port}`;
    const { store, warnings } = await openWarned(url + queryOf());
    expect(warnings).toEqual([]);
    await useEveryNode(store, 'sojourn');
    expect(await refusalOf(`${url}?ca=${files().ca}`)).toContain('cert=FILE');

    const writer = new Writer(store);
    // MIGRATE cannot reach the plain ports from a TLS cluster, so the slot moves while it is empty.
    await migrate(cluster, 'sojourn', 'map');
    await writer.write([['a', '1']]);
  });

  test('a node is checked by the name that it announces, and by no other', async () => {
    const { cluster, port } = await tlsCluster();
    const [seed, ...others] = cluster.primaries;
    const { cert, key } = files().numbered;
    await seed.call('config', 'set', 'tls-cert-file', cert, 'tls-key-file', key);
    const url = `rediss+cluster://127.0.0.1:${port}${queryOf()}`;
    const said: string[] = [];
    await open(url, { warn: (message) => said.push(message) }).catch(() => {});
    expect(said).toContainEqual(expect.stringMatching(/does not match.*cluster-announce-hostname/));

    for (const node of others) {
      await node.call('config', 'set', 'cluster-announce-hostname', 'localhost');
    }
    for (const node of cluster.primaries) {
      const announced = async () => (await node.call('cluster', 'nodes')).match(/,localhost/g);
      await eventually(announced).toHaveLength(2);
    }
    const { store, warnings } = await openWarned(url);
    expect(warnings).toEqual([]);
    await useEveryNode(store, 'sojourn');
    await migrate(cluster, 'sojourn', 'map');
    await new Writer(store).write([['a', '1']]);
  });
});
