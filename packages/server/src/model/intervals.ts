import { type KeyRange, lowerBound, PAST_SORT_KEYS, type SortKey } from './sort-key.js';
import type { Span, SpanPage } from './spans.js';

const MAX_GAPS = 256;

/**
 * A set of sort keys. One use is for the gaps of a table, which hold only deleted rows: without them,
 * each read of a queue's head would step over all that was deleted since the last checkpoint.
 */
export class Intervals {
  /** The start and the end of each interval, rising. It never changes, so that views can share it. */
  readonly #edges: readonly SortKey[];

  constructor(edges: readonly SortKey[]) {
    this.#edges = edges;
  }

  static of(spans: readonly Span[]): Intervals {
    const edges: SortKey[] = [];
    for (const { gte, lt = PAST_SORT_KEYS } of spans.toSorted((a, b) => (a.gte < b.gte ? -1 : 1))) {
      const end = edges.at(-1);
      if (gte < lt && (end === undefined || end < gte)) edges.push(gte, lt);
      else if (gte < lt && end !== undefined && end < lt) edges[edges.length - 1] = lt;
    }
    return new Intervals(edges);
  }

  /** The range, less an interval that it starts in. */
  clip(range: KeyRange): KeyRange {
    const edges = this.#edges;
    if (edges.length === 0) return range;
    const { gte = '', lt, reverse } = range;
    const at = lowerBound(edges, reverse ? (lt ?? PAST_SORT_KEYS) : `${gte}\0`);
    if (at % 2 === 0) return range;
    return reverse ? { gte, lt: edges[at - 1], reverse } : { gte: edges[at], lt };
  }

  /** For gaps: with the stretch of `span` that lies before the first row of its first page. */
  before({ gte, lt, reverse }: Span, { rows: [first], rest }: SpanPage): Intervals {
    const kept = this.#edges.length < 2 * MAX_GAPS ? this : NO_INTERVALS;
    return reverse
      ? kept.#with(first === undefined ? (rest?.lt ?? gte) : `${first}\0`, lt)
      : kept.#with(gte, first ?? rest?.gte ?? lt);
  }

  has(key: SortKey): boolean {
    return lowerBound(this.#edges, `${key}\0`) % 2 === 1;
  }

  #with(gte: SortKey, lt: SortKey = PAST_SORT_KEYS): Intervals {
    if (lt <= gte) return this;
    const edges = this.#edges;
    const [from, to] = [lowerBound(edges, gte), lowerBound(edges, `${lt}\0`)];
    const own = [...(from % 2 === 0 ? [gte] : []), ...(to % 2 === 0 ? [lt] : [])];
    return new Intervals(edges.toSpliced(from, to - from, ...own));
  }

  /** For gaps, when a row is written. Too many of them are forgotten. */
  without(key: SortKey): Intervals {
    const edges = this.#edges;
    if (edges.length === 0) return this;
    const after = `${key}\0`;
    const at = lowerBound(edges, after);
    if (at % 2 === 0) return this;
    if (edges.length >= 2 * MAX_GAPS) return NO_INTERVALS;
    const [start, end] = [edges[at - 1] as SortKey, edges[at] as SortKey];
    const parts = [...(start < key ? [start, key] : []), ...(after < end ? [after, end] : [])];
    return new Intervals(edges.toSpliced(at - 1, 2, ...parts));
  }
}

export const NO_INTERVALS = new Intervals([]);
