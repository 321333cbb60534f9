import { type ChildProcess, spawn } from 'node:child_process';
import { tieToThisProcess } from './os.js';

/** All that a sandbox process inherits. Dates must not depend on where the server runs. */
export const ENVIRONMENT = { TZ: 'UTC' };

/** A run of the Node that runs the server. */
export interface NodeCommand {
  readonly args: readonly string[];
  /** The files that it reads, by absolute path. Confined, it finds no others. */
  readonly files: readonly string[];
}

export interface Launched {
  /** Has Node's pipes and ends with it, but may be a wrapper: use `pid` and `kill`, not its own. */
  readonly child: ChildProcess;
  /** Of Node itself. Undefined if it never ran. */
  readonly pid: Promise<number | undefined>;
  kill(): void;
}

/** Starts a process that cannot outlive this one. */
export type Launch = (program: NodeCommand) => Launched;

export const launchUnconfined: Launch = ({ args }) => {
  const child = spawn(process.execPath, args, {
    env: ENVIRONMENT,
    // In a group of its own, so that Ctrl-C lets it finish the calls that are draining.
    detached: process.platform !== 'win32',
  });
  if (child.pid !== undefined) child.on('exit', tieToThisProcess(child.pid));
  return { child, pid: Promise.resolve(child.pid), kill: () => child.kill('SIGKILL') };
};
