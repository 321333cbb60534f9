import { Pacer, paced } from '../../base/pacing.js';
import type { Entry } from '../../model/entry.js';
import type { Range } from '../../model/key-range.js';
import {
  fromSortKey,
  NUMBER_KEY_LENGTH,
  numberIn,
  numberKey,
  toSortKey,
} from '../../model/sort-key.js';
import type { Span, SpanPage, SpanRead } from '../../model/spans.js';
import { decodeCommits, timeOfCommit } from '../commit-record.js';
import { addRow, decodeEntry, emptyRows, hasExpiry } from '../entry-record.js';
import { snapshotClosed, unavailable } from '../failures.js';
import type { LogExpander, LogSource, RecordPage } from '../log-expander.js';
import { DUE_BYTES } from '../pages.js';
import type { MovingSource } from '../rewind.js';
import { type Commit, type Head, PAGE_BYTES, type Position, type Rows } from '../store.js';
import type { Database } from './database.js';
import { type ByTable, byTable, type LogMark, TABLE_NAMES, type TableName } from './map-record.js';
import type { Memtable } from './memtable.js';
import type { TableRows } from './merge.js';
import type { Generation, LongRead } from './readers.js';
import type { StoredMap } from './stored-map.js';
import type { TableView } from './table-view.js';

export interface ReadGuard {
  /** Throws if the store is closed. */
  checkOpen(): void;
  /** Turns what a read of a map's table threw into the store's error. */
  explain(error: unknown, map: string, table: TableName): Error;
}

export function tableOf({ of }: Span): TableName {
  return of === 'keys' ? 'entries' : of;
}

/** Turns rows of a map's `entries` table into its entries, in place. */
export function toEntryRows({ keys, values }: TableRows): Rows {
  const expiries = new Array<number>(keys.length).fill(0);
  for (let index = 0; index < keys.length; index++) {
    keys[index] = fromSortKey(keys[index] as string);
    const record = values[index] as Uint8Array;
    if (hasExpiry(record))
      ({ value: values[index], expiresAt: expiries[index] } = decodeEntry(record));
  }
  return { keys, values, expiries };
}

/** Reads one map as it is when this is made, until `close`. */
export class MapView implements MovingSource, LogSource, LongRead {
  readonly head: Head;
  readonly #name: string;
  readonly #tables: ByTable<TableView>;
  readonly #logStart: number;
  readonly #guard: ReadGuard;
  readonly #expander: LogExpander;
  readonly #generation: Generation;

  constructor({ pages, readers, expander }: Database, map: StoredMap, guard: ReadGuard) {
    this.head = map.head;
    this.#generation = readers.current;
    this.#generation.snapshots.add(this);
    this.#name = map.name;
    this.#tables = byTable((name) => map.tables[name].view(pages));
    this.#logStart = map.logStart;
    this.#guard = guard;
    this.#expander = expander;
  }

