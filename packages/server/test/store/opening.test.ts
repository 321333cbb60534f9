import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { ClassicLevel } from 'classic-level';
import { expect, onTestFinished, test } from 'vitest';
import { parseAddress } from '../../src/store/redis/address.js';
import { open, refusalOf, temporaryFolder } from './places.js';

const OPEN = new URL('../../dist/store/open.js', import.meta.url).href;

/** What another process is told when it opens the folder. As root it first becomes nobody. */
function openElsewhere(folder: string, unprivileged = false) {
  const program = `
    import { openStore } from '${OPEN}';
    const open = (location) => openStore(location, { retention: {}, memoryBytes: 2 ** 32, warn() {} });
    await (await open(${JSON.stringify(temporaryFolder())})).close();
    if (${unprivileged} && process.getuid() === 0) process.setuid(65534);
    await open(process.argv[1]).catch((error) => console.log(error.message));`;
  const args = ['--input-type=module', '-e', program, folder];
  return execFileSync(process.execPath, args, { encoding: 'utf8' });
}

test('a folder is locked against this process and others, by any path, until it is closed', async () => {
  const folder = temporaryFolder();
  const store = await open(folder);
  const link = join(temporaryFolder(), 'link');
  symlinkSync(folder, link);
  expect(await refusalOf(link)).toMatch(/^STORE_UNAVAILABLE.*locked by another server. Stop/);
  expect(openElsewhere(folder)).toContain('locked by another server');
  await store.close();
  expect((await open(link)).id).toBe(store.id);
});

test('a folder without permission is named', () => {
  const folder = temporaryFolder();
  chmodSync(folder, 0o500);
  expect(openElsewhere(join(folder, 'data'), true)).toMatch(/data" cannot be written.*permission/);
});

test("a file, or a folder of others' files, is refused and left alone", async () => {
  const folder = temporaryFolder();
  const file = join(folder, '2024.log');
  writeFileSync(file, 'mine');
  expect(await refusalOf(file)).toContain('is a file');
  expect(await refusalOf(join(file, 'data'))).toContain('is a file');
  expect(await refusalOf(folder)).toMatch(/^VERSION_MISMATCH.*"2024.log".*new or empty folder/);
  expect(readdirSync(folder)).toEqual(['2024.log']);
});

test('a folder that lost its checkpoint is not started afresh', async () => {
  const folder = temporaryFolder();
  await (await open(folder)).close();
  for (const name of ['checkpoint', 'checkpoint.copy']) rmSync(join(folder, name));
  expect(await refusalOf(folder)).toMatch(
    /^STORE_DAMAGED.*checkpoint are missing.*Restore a backup/,
  );
});

test('a folder of a later format is refused', async () => {
  const folder = temporaryFolder();
  const record = Buffer.from([0, 0, 0, 0, 4, 1, 2, 3]);
  record.writeUInt32BE(crc32(record.subarray(4)));
  writeFileSync(join(folder, 'checkpoint'), record);
  expect(await refusalOf(folder)).toMatch(/^VERSION_MISMATCH.*format 4.*reads format 3. Upgrade/);
});

test("another program's LevelDB is refused, and is left whole and not locked", async () => {
  const level = new ClassicLevel(temporaryFolder());
  await level.put('theirs', 'x');
  await level.close();
  for (const _ of ['once', 'twice']) {
    expect(await refusalOf(level.location)).toMatch(/^VERSION_MISMATCH.*not Sojourn's/);
  }
  await level.open();
  expect(await level.get('theirs').finally(() => level.close())).toBe('x');
});

test.each([
  ['', 'empty'],
  ['postgres://user:secret@127.0.0.1/db', 'no store for postgres://'],
  ['user:secret@127.0.0.1:6379', 'Put redis:// before it'],
  ['redis://', 'malformed'],
  ['redis:/:secret@127.0.0.1', 'malformed'],
  ['redis://user:secret', 'host or port'],
  ['redis://127.0.0.1:70000', 'host or port'],
  ['redis://127.0.0.1?password=secret', 'host or port'],
  ['redis://secret@127.0.0.1', 'no password'],
  ['redis://:secret%@127.0.0.1', '%25'],
  ['redis://127.0.0.1:1,127.0.0.1:2', 'not a cluster'],
  ['redis+cluster://127.0.0.1:1/2', 'only 0'],
])('the location %j is refused', async (location, words) => {
  const refusal = await refusalOf(location);
  expect(refusal).toMatch(/^INVALID_ARGUMENT/);
  expect(refusal).toContain(words);
});

test('a Redis address has defaults, and takes IPv6 and TLS', () => {
  expect(parseAddress('REDISS+cluster://u%20:p@[::1]:7000, db.example/')).toEqual({
    cluster: true,
    tls: true,
    seeds: [
      { host: '::1', port: 7000 },
      { host: 'db.example', port: 6379 },
    ],
    username: 'u ',
    password: 'p',
    database: 0,
  });
});

test.each(['redis', 'redis+cluster'])(
  '%s:// names a server that is no Redis, or is gone',
  async (scheme) => {
    const server = createServer((socket) =>
      socket.resume().end('HTTP/1.1 400 Bad Request\r\n\r\n'),
    );
    onTestFinished(() => void server.close());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const host = `127.0.0.1:${(server.address() as AddressInfo).port}`;
    const url = `${scheme}://:secret@${host}`;
    expect(await refusalOf(url)).toMatch(
      new RegExp(`^STORE_UNAVAILABLE.*${host}.*Check that Redis`),
    );
    expect(await refusalOf(url, { redisPrefix: '{app}' })).toMatch(/^INVALID_ARGUMENT.*brace/);
    await once(server.close(), 'close');
    expect(await refusalOf(url)).toMatch(/^STORE_UNAVAILABLE.*ECONNREFUSED.*Check that Redis/);
  },
);
