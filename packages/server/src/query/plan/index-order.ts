// Entries in the order of an index.
import { checkKinds } from '../../indexes/bound-kinds.js';
import type { Index, NamedRange } from '../../indexes/catalog.js';
import { requireIndexKeys } from '../../indexes/entry-keys.js';
import {
  fetchEntries,
  type IndexedRows,
  indexKeyOfRow,
  readIndexed,
  readRows,
} from '../../indexes/scan.js';
import { covers, exactly, type IndexKeyRange, isOneIndexKey } from '../../model/index-range.js';
import type { SortKey } from '../../model/sort-key.js';
import { indexRow, keyOfRow, type Span, spanAfter } from '../../model/spans.js';
import type { Snapshot } from '../../store/store.js';
import type { Services } from '../../transaction/services.js';

/** Where a page left off. */
export interface Seek {
  readonly indexKey: string;
  readonly key: string;
  /** Whether that entry is read again. */
  readonly includesIt: boolean;
}

function spanFrom(span: Span, index: Index, { indexKey, key, includesIt }: Seek): Span {
  const row = indexRow(index.prefix + indexKey, key);
  if (row < span.gte || row >= (span.lt as SortKey)) return span;
  if (!includesIt) return spanAfter(span, row);
  return span.reverse ? { ...span, lt: `${row}\0` } : { ...span, gte: row };
}

/** Of an entry's index keys, the one that a read of the range meets first. */
export function firstCovered(
  all: readonly string[],
  indexKeys: IndexKeyRange,
  reverse: boolean,
): string | undefined {
  return all
    .filter((indexKey) => covers(indexKeys, indexKey))
    .sort()
    .at(reverse ? -1 : 0);
}

/** For a query that names the index. An entry with several items in the range comes at the first. */
export async function* readNamed(
  services: Services,
  snapshot: Snapshot,
  { index, indexKeys, parts, reverse }: NamedRange & { reverse: boolean },
  wanted: number,
  seek: Seek | undefined,
): AsyncGenerator<IndexedRows> {
  await checkKinds(snapshot, index, parts.slice(1));
  let isEmpty = true;
  const span = index.spanOf(indexKeys, reverse);
  for await (const rows of readIndexed(
    snapshot,
    seek ? spanFrom(span, index, seek) : span,
    wanted,
  )) {
    isEmpty = false;
    if (!index.multi || isOneIndexKey(indexKeys)) {
      yield rows;
      continue;
    }
    const entries = rows.keys.map((key, at) => ({ key, value: rows.values[at] as Uint8Array }));
    const found = await requireIndexKeys(services.runner, index, entries);
    const isFirst = found.map(
      (all, at) => firstCovered(all, indexKeys, reverse) === rows.indexKeys[at],
    );
    const kept = <Item>(items: Item[]): Item[] => items.filter((_, at) => isFirst[at]);
    if (!isFirst.includes(true)) continue;
    const [keys, values, expiries] = [kept(rows.keys), kept(rows.values), kept(rows.expiries)];
    yield { keys, values, expiries, indexKeys: kept(rows.indexKeys) };
  }
  if (isEmpty) await checkKinds(snapshot, index, parts.slice(0, 1));
}

/** As a stable sort leaves them: equal values stay in the order of the keys, whichever way the values go. */
export async function* readSorted(
  snapshot: Snapshot,
  {
    index,
    indexKeys,
    descends,
    reverse,
  }: { index: Index; indexKeys: IndexKeyRange; descends: boolean; reverse: boolean },
  wanted: number,
  seek: Seek | undefined,
): AsyncGenerator<IndexedRows> {
  const fetch = (rows: readonly SortKey[]): AsyncGenerator<IndexedRows> =>
    fetchEntries(
      snapshot,
      rows.map((row) => keyOfRow(span, row)),
      rows.map(indexKeyOfRow),
    );
  const beyond = (indexKey: string): Span => {
    const { gte, lt } = index.spanOf(exactly(indexKey));
    return descends ? { ...span, lt: gte } : { ...span, gte: lt as SortKey };
  };
  let span = index.spanOf(indexKeys, descends);
  if (descends === reverse) {
    for await (const rows of readRows(snapshot, seek ? spanFrom(span, index, seek) : span, wanted))
      yield* fetch(rows);
    return;
  }
  // The last value of a read may have more rows, so its rows are read again, the other way.
  let tie = seek && spanFrom(index.spanOf(exactly(seek.indexKey), reverse), index, seek);
  if (seek) span = beyond(seek.indexKey);
  for (let limit = wanted + 1; ; limit *= 4) {
    if (tie) for await (const rows of readRows(snapshot, tie, wanted)) yield* fetch(rows);
    const { value: rows = [] } = await readRows(snapshot, span, limit).next();
    if (rows.length === 0) return;
    const last = indexKeyOfRow(rows.at(-1) as SortKey);
    const groups: SortKey[][] = [];
    for (const [at, row] of (rows as SortKey[]).entries()) {
      const indexKey = indexKeyOfRow(row);
      if (indexKey === last) break;
      if (at === 0 || indexKey !== indexKeyOfRow(rows[at - 1])) groups.push([]);
      groups.at(-1)?.push(row);
    }
    yield* fetch(groups.flatMap((group) => group.reverse()));
    tie = index.spanOf(exactly(last), reverse);
    span = beyond(last);
  }
}
