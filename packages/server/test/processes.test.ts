import { type ChildProcess, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from '@sojourn/client';
import { describe, expect, test, vi } from 'vitest';
import { DEFAULT_LIMITS } from '../dist/base/limits.js';
import { createLog, Monitor } from '../dist/base/monitor.js';
import { launchUnconfined } from '../dist/sandbox/launch.js';
import { spawnBy } from '../dist/sandbox/process.js';
import { Sandbox } from '../dist/sandbox/sandbox.js';
import { canConfine } from './support/bubblewrap.js';
import {
  descendantsOf,
  errorOf,
  killQuietly,
  owned,
  processInfo,
  sandboxesOf,
  until,
} from './support/scene.js';
import { spawnServer, startServer } from './support/servers.js';

function sandboxOf(spawn) {
  return new Sandbox(DEFAULT_LIMITS, new Monitor(createLog('silent', 'json'), 1000), spawn);
}

const IS_LINUX = process.platform === 'linux';
const MODES = canConfine ? ['off', 'require'] : ['off'];

describe.runIf(IS_LINUX).each(MODES)('sandbox processes, confine %s', (confine) => {
  test('none outlives a server that is killed in the middle of an endless loop', async () => {
    const server = await owned(spawnServer({ confine, limits: { callMs: 600_000 } }));
    const db = await connect(server.url, { reconnect: false });
    const call = errorOf(
      db.map('m').applyTo(() => {
        for (;;);
      }),
    );
    await until(() => expect(sandboxesOf(server.pid).some(({ ticks }) => ticks > 60)).toBe(true));
    const descendants = descendantsOf(server.pid);
    await server.kill();
    await until(() => expect(descendants.filter(({ pid }) => processInfo(pid))).toEqual([]));
    expect((await call).code).toBe('DISCONNECTED');
  });

  test('one has no environment, and its flags deny files, processes, threads and eval', async () => {
    const server = await owned(spawnServer({ confine }));
    const [{ pid, command }] = sandboxesOf(server.pid);
    const variables = readFileSync(`/proc/${pid}/environ`, 'utf8').match(/[^\0]+/g);
    const ofConfinement = [expect.stringMatching(/^LD_LIBRARY_PATH=/), 'PWD=/'];
    expect(variables.sort()).toEqual([...(confine === 'off' ? [] : ofConfinement), 'TZ=UTC']);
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
});

test.runIf(IS_LINUX)(
  'killing every sandbox process is not noticed by calls, streams or subscriptions',
  async () => {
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
  },
);

test('the worker gives up the functions that send signals', async () => {
  const report = `process.on('exit', () => console.error(
    ['kill', '_kill', '_debugProcess', 'exit'].filter((name) => name in process).join()))`;
  const preload = `--import=data:text/javascript,${encodeURIComponent(report)}`;
  let child: ChildProcess;
  const spawn = spawnBy((program) => {
    const launched = launchUnconfined({ ...program, args: [preload, ...program.args] });
    child = launched.child;
    return launched;
  });
  const sandbox = await owned(sandboxOf(spawn));
  expect(await sandbox.start()).toBeUndefined();
  child.stdin.end();
  expect(String(await once(child.stderr, 'data'))).toBe('exit\n');
});

test('an embedded server leaves SIGUSR1, and so the debugger, to its host', async () => {
  const before = process.listenerCount('SIGUSR1');
  await owned(startServer({ store: 'memory', confine: 'off' }));
  expect(process.listenerCount('SIGUSR1')).toBe(before);
});

test('a sandbox that was closed while the launcher prepared starts no process', async () => {
  const spawn = vi.fn();
  const sandbox = sandboxOf(spawn);
  await sandbox.close();
  expect(await sandbox.start()).toBe('the server is closing');
  expect(spawn).not.toHaveBeenCalled();
});

test('the process that replaces a lost one was started beforehand', async () => {
  const started = [];
  const spawn = (options) => started[started.push(spawnBy(launchUnconfined)(options)) - 1];
  const sandbox = await owned(sandboxOf(spawn));
  expect(await sandbox.calls.start()).toBeUndefined();
  await until(() => expect(started).toHaveLength(2));

  started[0].kill();
  expect(sandbox.calls.running).toBe(false);
  expect(sandbox.calls.start()).toBe(started[1].ready);
  expect(started).toHaveLength(2);
  await until(() => expect(started).toHaveLength(3));
});
