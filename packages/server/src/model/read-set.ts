// What a transaction has read of one map. One test of overlap tells whether a write concerns it.

import type { Write } from './entry.js';
import { Intervals } from './intervals.js';
import { type SortKey, toSortKey } from './sort-key.js';
import { idOfSpan, type Span, type SpanRead } from './spans.js';

export class ReadSet {
  /** Also those that were missing. */
  readonly keys = new Set<string>();
  /** Whether it read the number of entries. */
  usesSize = false;
  /** By the span's id. A `limit` is how many rows to load before the next run. */
  readonly #spans = new Map<string, SpanRead>();
  /** What the spans cover. Made when it is first needed. */
  #covered: Record<Span['of'], Intervals> | undefined;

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
    this.#covered = undefined;
  }

  /** `indexRows` are those of the entry before and after the write, in the indexes that were read. */
  overlaps({ key, before, after }: Write, indexRows: readonly SortKey[]): boolean {
    if (this.keys.has(key)) return true;
    if (this.usesSize && (before === undefined) !== (after === undefined)) return true;
    if (this.#spans.size === 0) return false;
    const coveredBy = (of: Span['of']): Intervals =>
      Intervals.of([...this.spans].flatMap(({ span }) => (span.of === of ? span : [])));
    this.#covered ??= { keys: coveredBy('keys'), indexRows: coveredBy('indexRows') };
    const { keys, indexRows: rows } = this.#covered;
    return keys.has(toSortKey(key)) || indexRows.some((row) => rows.has(row));
  }
}
