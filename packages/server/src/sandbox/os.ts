// What the sandbox needs from the operating system and Node does not give.
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';

/** In bytes; 0 if it cannot be told. The heap cap alone would not count typed arrays. */
export async function residentSize(pid: number | undefined): Promise<number> {
  try {
    if (process.platform === 'linux') {
      const status = readFileSync(`/proc/${pid}/status`, 'latin1');
      return 1024 * Number(/VmRSS:\s*(\d+)/.exec(status)?.[1] ?? 0);
    }
    if (process.platform === 'win32') return 0;
    const { stdout } = await promisify(execFile)('ps', ['-o', 'rss=', '-p', String(pid)]);
    return 1024 * Number(stdout);
  } catch {
    return 0;
  }
}

/**
 * Has `child` killed when this process ends, by SIGKILL too. A child in an endless loop would not
 * notice before its time limit, so a shell waits for the end of a pipe that only this process holds.
 * Windows does the same by itself.
 */
export function tieToThisProcess(child: ChildProcess): void {
  if (process.platform === 'win32' || child.pid === undefined) return;
  const reaper = spawn('/bin/sh', ['-c', `read line; kill -9 ${child.pid}`], {
    env: {},
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  // With no shell, the child still ends when it next reads its own pipe.
  reaper.on('error', () => {});
  child.on('exit', () => reaper.kill('SIGKILL'));
}
