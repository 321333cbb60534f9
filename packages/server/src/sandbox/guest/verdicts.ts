import type { VerdictOutcome, VerdictsJob } from '../../model/entry-jobs.js';
import { argumentsOfRule } from '../../model/rule-arguments.js';
import { Ambient, enter } from '../../semantics/ambient.js';
import { reasonOfRule } from '../../semantics/format.js';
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
    const ambient = new Ambient(now, `${seed} ${index}`, limits.consoleBytes);
    const outcome: VerdictOutcome = { allows: false, reason: null, failure: null, logs: null };
    const refuse = (reason: unknown): false => {
      outcome.reason ??= reasonOfRule(reason);
      return false;
    };
    enter(ambient);
    try {
      const allows = users.every(
        (user) =>
          build(rule)(...argumentsOfRule(subject, decode(user), map, decode, refuse)) === true,
      );
      outcome.allows = allows && outcome.reason === null;
    } catch (thrown) {
      outcome.failure = describeFailure(thrown).message;
    }
    outcome.logs = ambient.takeLines();
    outcomes.push(outcome);
    if (sliceIsOver()) return;
  }
}
