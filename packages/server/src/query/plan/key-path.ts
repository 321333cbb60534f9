// Turns conditions on the key into ranges of keys.
import { compareKeys } from '@sojourn/serializer/protocol';
import { type Comparison, comparisonsOf } from '../../analysis/comparisons.js';
import type { Branch } from '../../analysis/conditions.js';
import { spend } from '../../interpreter/budget.js';
import { comparable } from '../../interpreter/values.js';
import { narrow, pastPrefix, type Range, withPrefix } from '../../model/key-range.js';
import { isKey, Safety } from './safety.js';

/** From these code units on, `<` and the order of keys disagree. */
const HIGH_UNIT = /[\ud800-\uffff]/;

function rangesOf(comparison: Comparison): Range[] | undefined {
  if (comparison.kind === 'among') {
    spend(10 * comparison.values.length);
    const keys = comparison.values.filter(
      (value) => typeof value === 'string' && comparable(value).isWellFormed(),
    );
    return (keys as string[]).map((key) => ({ gte: key, lt: `${key}\0` }));
  }
  const value = 'value' in comparison ? comparable(comparison.value) : undefined;
  if (typeof value !== 'string' || comparison.kind === 'includes' || comparison.kind === 'has')
    return undefined;
  if (comparison.kind !== 'relation') {
    // No key has a lone surrogate, but one at the end may be the first half of a key's character.
    if (/\p{Surrogate}./su.test(value)) return [];
    const cut = value.search(/\p{Surrogate}/u);
    return [withPrefix({}, cut === -1 ? value : value.slice(0, cut))];
  }
  const cut = value.search(HIGH_UNIT);
  const { relation } = comparison;
  const isAbove = relation.startsWith('>');
  if (cut !== -1)
    return [isAbove ? { gte: value.slice(0, cut) } : { lt: pastPrefix(value.slice(0, cut)) }];
  const edge = relation === '>' || relation === '<=' ? `${value}\0` : value;
  return [isAbove ? { gte: edge } : { lt: edge }];
}

/** Undefined if the branch admits any key. No index vouches for the values, so a test of one comes too late. */
export function keyRangesOf(branch: Branch): Range[] | undefined {
  const safety = new Safety(undefined);
  let found: Range[] | undefined;
  for (const test of branch) {
    if (!test.isOfRule && !safety.isSafe(test.term)) break;
    const comparison = comparisonsOf(test).find(({ subject }) => isKey(subject));
    const own = comparison && rangesOf(comparison);
    if (own !== undefined && (found === undefined || found.length * own.length <= 4096)) {
      spend(10 * (found?.length ?? 0) * own.length);
      found = found?.flatMap((range) => own.map(({ gte, lt }) => narrow(range, gte, lt))) ?? own;
    }
    safety.pass(test);
  }
  return found;
}

/** Clips the ranges to `whole`, merges overlaps, and sorts them in its direction. */
export function unite(ranges: readonly Range[], whole: Range): Range[] {
  const parts = ranges
    .map(({ gte, lt }) => narrow(whole, gte || undefined, lt))
    .filter(({ gte = '', lt }) => lt === undefined || gte !== lt)
    .sort((a, b) => compareKeys(a.gte ?? '', b.gte ?? ''));
  const united: Range[] = [];
  for (const part of parts) {
    const last = united.at(-1);
    if (last === undefined || (last.lt !== undefined && compareKeys(last.lt, part.gte ?? '') < 0))
      united.push(part);
    else if (last.lt !== undefined && (part.lt === undefined || compareKeys(last.lt, part.lt) < 0))
      united[united.length - 1] = { ...last, lt: part.lt };
  }
  return whole.reverse ? united.reverse() : united;
}
