// Reads a read rule and the leading filters of a query as branches of tests. The planner turns the
// branches into ranges of keys and indexes, and live queries turn them into guards.
import type { Limits } from '../base/limits.js';
import { stepsLeft } from '../interpreter/budget.js';
import type { CompiledVisitor } from '../interpreter/compiled-code.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { bind } from '../interpreter/visitors.js';
import type { Stage } from '../model/stages.js';
import { comparisonsOf } from './comparisons.js';
import { type Branch, both, branchesOf, type Test } from './conditions.js';
import { readTerm } from './term-reader.js';
import { someTerm, type Term, UNKNOWN } from './terms.js';

export const ANALYSIS_STEPS = 200_000;
export const ANY_ENTRY: readonly Branch[] = [[]];
const UNREADABLE: Test = { term: UNKNOWN, holds: undefined };

/** Code that was not understood may change its argument, so later tests say nothing of the entry. */
function upToUnknown(branch: Branch): Branch {
  const end = branch.findIndex(({ term }) => someTerm(term, ({ kind }) => kind === 'unknown'));
  return branch.slice(0, end === -1 ? undefined : end).map((test) => ({ ...test, isOfRule: true }));
}

/** False for a comparison with a claim that the token lacks, or a search of an empty list. */
function canPass(branch: Branch): boolean {
  return !branch
    .flatMap((test) => comparisonsOf(test))
    .some((comparison) => comparison.kind === 'among' && comparison.values.length === 0);
}

/** Every entry that the rule shows passes all the tests of one of these branches. */
export function branchesOfRule(term: Term, limits: Limits): readonly Branch[] {
  const read = (): Branch[] => branchesOf(term).map(upToUnknown).filter(canPass);
  return evaluateQuietly(limits, ANALYSIS_STEPS, read) ?? ANY_ENTRY;
}

/**
 * Adds the leading filters to the rule's branches. `now` is the query's clock, or null for a live query.
 * All filters share one budget, so that a query of many costs no more to read than a query of few.
 */
export function branchesOfFilters(
  ofRule: readonly Branch[],
  stages: readonly Stage<CompiledVisitor>[],
  limits: Limits,
  now: number | null,
): readonly Branch[] {
  let [branches, steps] = [ofRule, ANALYSIS_STEPS];
  for (const stage of stages) {
    if (stage.kind === 'indexed') continue;
    if (stage.kind !== 'filter') break;
    const earlier = branches;
    const read = (): Branch[] => both(earlier, branchesOf(readTerm(bind(stage.visitor))));
    branches =
      evaluateQuietly(limits, steps, read, { now }) ??
      earlier.map((tests) => (tests.at(-1) === UNREADABLE ? tests : [...tests, UNREADABLE]));
    steps = stepsLeft();
  }
  return branches;
}
