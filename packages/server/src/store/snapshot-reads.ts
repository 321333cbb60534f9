// `Store.read`, from snapshots in place of the maps as they are now.
import { required } from '../base/invariant.js';
import { fromSortKey, toSortKey } from '../model/sort-key.js';
import { keyOfRow, type SpanPage, type SpanRead, spanAfter } from '../model/spans.js';
import { addRow, emptyRows } from './entry-record.js';
import type { MapRead, MapReadResult, Snapshot } from './store.js';

/** It gives the entries that the spans' rows stand for too, and no epochs or due entries. */
export async function readSnapshots(
  snapshots: ReadonlyMap<string, Snapshot>,
  requests: readonly MapRead[],
  maxBytes: number,
): Promise<MapReadResult[]> {
  const results: MapReadResult[] = [];
  for (const { map, keys, spans: reads = [] } of requests) {
    const snapshot = required(snapshots.get(map), 'each map has its snapshot');
    const [spans, keysOfRows]: [SpanPage[], string[]] = [[], []];
    const spanEntries = emptyRows();
    for (const read of reads) {
      const page = await readSpan(snapshot, read);
      spans.push(page);
      for (const row of page.rows) keysOfRows.push(keyOfRow(read.span, row));
    }
    const found = await snapshot.get([...keys, ...keysOfRows], maxBytes);
    for (const [at, entry] of found.slice(keys.length).entries())
      if (entry !== undefined) addRow(spanEntries, keysOfRows[at] as string, entry);
    const entries = found.slice(0, keys.length);
    results.push({ head: snapshot.head, entries, spans, spanEntries, epochs: [] });
  }
  return results;
}

async function readSpan(snapshot: Snapshot, read: SpanRead): Promise<SpanPage> {
  const { span, limit } = read;
  if (span.of === 'indexRows')
    return required((await snapshot.readIndex([read]))[0], 'a span has its page');
  const range = {
    gte: fromSortKey(span.gte),
    lt: span.lt && fromSortKey(span.lt),
    reverse: span.reverse,
  };
  const rows: string[] = [];
  for await (const { keys } of snapshot.scan(range, limit)) {
    for (const key of keys) rows.push(toSortKey(key));
    const last = rows[limit - 1];
    if (last !== undefined) return { rows: rows.slice(0, limit), rest: spanAfter(span, last) };
  }
  return { rows, rest: undefined };
}
