// What the sandbox needs from the operating system and Node does not give.

import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { Semaphore } from '../base/semaphore.js';

/** Elsewhere than on Linux each sample starts a process, so only one is taken at a time. */
const sampling = new Semaphore(1);

export function sampleIntervalMs(): number {
  return process.platform === 'linux' ? 0 : 250;
}

/** In bytes; 0 if it cannot be told. The heap cap alone would not count typed arrays. */
export async function residentSize(pid: number | undefined): Promise<number> {
  try {
    if (process.platform === 'linux') {
      const status = readFileSync(`/proc/${pid}/status`, 'latin1');
      return 1024 * Number(/VmRSS:\s*(\d+)/.exec(status)?.[1] ?? 0);
    }
    if (process.platform === 'win32') return 0;
    const { stdout } = await sampling.hold(() =>
      promisify(execFile)('ps', ['-o', 'rss=', '-p', String(pid)]),
    );
    return 1024 * Number(stdout);
  } catch {
    return 0;
  }
}

/** Of a process's main thread, in milliseconds; 0 if it cannot be told, as on any system but Linux. */
export function processorTime(pid: number | undefined): number {
  try {
    return Number.parseInt(readFileSync(`/proc/${pid}/schedstat`, 'latin1'), 10) / 1e6;
  } catch {
    return 0;
  }
}

const tiedPids = new Set<number>();
/** One for all, since starting a process holds the main thread for milliseconds. */
let reaper: ChildProcess | undefined;

function startReaper(): ChildProcess {
  const shell = spawn('/bin/sh', ['-c', 'while read line; do pids=$line; done; kill -9 $pids'], {
    env: {},
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  // With no shell, a child still ends when it next reads its own pipe.
  shell.on('error', () => {});
  shell.stdin?.on('error', () => {});
  shell.on('exit', () => {
    if (reaper === shell) reaper = undefined;
  });
  return shell;
}

function updateReaper(): void {
  if (tiedPids.size === 0) {
    reaper?.kill('SIGKILL');
    reaper = undefined;
    return;
  }
  reaper ??= startReaper();
  reaper.stdin?.write(`${[...tiedPids].join(' ')}\n`);
}

/**
 * Has a process killed when this one ends, by SIGKILL too; a negative `pid` is a process group. A
 * child in an endless loop would not notice before its time limit, so a shell waits for the end of a
 * pipe that only this process holds. Windows does the same by itself.
 * Call the returned function once the process has ended, since its pid is then free for another.
 */
export function tieToThisProcess(pid: number): () => void {
  if (process.platform === 'win32') return () => {};
  tiedPids.add(pid);
  updateReaper();
  return () => {
    tiedPids.delete(pid);
    updateReaper();
  };
}

/** A negative `pid` is a process group. */
export function killIfAlive(pid: number): void {
  try {
    process.kill(pid, 'SIGKILL');
  } catch {
    // It has ended by itself.
  }
}
