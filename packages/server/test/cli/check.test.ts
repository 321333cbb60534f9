import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from '@sojourn/client';
import { expect, test } from 'vitest';
import { errorOf, owned, scene, scratchFolder } from '../support/scene.js';
import { startServer } from '../support/servers.js';
import { run } from './support.js';

const KEYS = Array.from({ length: 2000 }, (_, n) => `k${n}`);
const valueAt = (key: string) => (key === 'k1500' ? 'QWERTYUIOP' : `the value of ${key}`);

async function stoppedFolder() {
  const store = scratchFolder();
  const { server, map } = await scene({ store });
  await map.setMany(KEYS.map((key) => [key, valueAt(key)]));
  expect((await run(['check', store])).stderr).toContain('locked by another server');
  await server.close();
  return store;
}

const contentsOf = (folder: string) =>
  readdirSync(folder, { recursive: true })
    .filter((file) => file !== 'server-lock')
    .map((file) => [file, readFileSync(join(folder, file), 'hex')]);

test('check says that a folder is sound, and changes nothing', async () => {
  const store = await stoppedFolder();
  const before = contentsOf(store);
  const { code, stdout } = await run(['check', store], { columns: 100 });
  expect([code, stdout]).toEqual([0, 'The folder is sound, with 2,000 entries of 1 map.\n']);
  expect(contentsOf(store)).toEqual(before);
  for (const [path, words] of [
    [join(store, 'absent'), 'does not exist'],
    [scratchFolder(), 'holds no data'],
  ]) {
    expect(await run(['check', path])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(words),
    });
  }
});

test('check reports pages that are left with only their second copy', async () => {
  const store = await stoppedFolder();
  for (const file of readdirSync(store).filter((name) => /^branches-\d+$/.test(name)))
    rmSync(join(store, file));
  const checked = await run(['check', store]);
  expect([checked.code, ...checked.json()]).toEqual([
    6,
    {
      sound: false,
      maps: 1,
      entries: KEYS.length,
      problems: [expect.stringMatching(/\.copy differ.*costs no entry/)],
    },
  ]);
});

test('damage shows in calls and in /readyz, and check saves the rest', async () => {
  const store = await stoppedFolder();
  for (const file of readdirSync(store).filter((name) => name.startsWith('leaves'))) {
    const text = readFileSync(join(store, file), 'latin1');
    writeFileSync(join(store, file), text.replaceAll('QWERTY', 'QWERTZ'), 'latin1');
  }
  const { server, map } = await scene({ store });
  const [damaged, sound] = await Promise.allSettled([map.get('k1500'), map.get('k0')]);
  expect(damaged.reason).toMatchObject({
    code: 'STORE_DAMAGED',
    message: expect.stringMatching(/entries of the map "m".*sojourn check/),
  });
  expect(sound.value).toBe(valueAt('k0'));
  for (const call of [() => map.query().count(), () => map.set('k0', 1)])
    expect((await errorOf(call())).code).toBe('STORE_DAMAGED');
  const readiness = await fetch(`${server.url.replace('ws', 'http')}/readyz`);
  expect([readiness.status, await readiness.text()]).toEqual([
    503,
    expect.stringContaining('damaged'),
  ]);
  await server.close();

  const checked = await run(['check', store, '--save', 'rescued.backup']);
  const [{ entries, problems }] = checked.json();
  const [, count, from, to] = /(\d+) entries of the map "m" .* from "(\w+)" to before "(\w+)"/.exec(
    problems.join(),
  );
  expect([checked.code, entries + Number(count)]).toEqual([6, KEYS.length]);
  const fresh = await owned(startServer());
  expect((await run(['restore', 'rescued.backup', '--url', fresh.url])).code).toBe(0);
  const restored = await (await owned(connect(fresh.url))).map('m').getMany(KEYS);
  expect(restored).toEqual(KEYS.map((key) => (key >= from && key < to ? undefined : valueAt(key))));
});
