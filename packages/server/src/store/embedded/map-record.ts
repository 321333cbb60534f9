// A map's row in the catalog. docs/storage.md has the layout.
import { ByteReader, ByteWriter, NUMBER_BYTES } from '../bytes.js';
import { HEAD_BYTES, readHead, writeHead } from '../commit-record.js';
import { EMPTY_HEAD, type Head } from '../store.js';
import { PAGE_REF_BYTES, type PageRef, readPageRef, writePageRef } from './page.js';
import { NO_TREES, type Trees } from './tree-reader.js';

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

/** When a change record was written, and the log's bytes before it. */
export interface LogMark {
  readonly time: number;
  readonly offset: number;
}

export interface MapSummary {
  readonly head: Head;
  /** The time of its last commit or, if it is empty, about the last at which it had a follower. */
  readonly usedAt: number;
  /** The first revision that its change log keeps. */
  readonly logStart: number;
  /** Of the record at `logStart`. Undefined if the log is empty. */
  readonly oldest: LogMark | undefined;
  /** The bytes of all the records that its change log has ever had. */
  readonly logEnd: number;
}

export interface MapRecord extends MapSummary {
  readonly trees: ByTable<Trees>;
}

export const NEW_MAP: MapRecord = {
  head: EMPTY_HEAD,
  usedAt: 0,
  logStart: 1,
  oldest: undefined,
  logEnd: 0,
  trees: byTable(() => NO_TREES),
};

export function logBytesOf({ oldest, logEnd }: MapSummary): number {
  return oldest === undefined ? 0 : Math.max(0, logEnd - oldest.offset);
}

export function encodeMapRecord(summary: MapSummary, trees: ByTable<Trees>): Uint8Array {
  const { head, oldest } = summary;
  const refCount = 2 * TABLE_NAMES.length + trees.indexRows.deltas.length;
  const capacity = HEAD_BYTES + 5 * NUMBER_BYTES + refCount * PAGE_REF_BYTES;
  const writer = writeHead(new ByteWriter(capacity + (head.catalog?.length ?? 0)), head);
  writer.float(summary.usedAt).uint(summary.logStart).uint(summary.logEnd);
  if (oldest === undefined) writer.uint(0);
  else writer.uint(oldest.offset + 1).float(oldest.time);
  for (const name of TABLE_NAMES) writePageRef(writer, trees[name].root);
  for (const delta of [...trees.indexRows.deltas, undefined]) writePageRef(writer, delta);
  return (head.catalog ? writer.raw(head.catalog) : writer).finish();
}

export function decodeMapRecord(row: Uint8Array): MapRecord {
  const reader = new ByteReader(row);
  const [head, usedAt] = [readHead(reader), reader.float()];
  const [logStart, logEnd, offset] = [reader.uint(), reader.uint(), reader.uint() - 1];
  const oldest = offset < 0 ? undefined : { offset, time: reader.float() };
  const deltas: PageRef[] = [];
  const trees = byTable((name) => {
    return { root: readPageRef(reader), deltas: name === 'indexRows' ? deltas : NO_TREES.deltas };
  });
  for (let delta = readPageRef(reader); delta; delta = readPageRef(reader)) deltas.push(delta);
  return { head: withCatalog(head, reader.rest()), usedAt, logStart, oldest, logEnd, trees };
}

/** Copied, or it would keep a page or a log file in memory. */
export function withCatalog(head: Head, catalog: Uint8Array): Head {
  const { revision, stamp, size, nextExpiry } = head;
  const copy = catalog.length === 0 ? undefined : new Uint8Array(catalog);
  return { revision, stamp, size, nextExpiry, catalog: copy };
}
