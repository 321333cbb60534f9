import { type KeyRange, lowerBound, PAST_SORT_KEYS, type SortKey } from '../model/sort-key.js';
import type { Span, SpanPage } from '../model/spans.js';

const MAX_GAPS = 256;

/**
 * Stretches of a table that hold only deleted rows. A queue deletes at its head, and without these
 * each read of the head would step over all that was deleted since the last checkpoint.
 */
export class Gaps {
  /** The start and the end of each, rising. It never changes, so that views can share it. */
  readonly #edges: readonly SortKey[];

  constructor(edges: readonly SortKey[]) {
    this.#edges = edges;
  }

  /** The range, less a gap that it starts in. */
  clip(range: KeyRange): KeyRange {
    const edges = this.#edges;
    if (edges.length === 0) return range;
    const { gte = '', lt, reverse } = range;
    const at = lowerBound(edges, reverse ? (lt ?? PAST_SORT_KEYS) : `${gte}\0`);
    if (at % 2 === 0) return range;
    return reverse ? { gte, lt: edges[at - 1], reverse } : { gte: edges[at], lt };
  }

  /** With the stretch of `span` that lies before the first row of its first page. */
  before({ gte, lt, reverse }: Span, { rows: [first], rest }: SpanPage): Gaps {
    return reverse
      ? this.#with(first === undefined ? (rest?.lt ?? gte) : `${first}\0`, lt)
      : this.#with(gte, first ?? rest?.gte ?? lt);
  }

  #with(gte: SortKey, lt: SortKey = PAST_SORT_KEYS): Gaps {
    if (lt <= gte) return this;
    const edges = this.#edges.length < 2 * MAX_GAPS ? this.#edges : [];
    const [from, to] = [lowerBound(edges, gte), lowerBound(edges, `${lt}\0`)];
    const own = [...(from % 2 === 0 ? [gte] : []), ...(to % 2 === 0 ? [lt] : [])];
    return new Gaps(edges.toSpliced(from, to - from, ...own));
  }

  /** For a row that is written. */
  without(key: SortKey): Gaps {
    const edges = this.#edges;
    if (edges.length === 0) return this;
    const after = `${key}\0`;
    const at = lowerBound(edges, after);
    if (at % 2 === 0) return this;
    if (edges.length >= 2 * MAX_GAPS) return NO_GAPS;
    const [start, end] = [edges[at - 1] as SortKey, edges[at] as SortKey];
    const parts = [...(start < key ? [start, key] : []), ...(after < end ? [after, end] : [])];
    return new Gaps(edges.toSpliced(at - 1, 2, ...parts));
  }
}

export const NO_GAPS = new Gaps([]);
