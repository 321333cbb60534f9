import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { statfsSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { scratchFolder } from './scene.js';

/**
 * A real file system of this size, for one test. It is mounted in the private namespace of a process that
 * only waits, and is reached through that process's root. It needs bubblewrap: see `canConfine`.
 */
export async function smallDisk(bytes: number) {
  const mountPoint = scratchFolder();
  const mounts = ['--dev-bind', '/', '/', '--size', `${bytes}`, '--tmpfs', mountPoint];
  const holder = spawn('bwrap', [...mounts, 'sh', '-c', 'echo $$; exec cat']);
  onTestFinished(() => void holder.stdin.end());
  const [pid] = await once(holder.stdout, 'data');
  const path = `/proc/${Number(pid)}/root${mountPoint}`;
  const freeBytes = () => {
    const { bavail, bsize } = statfsSync(path);
    return bavail * bsize;
  };
  return { path, freeBytes };
}
