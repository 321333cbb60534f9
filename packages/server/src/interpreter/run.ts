import type { Limits } from '../base/limits.js';
import { Ambient, enter } from '../semantics/ambient.js';
import { giveUp, RUN_STEPS, resetBudget } from './budget.js';
import { mutations } from './values.js';

/** Of the run that is under way. */
export let limits: Limits;

/** Gives the next run its budget, its clock and its console. */
export function startRun(given: Limits, ambient: Ambient, steps = RUN_STEPS): void {
  limits = given;
  resetBudget(steps);
  enter(ambient);
}

/** Its runs may be repeated elsewhere, or stand for many, so none may draw a random number. */
class Deterministic extends Ambient {
  override random(): number {
    return giveUp('operation');
  }

  override uuid(): string {
    return giveUp('operation');
  }
}

export interface Leeway {
  /** What the clock says. Without it, the work may not read it. */
  readonly now?: number | null;
  readonly allowsChanges?: boolean;
}

/**
 * For looking at data on the server's own account. Undefined if the work gives up, throws, prints,
 * changes anything or reads the clock.
 */
export function evaluateQuietly<Result>(
  given: Limits,
  steps: number,
  work: () => Result,
  { now = null, allowsChanges = false }: Leeway = {},
): Result | undefined {
  const ambient = new Deterministic(now, '', given.consoleBytes);
  const mutationsBefore = mutations.count;
  startRun(given, ambient, steps);
  try {
    const result = work();
    const isIntact = allowsChanges || mutations.count === mutationsBefore;
    return isIntact && ambient.takeLines() === null ? result : undefined;
  } catch {
    return undefined;
  }
}
