// What a folder of any format holds, for `sojourn check` and for a migration.

import { atOnce } from '../../../base/pacing.js';
import { numberKey } from '../../../model/sort-key.js';
import type { Head } from '../../store.js';
import { type Database, describeSpan, type ReportDamage } from '../database.js';
import type { TableName } from '../map-record.js';
import type { TableRows } from '../merge.js';
import { StoredMap } from '../stored-map.js';
import { TableView } from '../table-view.js';
import { type OnDamage, oneTree } from '../tree-reader.js';

export interface MapContents {
  readonly name: string;
  readonly head: Head;
  /** The bytes of all the records that its change log has ever had. */
  readonly logEnd: number;
  /** In order, as a table of today has them. The rows of an index's deltas are only verified. */
  rows(table: TableName): AsyncIterable<TableRows>;
}

export interface Contents {
  readonly storeId: string;
  readonly secret: string | undefined;
  /** About what all its rows take in pages. */
  bytes(): Promise<number>;
  maps(): AsyncIterable<MapContents>;
  receiptRows(): AsyncIterable<TableRows>;
}

const TABLE_WORDS = { expiries: 'index of expiry times', log: 'change log', indexRows: 'indexes' };

/** Of a database that is loaded. */
export async function* mapsOf(
  database: Database,
  report: ReportDamage,
): AsyncIterable<MapContents> {
  const { maps, tuning } = database;
  for (const map of maps.loaded.values()) yield contentsOf(database, map, report);
  // The loading has reported the rows that cannot be read.
  for await (const rows of maps.unloadedRows('', () => {})) {
    for (const [name, record] of rows)
      yield contentsOf(database, new StoredMap(name, record, tuning), report);
  }
}

export function receiptRowsOf({ receipts, pages }: Database): AsyncIterable<TableRows> {
  atOnce(receipts.writeRows());
  return receipts.table.view(pages).scan({});
}

function contentsOf(database: Database, map: StoredMap, report: ReportDamage): MapContents {
  const { name, head, logEnd } = map;
  return { name, head, logEnd, rows: (table) => rowsOf(database, map, table, report) };
}

async function* rowsOf(
  { pages }: Database,
  { name, tables, logStart }: StoredMap,
  table: TableName,
  report: ReportDamage,
): AsyncIterable<TableRows> {
  const ofMap = `of the map ${JSON.stringify(name)}`;
  const onDamage: OnDamage = (subtree) =>
    report(
      table === 'entries'
        ? `${subtree.ref.rows} entries ${ofMap} are unreadable: the keys ${describeSpan(subtree)}`
        : `part of the ${TABLE_WORDS[table]} ${ofMap} is unreadable, which costs no entry`,
    );
  const range = table === 'log' ? { gte: numberKey(logStart) } : {};
  yield* tables[table].view(pages).scan(range, { onDamage });
  for (const delta of tables[table].trees.deltas)
    for await (const _ of new TableView(pages, oneTree(delta), []).scan({}, { onDamage }));
}

/** For a report of what the write-ahead log has lost. */
export function withReplayLoss(report: ReportDamage): ReportDamage {
  return (what) =>
    report(`${what}, so entries that were written there may be missing or have older values`);
}
