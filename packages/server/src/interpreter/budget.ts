// What bounds a run. Runs are synchronous and never nested, so one budget serves them all.
import type { GiveUpReason } from '../base/monitor.js';

/**
 * A step is about ten nanoseconds of work, or one slot of memory. Every operation pays for its time
 * and for what it allocates before it does the work.
 */
export const RUN_STEPS = 40_000;
const CHARACTERS_A_STEP = 8;
const MAX_CALL_DEPTH = 48;

/** Not an `Error`, whose stack trace would cost more than a run. */
export class GiveUp {
  readonly reason: GiveUpReason;

  constructor(reason: GiveUpReason) {
    this.reason = reason;
  }
}

export function giveUp(reason: GiveUpReason): never {
  throw new GiveUp(reason);
}

const NULLISH_RECEIVER = new GiveUp('operation');

/** For a property of `null` or `undefined`, which is certain to be a `TypeError` in the sandbox. */
export function giveUpOnNullish(): never {
  throw NULLISH_RECEIVER;
}

export function isCertainTypeError(thrown: unknown): boolean {
  return thrown === NULLISH_RECEIVER;
}

const budget = { steps: 0, granted: 0, spentBefore: 0, callDepth: 0 };

export function resetBudget(steps = RUN_STEPS): void {
  budget.spentBefore = stepsSpent();
  budget.steps = budget.granted = steps;
  budget.callDepth = 0;
}

/** By all runs so far. A run that gave up counts with no more than its budget. */
export function stepsSpent(): number {
  return budget.spentBefore + budget.granted - (Math.max(0, budget.steps) || 0);
}

/** Runs `work` in the middle of a run, on a budget of its own. */
export function withOwnBudget<Result>(steps: number, work: () => Result): Result {
  const { steps: left, callDepth } = budget;
  resetBudget(steps);
  try {
    return work();
  } finally {
    resetBudget(left);
    budget.callDepth = callDepth;
  }
}

export function stepsLeft(): number {
  return budget.steps;
}

export function spend(steps: number): void {
  budget.steps -= steps;
  // Written so that NaN fails too.
  if (!(budget.steps >= 0)) giveUp('budget');
}

export function spendOnText(length: number): void {
  if (!(length < CHARACTERS_A_STEP)) spend(Math.floor(length / CHARACTERS_A_STEP));
}

export function enterCall(): void {
  if (++budget.callDepth > MAX_CALL_DEPTH) giveUp('budget');
}

export function leaveCall(): void {
  budget.callDepth--;
}
