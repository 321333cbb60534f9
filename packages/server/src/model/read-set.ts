// What a transaction has read of one map. It tells whether a later write concerns the transaction.

import { changesSize, type Write } from './entry.js';
import { Intervals } from './intervals.js';
import { type SortKey, toSortKey } from './sort-key.js';
import { idOfSpan, type Span, type SpanRead } from './spans.js';

export class ReadSet {
  /** Also those that were missing. */
  readonly keys = new Set<string>();
  /** Whether it read the number of entries. */
  usesSize = false;
  /** Whether it was refused an index, so that its outcome may change with any commit. */
  lacksIndex = false;
  /** By the span's id. A `limit` is how many rows to load before the next run. */
  readonly #spans = new Map<string, SpanRead>();
  /** What the spans cover. Made when it is first needed. */
  #covered: Partial<Record<Span['of'], Intervals>> = {};

  static of(span: Span): ReadSet {
    const reads = new ReadSet();
    reads.addSpan(span);
    return reads;
  }

  get spans(): Iterable<SpanRead> {
    return this.#spans.values();
  }

  /** Of keys and spans. */
  get count(): number {
    return this.keys.size + this.#spans.size;
  }

  get isEmpty(): boolean {
    return this.count === 0 && !this.usesSize;
  }

  limitOf(span: Span): number | undefined {
    return this.#spans.get(idOfSpan(span))?.limit;
  }

  /** An interval covers the entries that its rows stand for, and the rows that it does not have. */
  addSpan(span: Span, limit = 0): void {
    this.#spans.set(idOfSpan(span), { span, limit });
    this.#covered = {};
  }

  /** A write also concerns the reader if it `covers` an index row of the entry before or after. */
  overlaps(write: Write): boolean {
    const { key } = write;
    if (this.keys.has(key)) return true;
    if (this.usesSize && changesSize(write)) return true;
    return this.#spans.size > 0 && this.covers('keys', toSortKey(key));
  }

  covers(of: Span['of'], row: SortKey): boolean {
    this.#covered[of] ??= Intervals.of(
      [...this.spans].flatMap(({ span }) => (span.of === of ? span : [])),
    );
    return this.#covered[of].has(row);
  }
}
