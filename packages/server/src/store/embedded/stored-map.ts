import type { CostMeter } from '../../base/cost.js';
import type { Steps } from '../../base/pacing.js';
import { numberKey, type SortKey, toSortKey } from '../../model/sort-key.js';
import { ByteReader, ByteWriter, NUMBER_BYTES } from '../bytes.js';
import { HEAD_BYTES, readHead, writeHead } from '../commit-record.js';
import { encodeEntry } from '../entry-record.js';
import { EMPTY_HEAD, type Head, PAGE_BYTES } from '../store.js';
import { PAGE_REF_BYTES, type PageRef, readPageRef, writePageRef } from './page.js';
import { Table } from './table.js';
import type { TreeShape } from './tree-writer.js';
import type { Tuning } from './tuning.js';
import type { LoggedCommit } from './wal-message.js';

export const TABLE_NAMES = ['entries', 'expiries', 'log', 'indexRows'] as const;
export type TableName = (typeof TABLE_NAMES)[number];
export type ByTable<Item> = Record<TableName, Item>;

export function byTable<Item>(make: (name: TableName) => Item): ByTable<Item> {
  return {
    entries: make('entries'),
    expiries: make('expiries'),
    log: make('log'),
    indexRows: make('indexRows'),
  };
}

export function shapeOf(name: TableName, { leafBytes }: Tuning): TreeShape {
  // The change log is only appended to, and read in runs.
  const isLog = name === 'log';
  return { leafBytes: isLog ? 16 * leafBytes : leafBytes, isVital: false, isHot: !isLog };
}

/** A map's row in the catalog. */
export interface MapRecord {
  readonly head: Head;
  /** The first revision that its change log keeps. */
  readonly logStart: number;
  /** The bytes of all the records that its change log has ever had. */
  readonly logEnd: number;
  readonly roots: ByTable<PageRef | undefined>;
}

export const NEW_MAP: MapRecord = {
  head: EMPTY_HEAD,
  logStart: 1,
  logEnd: 0,
  roots: byTable(() => undefined),
};

export function encodeMapRecord({ head, logStart, logEnd, roots }: MapRecord): Uint8Array {
  const { catalog = NO_VALUE } = head;
  const capacity = HEAD_BYTES + 2 * NUMBER_BYTES + TABLE_NAMES.length * PAGE_REF_BYTES;
  const writer = writeHead(new ByteWriter(capacity + catalog.length), head);
  writer.uint(logStart).uint(logEnd);
  for (const name of TABLE_NAMES) writePageRef(writer, roots[name]);
  return writer.raw(catalog).finish();
}

export function decodeMapRecord(row: Uint8Array): MapRecord {
  const reader = new ByteReader(row);
  const [head, logStart, logEnd] = [readHead(reader), reader.uint(), reader.uint()];
  const roots = byTable(() => readPageRef(reader));
  return { head: withCatalog(head, reader.rest()), logStart, logEnd, roots };
}

/** Copied, or it would keep a page or a log file in memory. */
function withCatalog(head: Head, catalog: Uint8Array): Head {
  return { ...head, catalog: catalog.length === 0 ? undefined : new Uint8Array(catalog) };
}

export const NO_VALUE = new Uint8Array(0);

export function expiryKey(expiresAt: number, key: SortKey): SortKey {
  return numberKey(expiresAt) + key;
}

/** A large record takes several rows, so that no step has to copy or check all of it. */
export function* logRows(
  revision: number,
  offset: number,
  record: Uint8Array,
): Generator<[SortKey, Uint8Array]> {
  for (let start = 0; start < record.length; start += PAGE_BYTES) {
    yield [numberKey(revision, offset + start), record.subarray(start, start + PAGE_BYTES)];
  }
}

interface RowSink {
  put(key: SortKey, value: Uint8Array | null): void;
}

/** What the embedded store holds of one map. */
export class StoredMap {
  readonly name: string;
  readonly tables: ByTable<Table>;
  head: Head;
  logStart: number;
  logEnd: number;
  /** The `logStart` of the last checkpoint. The rows from there on are still stored. */
  storedLogStart: number;
  /** Of the record at `logStart`, once trimming has read it. */
  oldestRecord: { readonly time: number; readonly offset: number } | undefined;

  constructor(name: string, record: MapRecord, tuning: Tuning) {
    this.name = name;
    this.tables = byTable((table) => new Table(shapeOf(table, tuning), record.roots[table]));
    this.head = record.head;
    this.logStart = this.storedLogStart = record.logStart;
    this.logEnd = record.logEnd;
  }

  /** Writes the rows of the map's next commit. `advance` must follow. */
  *writeRows({ commit, record }: LoggedCommit, sinks: ByTable<RowSink>, meter: CostMeter): Steps {
    for (const { key, before, after } of commit.writes) {
      const sortKey = toSortKey(key);
      sinks.entries.put(sortKey, after === undefined ? null : encodeEntry(after));
      const from = before?.expiresAt ?? 0;
      const to = after?.expiresAt ?? 0;
      if (from !== to && from > 0) sinks.expiries.put(expiryKey(from, sortKey), null);
      if (from !== to && to > 0) sinks.expiries.put(expiryKey(to, sortKey), NO_VALUE);
      if (meter.add(after?.value.length)) yield;
    }
    const { added, removed } = commit.indexChanges ?? {};
    for (const rows of added && removed ? [added, removed] : []) {
      for (const row of rows) {
        sinks.indexRows.put(row, rows === added ? NO_VALUE : null);
        if (meter.add()) yield;
      }
    }
    const { revision } = commit.head;
    if (record === undefined) return;
    if (record.length <= PAGE_BYTES) return sinks.log.put(numberKey(revision, this.logEnd), record);
    for (const [key, part] of logRows(revision, this.logEnd, record)) {
      sinks.log.put(key, part);
      yield;
    }
  }

  advance({ commit, record }: LoggedCommit): void {
    const { head, indexChanges } = commit;
    const { catalog } = this.head;
    if (indexChanges?.catalog !== undefined) this.head = withCatalog(head, indexChanges.catalog);
    else this.head = head.catalog === catalog ? head : { ...head, catalog };
    if (record === undefined) this.logStart = head.revision + 1;
    else this.logEnd += record.length;
  }
}
