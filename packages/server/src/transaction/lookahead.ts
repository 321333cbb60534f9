// A run of a trigger may lack an entry, or need the sandbox. Waiting for each such run by itself would cost a
// round trip each. So the runs that follow are first made speculatively, and undone. That shows what all of them
// lack, and which to send to the sandbox together. It only saves waits: it decides nothing.
import { costOfSteps, ROUND_COST } from '../base/cost.js';
import { stepsSpent } from '../interpreter/budget.js';
import { Cascade, MAX_DEPTH, type Occasion } from './cascade.js';
import type { Draft } from './draft.js';
import type { ExpectedFiring } from './trigger-job.js';
import type { TriggerRunner } from './trigger-runner.js';

const [MIN_RUNS, MAX_RUNS] = [4, 1024];
const MAX_JOB_BYTES = 1024 * 1024;

export class Lookahead {
  /** The runs that have counted since it last looked. */
  progress = Number.POSITIVE_INFINITY;
  readonly #runner: TriggerRunner;
  /** How far it looks. That shrinks while looking proves to be of little use. */
  #runs = MAX_RUNS;

  constructor(runner: TriggerRunner) {
    this.#runner = runner;
  }

  /** Goes on from the run that is due, and then with the occasions from `next` on. Gives the runs that need the sandbox. */
  look(
    draft: Draft,
    current: Cascade,
    occasions: readonly Occasion[],
    next: number,
  ): ExpectedFiring[] {
    const factor = this.progress >= this.#runs / 8 ? 4 : 0.5;
    this.#runs = Math.max(MIN_RUNS, Math.min(MAX_RUNS, factor * this.#runs));
    this.progress = 0;
    const expected: ExpectedFiring[] = [];
    const [start, stepsBefore] = [draft.log.length, stepsSpent()];
    let [left, bytes, sent] = [this.#runs, 0, start];
    const follow = (cascade: Cascade): void => {
      for (let firing = cascade.next(); firing && left > 0; firing = cascade.next()) {
        const { trigger, before, after, user, depth } = firing;
        if (depth > MAX_DEPTH || !trigger.isUsable) return;
        const run = this.#runner.speculate(firing, draft, left-- === this.#runs);
        if (run === 'sandbox') {
          const earlier = draft.log.slice(sent);
          sent = draft.log.length;
          for (const entry of [before, after, ...earlier.map((write) => write.after)])
            bytes += entry?.value.length ?? 0;
          bytes += (user?.length ?? 0) + (trigger.definition.captures?.length ?? 0);
          if (expected.length === 0 || !trigger.isSlow) expected.push({ firing, earlier });
          if (trigger.isSlow) left = 0;
        }
        const cost = costOfSteps(stepsSpent() - stepsBefore);
        if (bytes > MAX_JOB_BYTES || cost > ROUND_COST / 4) left = 0;
        cascade.settle(firing, run === 'sandbox' ? [] : run);
      }
    };
    draft.isSpeculative = true;
    follow(current.branch(left));
    for (const occasion of occasions.slice(next, next + left)) {
      const writes = left > 0 ? occasion.writesIn(draft) : undefined;
      if (writes === undefined || draft.log.length - start + writes.length > 4 * MAX_RUNS) break;
      const cascade = new Cascade(draft, occasion);
      for (const { map, key, before, after } of writes) {
        const now = draft.peek(map, key);
        cascade.ask({ map, key, before: now === undefined ? before : (now ?? undefined), after });
      }
      follow(cascade);
    }
    draft.rollBack(start);
    draft.isSpeculative = false;
    return expected;
  }
}
