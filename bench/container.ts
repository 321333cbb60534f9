// Shows a program a container's memory limit, and watches what its processes use. Linux only.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';

const SAMPLE_MS = 50;
const TICK_MS = 10;

/** Writes the limit where cgroups v1 and v2 have it, in a mount namespace that nobody else sees. */
const SHOW_LIMIT = `set -e
mount -t tmpfs none /sys/fs/cgroup
v1=/sys/fs/cgroup/memory v2=/sys/fs/cgroup/$(sed -n 's/^0:://p' /proc/self/cgroup)
mkdir -p $v1 "$v2"
for file in $v1/memory.limit_in_bytes $v1/memory.soft_limit_in_bytes "$v2/memory.max" "$v2/memory.high"
do echo $0 > "$file"; done
exec "$@"`;

/**
 * The words to put before a command, so that Node and V8 see this limit. Nothing enforces it, so a
 * program that goes past it can be measured. Undefined if the system does not allow that.
 */
export function container(bytes: number): string[] | undefined {
  const words = ['-Urm', 'sh', '-c', SHOW_LIMIT, String(bytes)];
  const seen = spawnSync('unshare', [
    ...words,
    process.execPath,
    '-p',
    'process.constrainedMemory()',
  ]);
  const listsChildren = existsSync(`/proc/self/task/${process.pid}/children`);
  return Number(seen.stdout) === bytes && listsChildren ? ['unshare', ...words] : undefined;
}

/** A process may end at any moment, and then counts for nothing. */
function orNothing<Item>(read: () => Item[]): Item[] {
  try {
    return read();
  } catch {
    return [];
  }
}

function withDescendants(pid: number): number[] {
  const children = orNothing(() =>
    readdirSync(`/proc/${pid}/task`).flatMap(
      (thread) =>
        readFileSync(`/proc/${pid}/task/${thread}/children`, 'latin1').match(/\d+/g) ?? [],
    ),
  );
  return [pid, ...children.map(Number).flatMap(withDescendants)];
}

/** Adds up the numbers that `pick` finds in a file of a process and of each of its descendants. */
function sumOver(root: number, file: string, pick: (text: string) => string[]): number {
  const commandOf = (pid: number): string | undefined =>
    orNothing(() => [readFileSync(`/proc/${pid}/cmdline`, 'latin1')])[0];
  // Between its fork and its exec, a child shows all of its parent's memory as its own.
  const isFork = (pid: number): boolean => pid !== root && commandOf(pid) === commandOf(root);
  return withDescendants(root)
    .filter((pid) => !isFork(pid))
    .flatMap((pid) => orNothing(() => pick(readFileSync(`/proc/${pid}/${file}`, 'latin1'))))
    .reduce((total, number) => total + Number(number), 0);
}

/** User and system time of all threads, with that of the children which have ended. */
function processorMs(root: number): number {
  return (
    TICK_MS * sumOver(root, 'stat', (text) => text.replace(/.*\) /s, '').split(' ').slice(11, 15))
  );
}

export interface Usage {
  /** The sum of each process's highest resident size, so no peak falls between two samples. */
  readonly peakBytes: number;
  readonly processorMs: number;
}

/** What a process and its descendants use until `work` ends. */
export async function usageOf(root: number, work: () => Promise<unknown>): Promise<Usage> {
  // This sets the highest resident size back to the present one.
  for (const pid of withDescendants(root))
    orNothing(() => [writeFileSync(`/proc/${pid}/clear_refs`, '5')]);
  const startMs = processorMs(root);
  let [peakBytes, endMs] = [0, startMs];
  const sample = (): void => {
    const kibibytes = sumOver(
      root,
      'status',
      (text) => /VmHWM:\s*(\d+)/.exec(text)?.slice(1) ?? [],
    );
    peakBytes = Math.max(peakBytes, 1024 * kibibytes);
    endMs = Math.max(endMs, processorMs(root));
  };
  const timer = setInterval(sample, SAMPLE_MS);
  await work().finally(() => clearInterval(timer));
  sample();
  return { peakBytes, processorMs: endMs - startMs };
}