  get memtables(): Memtable[] {
    return TABLE_NAMES.flatMap((name) => this.#tables[name].memtables);
  }

  readonly close = (): void => void this.#generation.snapshots.delete(this);

  async get(
    keys: readonly string[],
    maxBytes: number,
  ): Promise<{ at: Position; entries: (Entry | undefined)[] }> {
    this.#guard.checkOpen();
    try {
      const rows = await this.#tables.entries.get(keys.map(toSortKey), maxBytes);
      this.#checkKept();
      return { at: this.head, entries: rows.map((row) => (row ? decodeEntry(row) : undefined)) };
    } catch (error) {
      throw this.#explain(error, 'entries');
    }
  }

  async *scan(
    { gte, lt, reverse }: Range,
    firstRows?: number,
  ): AsyncIterable<{ at: Position; rows: Rows }> {
    const range = { gte: gte && toSortKey(gte), lt: lt && toSortKey(lt), reverse };
    for await (const rows of this.#scan('entries', range, firstRows)) {
      yield { at: this.head, rows: toEntryRows(rows) };
    }
  }

  async readIndex(reads: readonly SpanRead[]): Promise<{ at: Position; pages: SpanPage[] }> {
    return { at: this.head, pages: await this.readSpans(reads) };
  }

  async readSpans(reads: readonly SpanRead[]): Promise<SpanPage[]> {
    this.#guard.checkOpen();
    const pacer = new Pacer();
    const pages: SpanPage[] = [];
    for (const read of reads) {
      const table = tableOf(read.span);
      try {
        pages.push(await this.#tables[table].readSpan(read, pacer));
        this.#checkKept();
      } catch (error) {
        throw this.#explain(error, table);
      }
    }
    return pages;
  }

  async readLog(revision: number): Promise<readonly Commit[]> {
    return (await this.#expander.read(this.#name, this, revision, PAGE_BYTES)).commits;
  }

  async readRecords(revision: number, maxBytes: number): Promise<RecordPage> {
    const { head } = this;
    if (revision < this.#logStart || revision > head.revision) return { head, commits: [] };
    const records: Uint8Array[][] = [];
    let bytes = 0;
    reading: for await (const { keys, values } of this.#scan('log', { gte: numberKey(revision) })) {
      for (const [index, key] of keys.entries()) {
        const nth = numberIn(key, 0) - revision;
        if (nth >= records.length && bytes >= maxBytes && nth > 0) break reading;
        const part = values[index] as Uint8Array;
        if (nth >= records.length) records.push([]);
        records.at(-1)?.push(part);
        bytes += part.length;
      }
    }
    const whole = records.map((parts) => (parts.length > 1 ? Buffer.concat(parts) : parts[0]));
    return { head, commits: await paced(decodeCommits(whole as Uint8Array[])) };
  }

  /** When the record of a kept revision was written, and the log's bytes before it. */
  async logMark(revision: number): Promise<LogMark> {
    const range = { gte: numberKey(revision), lt: numberKey(revision + 1) };
    for await (const { keys, values } of this.#scan('log', range)) {
      return {
        time: timeOfCommit(values[0] as Uint8Array),
        offset: numberIn(keys[0] as string, 1),
      };
    }
    throw new RangeError(`The change log has no revision ${revision}.`);
  }

  async due(until: number, limit: number): Promise<{ rows: Rows; next: number }> {
    const rows = emptyRows();
    let bytes = 0;
    // Starting at the head's bound skips the deleted keys of all that expired earlier.
    for await (const page of this.#scan('expiries', { gte: numberKey(this.head.nextExpiry) })) {
      for (const stored of page.keys) {
        const expiresAt = numberIn(stored, 0);
        if (expiresAt > until || rows.keys.length >= limit || bytes >= DUE_BYTES) {
          return { rows, next: expiresAt };
        }
        const key = fromSortKey(stored.slice(NUMBER_KEY_LENGTH));
        const [entry] = (await this.get([key], 1)).entries;
        if (entry) addRow(rows, key, entry);
        bytes += entry?.value.length ?? 0;
      }
    }
    return { rows, next: 0 };
  }

  async *#scan(table: TableName, range: Range, firstRows?: number): AsyncGenerator<TableRows> {
    // The last checkpoint trims the change logs while the store closes.
    if (table !== 'log') this.#guard.checkOpen();
    try {
      for await (const rows of this.#tables[table].scan(range, { firstRows })) {
        this.#checkKept();
        yield rows;
      }
      this.#checkKept();
    } catch (error) {
      throw this.#explain(error, table);
    }
  }

  /** After each read: a revoked view's memtables may have been emptied under it. */
  #checkKept(): void {
    if (this.#generation.revokedFor !== undefined) throw revoked(this.#generation.revokedFor);
  }

  /** The files of a view that is closed or revoked may be gone, which is no damage. */
  #explain(error: unknown, table: TableName): Error {
    const { revokedFor, snapshots } = this.#generation;
    if (revokedFor !== undefined) return revoked(revokedFor);
    return snapshots.has(this) ? this.#guard.explain(error, this.#name, table) : snapshotClosed();
  }
}

function revoked(shortage: 'room' | 'memory'): Error {
  const cause = shortage === 'room' ? 'it is nearly full' : 'very many reads are paused';
  return unavailable(
    `${cause}, and it needed the ${shortage} that this read kept for older versions of entries. Read again`,
  );
}
