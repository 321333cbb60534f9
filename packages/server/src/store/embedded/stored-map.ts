import type { CostMeter } from '../../base/cost.js';
import type { Steps } from '../../base/pacing.js';
import { numberKey, type SortKey, toSortKey } from '../../model/sort-key.js';
import { encodeEntry } from '../entry-record.js';
import { type Head, PAGE_BYTES } from '../store.js';
import {
  type ByTable,
  byTable,
  type LogMark,
  type MapRecord,
  type MapSummary,
  type TableName,
  withCatalog,
} from './map-record.js';
import { Table } from './table.js';
import type { TreeShape } from './tree-writer.js';
import type { Tuning } from './tuning.js';
import type { LoggedCommit } from './wal-message.js';

export function shapeOf(name: TableName, { leafBytes }: Tuning): TreeShape {
  // The change log is only appended to, and read in runs.
  return name === 'log'
    ? { leafBytes: 4 * leafBytes, kind: 'changes', isHot: false }
    : { leafBytes, kind: 'leaves', isHot: true };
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
export class StoredMap implements MapSummary {
  readonly name: string;
  readonly tables: ByTable<Table>;
  head: Head;
  usedAt: number;
  logStart: number;
  oldest: LogMark | undefined;
  logEnd: number;
  /** As its row in the catalog has it. */
  stored: MapSummary;
  /** The number of the last message that wrote it: see `Database.messageCount`. */
  lastMessage = 0;
  /** It is empty and its log has passed, so the next checkpoint deletes its row. */
  isPast = false;
  /** A checkpoint has deleted its row, and yet it is still in use. */
  lacksRow = false;

  constructor(name: string, record: MapRecord, tuning: Tuning) {
    this.name = name;
    this.tables = byTable((table) => new Table(shapeOf(table, tuning), record.trees[table]));
    this.head = record.head;
    this.usedAt = record.usedAt;
    this.logStart = record.logStart;
    this.oldest = record.oldest;
    this.logEnd = record.logEnd;
    this.stored = this.summary;
  }

  get summary(): MapSummary {
    const { head, usedAt, logStart, oldest, logEnd } = this;
    return { head, usedAt, logStart, oldest, logEnd };
  }

  /** Whether a checkpoint has anything to do for it. */
  get isDirty(): boolean {
    const { head, logStart, usedAt } = this.stored;
    const hasChanged = this.head !== head || this.logStart !== logStart || this.usedAt !== usedAt;
    return hasChanged || this.isPast || this.lacksRow;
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
    // After a crash, the checkpoint may have trimmed records that the write-ahead log brings again.
    if (record === undefined || revision < this.logStart) return;
    if (record.length <= PAGE_BYTES) return sinks.log.put(numberKey(revision, this.logEnd), record);
    for (const [key, part] of logRows(revision, this.logEnd, record)) {
      sinks.log.put(key, part);
      yield;
    }
  }

  advance({ commit, record }: LoggedCommit): void {
    const { head, time, indexChanges } = commit;
    const { catalog } = this.head;
    if (indexChanges?.catalog !== undefined) this.head = withCatalog(head, indexChanges.catalog);
    else this.head = head.catalog === catalog ? head : { ...head, catalog };
    this.usedAt = time;
    this.isPast = false;
    if (record !== undefined) {
      if (head.revision === this.logStart) this.oldest = { time, offset: this.logEnd };
      this.logEnd += record.length;
    } else if (head.revision >= this.logStart) {
      this.logStart = head.revision + 1;
      this.oldest = undefined;
    }
  }
}
