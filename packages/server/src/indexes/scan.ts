// Reads a snapshot's entries by way of index rows.
import type { Place } from '../model/calls.js';
import { isHidden } from '../model/index-key.js';
import { covers, type IndexKeyRange } from '../model/index-range.js';
import { type SortKey, toSortKey } from '../model/sort-key.js';
import {
  indexRow,
  keyOfRow,
  prefixOfRow,
  type Span,
  type SpanPage,
  spanThrough,
} from '../model/spans.js';
import { addRow, emptyRows } from '../store/entry-record.js';
import { FIRST_PAGE_ROWS, nextPageRows } from '../store/pages.js';
import { PAGE_BYTES, type Rows, type Snapshot } from '../store/store.js';
import type { Index } from './catalog.js';

const MAX_PAGE_ROWS = 2048;

export interface IndexedRows extends Rows {
  readonly indexKeys: string[];
}

export function indexKeyOfRow(row: SortKey): string {
  return prefixOfRow(row).slice(1);
}

/** The part of a span that a reader has seen who took its rows up to `last`, or all with null. */
export function spanUpTo(span: Span, index: Index | undefined, last: Place | null): Span {
  if (last === null) return span;
  return spanThrough(
    span,
    index ? indexRow(index.prefix + last.indexKey, last.key) : toSortKey(last.key),
  );
}

/** Where an entry with these index keys lies in a range of its index. */
export function placesWithin(
  range: IndexKeyRange,
  key: string,
  indexKeys: readonly string[],
): Place[] {
  return indexKeys
    .filter((indexKey) => covers(range, indexKey))
    .map((indexKey) => ({ indexKey, key }));
}

/** Pages of a span's rows, none empty. They start small, or at `wanted` if that is known. */
export async function* readRows(
  snapshot: Snapshot,
  whole: Span,
  wanted: number,
): AsyncGenerator<SortKey[]> {
  let limit = Math.max(1, Number.isFinite(wanted) ? wanted : FIRST_PAGE_ROWS);
  for (let span: Span | undefined = whole; span !== undefined; limit = nextPageRows(limit)) {
    const [page] = await snapshot.readIndex([{ span, limit: Math.min(limit, MAX_PAGE_ROWS) }]);
    const { rows, rest } = page as SpanPage;
    if (rows.length > 0) yield rows;
    span = rest;
  }
}

/** The entries of these keys, in pages of about `PAGE_BYTES`, with the index key beside each key. */
export async function* fetchEntries(
  snapshot: Snapshot,
  keys: readonly string[],
  indexKeys: readonly string[] = [],
): AsyncGenerator<IndexedRows> {
  for (let next = 0; next < keys.length; ) {
    const entries = await snapshot.get(keys.slice(next, next + MAX_PAGE_ROWS), PAGE_BYTES);
    const rows: IndexedRows = { indexKeys: [], ...emptyRows() };
    for (const entry of entries) {
      // Only an index function that gave two answers for one value could leave a row behind.
      if (entry !== undefined) {
        addRow(rows, keys[next] as string, entry);
        rows.indexKeys.push(indexKeys[next] ?? '');
      }
      next++;
    }
    if (rows.keys.length > 0) yield rows;
  }
}

/** As a read that names the index sees them, though an entry comes once for each of its rows. */
export async function* readIndexed(
  snapshot: Snapshot,
  span: Span,
  wanted: number,
): AsyncGenerator<IndexedRows> {
  for await (const all of readRows(snapshot, span, wanted)) {
    const rows = all.filter((row) => !isHidden(prefixOfRow(row)));
    yield* fetchEntries(
      snapshot,
      rows.map((row) => keyOfRow(span, row)),
      rows.map(indexKeyOfRow),
    );
  }
}
