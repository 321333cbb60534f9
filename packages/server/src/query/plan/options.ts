// The ways in which a query could find its entries, from its functions alone.
import type { Branch } from '../../analysis/conditions.js';
import { ANALYSIS_STEPS, ANY_ENTRY, branchesOfFilters } from '../../analysis/filters.js';
import { readTerm } from '../../analysis/term-reader.js';
import type { Limits } from '../../base/limits.js';
import type { Catalog, Index } from '../../indexes/catalog.js';
import { evaluateQuietly } from '../../interpreter/run.js';
import { bind } from '../../interpreter/visitors.js';
import type { IndexKeyRange } from '../../model/index-range.js';
import type { Range } from '../../model/key-range.js';
import type { Query } from '../query.js';
import { type Order, orderOf } from './comparator.js';
import {
  IndexMatch,
  type IndexShape,
  isMentioned,
  type OrderedPath,
  orderedPathOf,
  pathOf,
  shapeOf,
} from './index-path.js';
import { keyRangesOf, unite } from './key-path.js';
import { looseTextOf } from './safety.js';

/** What a query's read rule and first stages ask of an entry. */
export interface Reading {
  readonly branches: readonly Branch[];
  /** Of a sort that follows the filters at once, and its place among the stages. */
  readonly sort: { readonly order: Order; readonly stage: number } | undefined;
}

/** Between them, these hold every entry that matters to the query. */
export interface Lookup {
  readonly parts: readonly { readonly index: Index; readonly ranges: readonly IndexKeyRange[] }[];
  readonly keyRanges: readonly Range[];
}

export interface OrderedLookup extends OrderedPath {
  readonly index: Index;
}

export interface Options {
  /** Undefined if the filters say nothing of keys. */
  readonly keyRanges: readonly Range[] | undefined;
  /** The most promising first. */
  readonly lookups: readonly Lookup[];
  readonly ordered: readonly OrderedLookup[];
}

export const NO_OPTIONS: Options = { keyRanges: undefined, lookups: [], ordered: [] };

/** `now` is the query's clock, or null for a live query. */
export function readQuery(
  { stages, visibility }: Query,
  limits: Limits,
  now: number | null,
): Reading {
  const branches = branchesOfFilters(visibility?.branches ?? ANY_ENTRY, stages, limits, now);
  const at = stages.findIndex(({ kind }) => kind !== 'filter' && kind !== 'indexed');
  const stage = stages[at];
  if (stage?.kind !== 'sort') return { branches, sort: undefined };
  const read = (): Order | undefined => orderOf(readTerm(bind(stage.visitor)));
  const order = evaluateQuietly(limits, ANALYSIS_STEPS, read, { now });
  return { branches, sort: order && { order, stage: at } };
}

/** Only during a run. */
export function orderedPathFor(
  shape: IndexShape,
  branches: readonly Branch[],
  order: Order,
): OrderedPath | undefined {
  if (shape.multi || shape.parts.at(-1) !== looseTextOf(order.subject)) return undefined;
  const matches = branches.map((branch) => new IndexMatch(shape, branch));
  // Several branches are only tested, on a walk of the whole index.
  const match = matches.length === 1 ? (matches[0] as IndexMatch) : new IndexMatch(shape, []);
  if (matches.length > 1 && !matches.every((each) => each.isQuietUpTo(-1))) return undefined;
  const isSafe = (term: Order['subject']): boolean =>
    looseTextOf(term) === shape.parts.at(-1)
      ? match.safety.hasSafePreludes(term)
      : match.safety.isSafe(term);
  return order.evaluated.every(isSafe) ? orderedPathOf(match, order.kinds) : undefined;
}

export function findOptions(
  { branches, sort }: Reading,
  range: Range,
  catalog: Catalog,
  limits: Limits,
): Options {
  const find = (): Options => {
    const shaped = catalog.maintained.flatMap((index) => {
      const shape = shapeOf(index);
      return shape ? { index, shape } : [];
    });
    const byKey = branches.map(keyRangesOf);
    const byIndex = branches.map((branch) =>
      shaped
        .flatMap(({ index, shape }) => {
          const path = isMentioned(shape, branch)
            ? pathOf(new IndexMatch(shape, branch))
            : undefined;
          const isOneEntry = index.unique && path?.depth === shape.parts.length;
          return path ? { index, ranges: path.ranges, rank: isOneEntry ? 1000 : path.depth } : [];
        })
        .sort((a, b) => b.rank - a.rank),
    );
    const isCovered = byIndex.every((paths, at) => paths.length > 0 || byKey[at] !== undefined);
    const bestOfEach = {
      parts: byIndex.flatMap(([best]) => best ?? []),
      keyRanges: unite(
        byKey.flatMap((ranges, at) => (byIndex[at]?.length ? [] : (ranges ?? []))),
        range,
      ),
    };
    const [onlyBranch = []] = branches.length === 1 ? byIndex : [];
    return {
      keyRanges: byKey.includes(undefined)
        ? undefined
        : unite(
            byKey.flatMap((ranges) => ranges ?? []),
            range,
          ),
      lookups:
        onlyBranch.length > 0
          ? onlyBranch.map((part) => ({ parts: [part], keyRanges: [] }))
          : isCovered && bestOfEach.parts.length > 0
            ? [bestOfEach]
            : [],
      // Each part before the sorted one is fixed by the filter, so more parts mean fewer rows.
      ordered: shaped
        .toSorted((a, b) => b.shape.parts.length - a.shape.parts.length)
        .flatMap(({ index, shape }) => {
          const path = sort && orderedPathFor(shape, branches, sort.order);
          return path ? { ...path, index } : [];
        }),
    };
  };
  const isPlain = sort === undefined && branches.length === 1 && branches[0]?.length === 0;
  return isPlain ? NO_OPTIONS : (evaluateQuietly(limits, ANALYSIS_STEPS, find) ?? NO_OPTIONS);
}
