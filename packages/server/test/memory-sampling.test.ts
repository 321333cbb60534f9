// Elsewhere than on Linux, each look at the memory of a sandbox process starts `ps`.
import childProcess from 'node:child_process';
import { syncBuiltinESMExports } from 'node:module';
import { expect, onTestFinished, test } from 'vitest';
import { residentSize } from '../dist/sandbox/os.js';
import { gate } from './support/gate.js';
import { intercept } from './support/intercept.js';
import { scene, until } from './support/scene.js';

/** Pretends to be macOS, with a `ps` that reports a process's pid as its size in KiB. */
function fakePs() {
  const ps = { pids: [], running: 0, mostAtOnce: 0 };
  const [{ execFile }, { platform }] = [childProcess, process];
  const install = (run, value) => {
    childProcess.execFile = run;
    syncBuiltinESMExports();
    Object.defineProperty(process, 'platform', { value });
  };
  install((command, words, callback) => {
    expect(command).toBe('ps');
    ps.pids.push(words.at(-1));
    ps.mostAtOnce = Math.max(ps.mostAtOnce, ++ps.running);
    setImmediate(() => {
      ps.running--;
      callback(null, { stdout: ` ${words.at(-1)}\n` });
    });
  }, 'darwin');
  onTestFinished(() => install(execFile, platform));
  return ps;
}

test('only one ps runs at a time', async () => {
  const ps = fakePs();
  expect(await Promise.all([1, 2, 3].map(residentSize))).toEqual([1024, 2048, 3072]);
  expect(ps.mostAtOnce).toBe(1);
});

test('a process with a long call is sampled no more than once in 250 ms', async () => {
  const ps = fakePs();
  const { map } = await scene({ store: 'memory', interpreter: false, limits: { callMs: 60_000 } });
  await map.set('k', 1);
  const [scanning, rows] = [gate(), gate()];
  intercept('snapshot', async (real) => {
    const snapshot = await real();
    const realScan = snapshot.scan.bind(snapshot);
    async function* scan(range) {
      scanning.open();
      await rows.opened;
      yield* realScan(range);
    }
    return Object.assign(snapshot, { scan });
  });
  const call = map.applyTo((all) => [...all.values()]);
  await scanning.opened;
  const startedAt = performance.now();
  ps.pids.length = 0;
  // Other processes may start meanwhile, and each is sampled once for that.
  const hasThree = (pid) => ps.pids.filter((each) => each === pid).length >= 3;
  await until(() => expect(ps.pids.some(hasThree)).toBe(true));
  const elapsedMs = performance.now() - startedAt;
  rows.open();
  expect(await call).toEqual([1]);
  expect(elapsedMs).toBeGreaterThanOrEqual(2 * 250);
});
