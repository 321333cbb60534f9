// The parts of a query. `V` is the form of a visitor, which differs on the two sides of the pipe.
import type { IndexKeyRange } from './index-range.js';

export type Stage<V> =
  | { readonly kind: 'filter' | 'map' | 'flatMap' | 'sort'; readonly visitor: V }
  | { readonly kind: 'skip' | 'limit'; readonly count: number }
  | { readonly kind: 'distinct' }
  | ({ readonly kind: 'group' } & Grouping<V>)
  | IndexedStage<V>;

export interface Grouping<V> {
  readonly keyOf: V;
  readonly reducer: V;
  readonly initial: Uint8Array;
}

/** Keeps the entries that have an index key in a range of an index. No client sends it. */
export interface IndexedStage<V> {
  readonly kind: 'indexed';
  /** The index's function. */
  readonly visitor: V;
  readonly multi: boolean;
  readonly indexKeys: IndexKeyRange;
}

export type Terminal<V> =
  | { readonly kind: 'toArray' | 'entries' | 'first' | 'count' }
  | { readonly kind: 'sum' | 'average' | 'min' | 'max' | 'groupBy'; readonly visitor: V }
  | { readonly kind: 'reduce'; readonly reducer: V; readonly initial: Uint8Array }
  | ({ readonly kind: 'groupReduce' } & Grouping<V>);

/** How many of their input these stages can use, if what follows them can use `wanted`. */
export function neededBy(stages: readonly Stage<unknown>[], wanted: number): number {
  let skipped = 0;
  for (const stage of stages) {
    if (stage.kind === 'limit') return skipped + stage.count;
    if (stage.kind === 'skip') skipped += stage.count;
    else if (stage.kind !== 'map') return Number.POSITIVE_INFINITY;
  }
  return skipped + wanted;
}
