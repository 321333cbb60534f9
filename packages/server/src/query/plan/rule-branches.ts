import { evaluateQuietly } from '../../interpreter/run.js';
import { someTerm } from '../../interpreter/terms.js';
import type { Limits } from '../../limits.js';
import type { Visibility } from '../../rules/visibility.js';
import { comparisonsOf } from './comparisons.js';
import { type Branch, branchesOf } from './conditions.js';

const STEPS = 100_000;
const ANY_ENTRY: readonly Branch[] = [[]];
const known = new WeakMap<Visibility, readonly Branch[]>();

/** Code that was not understood may change its argument, so later tests say nothing of the entry. */
function upToUnknown(branch: Branch): Branch {
  const end = branch.findIndex(({ term }) => someTerm(term, ({ kind }) => kind === 'unknown'));
  return branch.slice(0, end === -1 ? undefined : end).map((test) => ({ ...test, isOfRule: true }));
}

/** False for a comparison with a claim that the token lacks, or a search of an empty list. */
function canPass(branch: Branch): boolean {
  return !branch
    .flatMap(comparisonsOf)
    .some((comparison) => comparison.kind === 'among' && comparison.values.length === 0);
}

/** Every visible entry passes all the tests of one of these. */
export function branchesOfRule(
  visibility: Visibility | undefined,
  limits: Limits,
): readonly Branch[] {
  const term = visibility?.term;
  if (visibility === undefined || term === undefined) return ANY_ENTRY;
  const branches =
    known.get(visibility) ??
    evaluateQuietly(limits, STEPS, () => branchesOf(term).map(upToUnknown).filter(canPass)) ??
    ANY_ENTRY;
  known.set(visibility, branches);
  return branches;
}
