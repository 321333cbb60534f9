import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { connect } from '@sojourn/client';
import { describe, expect, test } from 'vitest';
import {
  childrenOf,
  errorOf,
  killQuietly,
  owned,
  processInfo,
  sandboxesOf,
  until,
} from './support/scene.js';
import { spawnServer } from './support/servers.js';

describe.runIf(process.platform === 'linux')('sandbox processes', () => {
  test('none outlives a server that is killed in the middle of an endless loop', async () => {
    const server = await owned(spawnServer({ limits: { callMs: 600_000 } }));
    const db = await connect(server.url, { reconnect: false });
    const call = errorOf(
      db.map('m').applyTo(() => {
        for (;;);
      }),
    );
    await until(() => expect(sandboxesOf(server.pid).some(({ ticks }) => ticks > 60)).toBe(true));
    const children = childrenOf(server.pid);
    await server.kill();
    await until(() => expect(children.filter(({ pid }) => processInfo(pid))).toEqual([]));
    expect((await call).code).toBe('DISCONNECTED');
  });

  test('one has no environment, and its flags deny files, processes, threads and eval', async () => {
    const server = await owned(spawnServer());
    const [{ pid, command }] = sandboxesOf(server.pid);
    expect(readFileSync(`/proc/${pid}/environ`, 'utf8')).toBe('TZ=UTC\0');
    const probe = `console.log([
      () => fs.readFileSync(process.execPath),
      () => fs.writeFileSync(os.devNull, ''),
      () => child_process.execFileSync(process.execPath, ['-v']),
      () => new worker_threads.Worker('', { eval: true }),
      () => Function('1'),
    ].map((work) => { try { work(); } catch (error) { return error.code ?? error.name; } }).join())`;
    const flags = command.filter((word) => word.startsWith('--'));
    const output = execFileSync(process.execPath, [...flags, '-e', probe], { encoding: 'utf8' });
    expect(output.trim().split(',')).toEqual([...Array(4).fill('ERR_ACCESS_DENIED'), 'EvalError']);
  });

  test('killing them all is not noticed by calls, streams or subscriptions', async () => {
    const server = await owned(spawnServer());
    const map = (await owned(connect(server.url))).map('m');
    const keys = Array.from({ length: 3000 }, (_, index) => String(index).padStart(4, '0'));
    await map.setMany(keys.map((key) => [key, { n: 0, text: 'x'.repeat(1000) }]));
    const heard = [];
    await map
      .query()
      .filter((value) => value.n > 0)
      .subscribe(({ value }) => heard.push(value.n));

    const streamed = [];
    for await (const { key } of map.query().map((value, key) => ({ ...value, key }))) {
      if (streamed.push(key) % 1000 !== 1) continue;
      const update = map.updateKey('0000', (value) => ({ ...value, n: value.n + 1 }));
      for (const { pid } of sandboxesOf(server.pid)) killQuietly(pid);
      await update;
    }
    expect(streamed).toEqual(keys);
    await until(() => expect(heard).toEqual([1, 2, 3]));
  });
});
