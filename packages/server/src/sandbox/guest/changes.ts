// Evaluates the stages of live queries on changes. Nothing is kept from one job to the next.
import {
  type Projected,
  type ProjectJob,
  type ProjectOutcome,
  Side,
} from '../../model/entry-jobs.js';
import { Ambient, current, enter } from '../../semantics/ambient.js';
import { type Project, projectorOf } from '../../semantics/stages/chain.js';
import { SANDBOX } from './evaluator.js';
import { describeFailure } from './failure.js';
import { Freezer, mayBeWriteToRow, openRow } from './frozen.js';
import { realNow } from './host.js';
import { decode, limits } from './runtime.js';
import { countOutput, sliceIsOver } from './slice.js';

/** One side of the job's changes. A value that several units visit is decoded once for them. */
class SideValues {
  readonly #values: readonly (Uint8Array | null)[];
  readonly #visits: number[];
  readonly #rows = new Map<number, unknown>();
  readonly #freezer = new Freezer(false);

  constructor(values: readonly (Uint8Array | null)[], visits: number[]) {
    this.#values = values;
    this.#visits = visits;
  }

  project(change: number, key: string, project: Project, copy: boolean): Projected {
    const bytes = this.#values[change];
    if (!bytes) return null;
    if (this.#visits[change] === 1) return project(decode(bytes), key);
    if (!this.#rows.has(change)) this.#rows.set(change, this.#freezer.freeze(bytes));
    const row = this.#rows.get(change);
    try {
      return project(openRow(row, copy), key);
    } catch (thrown) {
      if (copy || !mayBeWriteToRow(thrown)) throw thrown;
      return project(openRow(row, true), key);
    }
  }
}

export function runProject(
  { keys, befores, afters, units }: ProjectJob,
  outcomes: unknown[],
): void {
  const visits = keys.map(() => 0);
  for (const { changes } of units) {
    for (const change of changes) visits[change] = (visits[change] as number) + 1;
  }
  const before = new SideValues(befores, visits);
  const after = new SideValues(afters, visits);

  let now = realNow();
  for (const { projection, changes, sides } of units) {
    const started = now;
    const ambient = new Ambient(null, '', limits.consoleBytes);
    // Listed before it is complete, so that a unit which is cut off shows how far it got.
    const outcome: ProjectOutcome = { done: 0, ms: 0, matches: [], logs: null, failure: null };
    outcomes.push(outcome);
    enter(ambient);
    try {
      const project = projectorOf(SANDBOX, projection);
      for (const change of changes) {
        const key = keys[change] as string;
        current.key = key;
        const [seen, { copiesRows }] = [sides?.[outcome.done] ?? Side.Both, projection];
        const was = seen & Side.Before ? before.project(change, key, project, copiesRows) : null;
        const is = seen & Side.After ? after.project(change, key, project, copiesRows) : null;
        if (was !== null || is !== null) outcome.matches.push({ change, before: was, after: is });
        outcome.done++;
        countOutput((was?.length ?? 0) + (is?.length ?? 0));
        now = realNow();
        if (sliceIsOver(now)) break;
      }
    } catch (thrown) {
      outcome.failure = describeFailure(thrown);
      now = realNow();
    }
    outcome.ms = now - started;
    outcome.logs = ambient.takeLines();
    if (sliceIsOver(now)) return;
  }
}
