import type { VerdictOutcome, VerdictsJob } from '../../model/entry-jobs.js';
import { argumentsOfRule } from '../../model/rule-arguments.js';
import { Ambient, enter } from '../../semantics/ambient.js';
import { describeFailure } from './failure.js';
import { build, decode, limits } from './runtime.js';
import { sliceIsOver } from './slice.js';

/** New captures and claims for each entry, so that no verdict depends on an earlier one. */
export function runVerdicts(
  { rule, users, map, seed, subjects }: VerdictsJob,
  outcomes: unknown[],
): void {
  for (const [index, subject] of subjects.entries()) {
    const now = 'now' in subject ? subject.now : null;
    const ambient = new Ambient(now, seed + index, limits.consoleBytes);
    const outcome: VerdictOutcome = { allows: false, failure: null, logs: null };
    enter(ambient);
    try {
      outcome.allows = users.every(
        (user) => build(rule)(...argumentsOfRule(subject, decode(user), map, decode)) === true,
      );
    } catch (thrown) {
      outcome.failure = describeFailure(thrown).message;
    }
    outcome.logs = ambient.takeLines();
    outcomes.push(outcome);
    if (sliceIsOver()) return;
  }
}
