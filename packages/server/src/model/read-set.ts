// What a transaction has read of one map. One test of overlap tells whether a write concerns it.
import type { Write } from './entry.js';
import { lowerBound, PAST_SORT_KEYS, type SortKey, toSortKey } from './sort-key.js';
import { idOfSpan, isEmptySpan, type Span, type SpanRead } from './spans.js';

export class ReadSet {
  /** Also those that were missing. */
  readonly keys = new Set<string>();
  /** Whether it read the number of entries. */
  usesSize = false;
  /** By the span's id. A `limit` is how many rows to load before the next run. */
  readonly #spans = new Map<string, SpanRead>();
  /** The start and the end of each stretch that the spans cover, rising. Made when it is first needed. */
  #edges: Record<Span['of'], SortKey[]> | undefined;

  get spans(): Iterable<SpanRead> {
    return this.#spans.values();
  }

  get isEmpty(): boolean {
    return this.keys.size === 0 && this.#spans.size === 0 && !this.usesSize;
  }

  limitOf(span: Span): number | undefined {
    return this.#spans.get(idOfSpan(span))?.limit;
  }

  /** An interval covers the entries that its rows stand for, and the rows that it does not have. */
  addSpan(span: Span, limit = 0): void {
    this.#spans.set(idOfSpan(span), { span, limit });
    this.#edges = undefined;
  }

  /** `indexRows` are those of the entry before and after the write, in the indexes that were read. */
  overlaps({ key, before, after }: Write, indexRows: readonly SortKey[]): boolean {
    if (this.keys.has(key)) return true;
    if (this.usesSize && (before === undefined) !== (after === undefined)) return true;
    if (this.#spans.size === 0) return false;
    this.#edges ??= { keys: this.#edgesOf('keys'), indexRows: this.#edgesOf('indexRows') };
    const edges = this.#edges;
    return (
      covers(edges.keys, toSortKey(key)) || indexRows.some((row) => covers(edges.indexRows, row))
    );
  }

  #edgesOf(of: Span['of']): SortKey[] {
    const spans = Array.from(this.spans, ({ span }) => span)
      .filter((span) => span.of === of && !isEmptySpan(span))
      .sort((a, b) => (a.gte < b.gte ? -1 : 1));
    const edges: SortKey[] = [];
    for (const { gte, lt = PAST_SORT_KEYS } of spans) {
      const end = edges.at(-1);
      if (end === undefined || end < gte) edges.push(gte, lt);
      else if (end < lt) edges[edges.length - 1] = lt;
    }
    return edges;
  }
}

function covers(edges: readonly SortKey[], row: SortKey): boolean {
  return lowerBound(edges, `${row}\0`) % 2 === 1;
}
