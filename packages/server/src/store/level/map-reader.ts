import { decodeCommit } from '../commit-record.js';
import { addRow, decodeEntry, emptyRows } from '../entry-record.js';
import { unavailable } from '../failures.js';
import { DUE_BYTES, FIRST_PAGE_ROWS, nextPageRows, Pager, readAhead } from '../pages.js';
import type { MapSource } from '../rewind.js';
import {
  type Commit,
  type Entry,
  type Head,
  PAGE_BYTES,
  type Position,
  type Range,
  type Rows,
} from '../store.js';
import type { MapState } from './catalog.js';
import { expiryKey, logKeyStart, parseExpiryKey } from './layout.js';
import type { View } from './level.js';

/** Reads one map as it is when this is made, until `close`. */
export class MapReader implements MapSource {
  readonly head: Head;
  readonly #view: View;
  readonly #map: MapState;
  readonly #firstKept: number;
  #scans: Set<{ close(): Promise<void> }> | undefined;

  constructor(view: View, map: MapState) {
    this.head = map.head;
    this.#view = view.retain();
    this.#map = map;
    this.#firstKept = map.oldest.revision;
  }

  async get(keys: readonly string[]): Promise<{ at: Position; entries: (Entry | undefined)[] }> {
    const { prefix } = this.#map.entries;
    try {
      const records = await this.#view.get(keys.map((key) => prefix + key));
      return { at: this.head, entries: records.map((record) => record && decodeEntry(record)) };
    } catch (error) {
      throw unavailable(error);
    }
  }

  async *scan({ gte = '', lt, reverse }: Range): AsyncIterable<{ at: Position; rows: Rows }> {
    const { prefix, end } = this.#map.entries;
    const range = { gte: prefix + gte, lt: lt === undefined ? end : prefix + lt };
    const pager = new Pager();
    for await (const records of this.#records({ ...range, reverse: reverse === true })) {
      for (const record of records)
        pager.add(record[0].slice(prefix.length), decodeEntry(record[1]));
      for (const rows of pager.take()) yield { at: this.head, rows };
    }
  }

  async readLog(revision: number, maxBytes = PAGE_BYTES): Promise<Commit[]> {
    const commits: Commit[] = [];
    if (revision < this.#firstKept || revision > this.head.revision) return commits;
    const { log } = this.#map;
    const gte = logKeyStart(log, revision);
    const limit = this.head.revision - revision + 1;
    let bytes = 0;
    for await (const records of this.#records({ gte, lt: log.end, limit }, maxBytes)) {
      for (const [key, record] of records) {
        if (commits.length === 0 && !key.startsWith(gte)) return commits;
        commits.push(decodeCommit(record));
        bytes += record.length;
        if (bytes >= maxBytes) return commits;
      }
    }
    return commits;
  }

  async due(until: number, limit: number): Promise<{ rows: Rows; next: number }> {
    const { expiries } = this.#map;
    // Starting at the head's bound skips the deleted keys of all that expired earlier.
    const range = { gte: expiryKey(expiries, this.head.nextExpiry, ''), lt: expiries.end };
    const rows = emptyRows();
    let bytes = 0;
    for await (const records of this.#records(range)) {
      for (const [stored] of records) {
        const [expiresAt, key] = parseExpiryKey(expiries, stored);
        if (expiresAt > until || rows.keys.length >= limit || bytes >= DUE_BYTES) {
          return { rows, next: expiresAt };
        }
        const [entry] = (await this.get([key])).entries;
        if (entry) addRow(rows, key, entry);
        bytes += entry?.value.length ?? 0;
      }
    }
    return { rows, next: 0 };
  }

  close(): void {
    for (const iterator of this.#scans ?? []) void iterator.close();
    this.#view.release();
  }

  async *#records(
    range: { gte: string; lt: string; reverse?: boolean; limit?: number },
    highWaterMarkBytes = PAGE_BYTES,
  ): AsyncIterable<[string, Uint8Array][]> {
    try {
      const options = { ...range, ...this.#view.options, highWaterMarkBytes };
      const iterator = this.#view.level.iterator(options);
      this.#scans ??= new Set();
      this.#scans.add(iterator);
      try {
        let count = FIRST_PAGE_ROWS;
        let records = await iterator.nextv(count);
        // Many reads stop at their first page, so reading ahead begins with the second.
        for (let first = true; records.length > 0; first = false) {
          count = nextPageRows(count);
          const ahead = first ? undefined : readAhead(iterator.nextv(count));
          yield records;
          records = await (ahead ?? iterator.nextv(count));
        }
      } finally {
        this.#scans.delete(iterator);
        void iterator.close();
      }
    } catch (error) {
      throw unavailable(error);
    }
  }
}
