// Ordered reads of a map's keys, or of its index rows.
import { atOnce, type Steps } from '../base/pacing.js';
import type { Range } from './key-range.js';
import { fromSortKey, type SortKey, toSortKey } from './sort-key.js';
import { SortedKeys } from './sorted-keys.js';

/** A stretch of one of a map's two sorted sets. Its members are called rows. */
export interface Span {
  readonly of: 'keys' | 'indexRows';
  readonly gte: SortKey;
  readonly lt: SortKey | undefined;
  readonly reverse: boolean;
}

export interface SpanRead {
  readonly span: Span;
  readonly limit: number;
}

/** The first rows of a span, in its direction. It may have none and still have a `rest`. */
export interface SpanPage {
  readonly rows: SortKey[];
  readonly rest: Span | undefined;
}

export function spanOfKeys({ gte = '', lt, reverse = false }: Range): Span {
  return { of: 'keys', gte: toSortKey(gte), lt: lt && toSortKey(lt), reverse };
}

export const WHOLE_MAP = spanOfKeys({});

/** `prefix` holds no zero byte, so the first one ends it. */
export function indexRow(prefix: string, key: string): SortKey {
  return `${prefix}\0${toSortKey(key)}`;
}

export function prefixOfRow(row: SortKey): string {
  return row.slice(0, row.indexOf('\0'));
}

/** The key of the entry that a row of the span stands for. */
export function keyOfRow({ of }: Span, row: SortKey): string {
  return fromSortKey(of === 'keys' ? row : row.slice(row.indexOf('\0') + 1));
}

/** What is left of a span after one of its rows. */
export function spanAfter({ of, gte, lt, reverse }: Span, row: SortKey): Span {
  return reverse ? { of, gte, lt: row, reverse } : { of, gte: `${row}\0`, lt, reverse };
}

/** A span as far as one of its rows, with that row. */
export function spanThrough({ of, gte, lt, reverse }: Span, row: SortKey): Span {
  return reverse ? { of, gte: row, lt, reverse } : { of, gte, lt: `${row}\0`, reverse };
}

export function idOfSpan({ of, gte, lt, reverse }: Span): string {
  return `${of} ${reverse} ${gte.length} ${lt?.length} ${gte}${lt ?? ''}`;
}

export function isEmptySpan({ gte, lt }: Span): boolean {
  return lt !== undefined && lt <= gte;
}

/** Rows that were added or removed, to lay over what a store says. */
export class RowChanges {
  /** Whether each row is there afterwards. */
  readonly present = new Map<SortKey, boolean>();
  readonly #rows = new SortedKeys();

  set(row: SortKey, isPresent: boolean): void {
    const { size } = this.present;
    if (this.present.set(row, isPresent).size > size) this.#rows.add(row);
  }

  /** Does ahead of time what `applyTo` would have to do in one go. */
  sort(): Steps {
    return this.#rows.sort();
  }

  /** `page` holds the first rows of `span`. */
  applyTo(span: Span, page: SpanPage): SpanPage {
    if (this.present.size === 0) return page;
    atOnce(this.sort());
    const { rest } = page;
    const covered =
      rest === undefined
        ? span
        : span.reverse
          ? { ...span, gte: rest.lt as SortKey }
          : { ...span, lt: rest.gte };
    const added = this.#rows.within(covered).filter((row) => this.present.get(row));
    const rows = page.rows.filter((row) => !this.present.has(row));
    if (added.length === 0) return { rows, rest };
    const merged = rows.concat(added).sort();
    return { rows: span.reverse ? merged.reverse() : merged, rest };
  }
}
