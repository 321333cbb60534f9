import { setMaxListeners } from 'node:events';
import type { Stop } from '../model/failures.js';
import type { ProcessQueue, TaskResult } from '../sandbox/process-queue.js';
import type { Escalation } from './escalation.js';

/** Kinds of work that wait for different processes, so that one kind cannot hold up another. */
export type Lane =
  'calls' | 'changes' | 'entries' | 'queries' | 'views' | 'slowViews' | 'triggers' | 'slowTriggers';

/** The signal of a job that may wait, and that nobody can call off. */
export const NEVER_ABORTED: AbortSignal = new AbortController().signal;
setMaxListeners(0, NEVER_ABORTED);

/** What is escalated and blamed as one: a call, a query, or a filter on some changes. */
export interface Unit {
  readonly escalation: Escalation;
}

/** What one exchange with a process came to. */
export interface Attempt {
  readonly result: TaskResult;
  /** The time of each of the first units, as far as they ran without being stopped. */
  readonly endedMs: readonly number[];
}

/** Work for the runner. A job knows how to run its units, and never decides where or how often. */
export interface Job<Member extends Unit> {
  readonly lane: Lane;
  /** Aborts the wait for a process of its own. A job with no signal cannot wait, and leaves such units. */
  readonly signal: AbortSignal | undefined;
  /** The process of its own that holds the job's state, if one does. */
  readonly home?: ProcessQueue | undefined;
  /** Runs what it can in the interpreter, and escalates the rest. */
  interpret?(): Promise<void>;
  /** The units that are to run next, in order. The job is over when there are none. */
  pending(): readonly Member[];
  /** Reads what the next attempt needs. The runner holds no process meanwhile. */
  prepare?(): Promise<void> | undefined;
  /** One exchange. A process of its own gets one unit. Undefined if there is nothing to judge. */
  attempt(units: readonly Member[], process: ProcessQueue): Promise<Attempt | undefined>;
  /** The unit did not end even with a process to itself. The job must throw, or drop the unit. */
  fail?(unit: Member, stop: Stop, result: TaskResult): void;
}

/** For a job of one unit. */
export function attemptOf(result: TaskResult): Attempt {
  return { result, endedMs: result.stop === undefined ? [result.ms] : [] };
}
