// What a change must have for a live query to be concerned by it.
import { ANALYSIS_STEPS, ANY_ENTRY, branchesOfFilters } from '../analysis/filters.js';
import {
  type Guard,
  guardOf,
  KEY_PROBE,
  type Probe,
  Rank,
  type RankedGuard,
} from '../analysis/guards.js';
import type { Limits } from '../base/limits.js';
import type { CheckedVisitor } from '../code/registry.js';
import { KeyFunction } from '../interpreter/key-function.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { type Range, withPrefix } from '../model/key-range.js';
import type { IndexedStage } from '../model/stages.js';
import { fingerprint, type Query } from '../query/query.js';

/** Each may add a probe, which runs on every write and is charged to nobody. */
const MAX_ALTERNATIVES = 8;

/** An entry can match only if it passes one of the guards. Undefined if any entry may. */
export function guardsOf(
  { stages, range, visibility }: Query,
  limits: Limits,
): readonly Guard[] | undefined {
  const [first] = stages;
  const prefix = commonPrefix(range);
  const byRange =
    prefix === '' ? undefined : { probe: KEY_PROBE, values: [prefix], rank: Rank.KeyRange };
  const byPlace = first?.kind === 'indexed' ? guardOfIndexed(first) : byRange;
  const ofRule = visibility?.branches ?? ANY_ENTRY;
  const all = branchesOfFilters(ofRule, stages, limits, null);
  const branches = all.length <= MAX_ALTERNATIVES * ofRule.length ? all : ofRule;
  const user = visibility && (visibility.rule?.sub ?? '');
  const found = evaluateQuietly(limits, ANALYSIS_STEPS, () =>
    branches.map((branch) => guardOf(branch, user)),
  );
  const guards = found?.filter((guard) => guard !== undefined) ?? [];
  const isBetter =
    guards.length === branches.length && guards.every(({ rank }) => rank > (byPlace?.rank ?? -1));
  return isBetter ? guards : byPlace && [byPlace];
}

/** Every index key in the range starts with what its two ends have in common. */
function guardOfIndexed({
  visitor,
  multi,
  indexKeys: { gte, lt },
}: IndexedStage<CheckedVisitor>): RankedGuard {
  const keyFunction = new KeyFunction(visitor, multi);
  const probe: Probe = {
    id: fingerprint([visitor, multi]),
    byPrefix: true,
    valuesIn: (bytes, key) => keyFunction.indexKeysOf(bytes, key).indexKeys,
  };
  let shared = 0;
  while (shared < gte.length && gte[shared] === lt[shared]) shared++;
  return { probe, values: [gte.slice(0, shared)], rank: Rank.Capture };
}

/** The longest text that all keys of the range start with. */
function commonPrefix({ gte = '', lt }: Range): string {
  if (lt === undefined) return '';
  const [from, to] = [[...gte], [...lt]];
  const differing = from.findIndex((character, index) => character !== to[index]);
  if (differing === -1) return gte;
  const longer = from.slice(0, differing + 1).join('');
  return withPrefix({}, longer).lt === lt ? longer : from.slice(0, differing).join('');
}
