// The order of a scan: the keys of a table's memtables, merged with the leaves of its tree.
import type { KeyRange, SortKey } from '../../model/sort-key.js';
import { nextPageRows } from '../pages.js';
import { PAGE_BYTES } from '../store.js';
import type { Memtable } from './memtable.js';
import type { Page } from './page.js';

/** A key's value in the memtables: null if deleted, undefined if written only after the snapshot. */
type Written = (key: SortKey) => Uint8Array | null | undefined;

export interface TableRows {
  readonly keys: SortKey[];
  readonly values: Uint8Array[];
}

/** Walks the keys of some memtables in order, each key once. They must have been sorted. */
export class KeyCursor {
  /** Undefined at the end. */
  key: SortKey | undefined;
  readonly #range: KeyRange;
  /** For each memtable, its next keys, the nearest last. */
  readonly #sources: { readonly memtable: Memtable; ahead: SortKey[] }[];

  constructor(memtables: readonly Memtable[], range: KeyRange) {
    this.#range = range;
    this.#sources = memtables.map((memtable) => {
      return { memtable, ahead: memtable.keys.first(range).reverse() };
    });
    this.advance();
  }

  advance(): void {
    const { gte, lt, reverse } = this.#range;
    const passed = this.key;
    let nearest: SortKey | undefined;
    for (const source of this.#sources) {
      if (passed !== undefined && source.ahead.at(-1) === passed) {
        source.ahead.pop();
        if (source.ahead.length === 0) {
          const rest = reverse ? { gte, lt: passed, reverse } : { gte: `${passed}\0`, lt };
          source.ahead = source.memtable.keys.first(rest).reverse();
        }
      }
      const key = source.ahead.at(-1);
      if (key === undefined) continue;
      if (nearest === undefined || (reverse ? key > nearest : key < nearest)) nearest = key;
    }
    this.key = nearest;
  }
}

/** Merges a scan's leaves with the keys of the memtables, which win. */
export class Merge {
  readonly #written: Written;
  readonly #cursor: KeyCursor;
  readonly #range: KeyRange;
  #rows: TableRows = { keys: [], values: [] };
  #bytes = 0;
  #maxRows: number;
  #leaf: Page | undefined;
  #row = 0;
  #rowsLeft = 0;

  constructor(written: Written, cursor: KeyCursor, range: KeyRange, firstRows: number) {
    this.#maxRows = firstRows;
    this.#written = written;
    this.#cursor = cursor;
    this.#range = range;
  }

  get isEmpty(): boolean {
    return this.#rows.keys.length === 0;
  }

  get isFull(): boolean {
    return this.#rows.keys.length >= this.#maxRows || this.#bytes >= PAGE_BYTES;
  }

  /** Undefined stands for the end of the tree, after which only the memtables' keys are left. */
  begin(leaf: Page | undefined): void {
    if (leaf === this.#leaf) return;
    const { gte, lt, reverse } = this.#range;
    const from = gte === undefined ? 0 : (leaf?.lowerBound(gte) ?? 0);
    const to = (lt === undefined ? leaf?.rowCount : leaf?.lowerBound(lt)) ?? 0;
    this.#leaf = leaf;
    this.#row = reverse ? to - 1 : from;
    this.#rowsLeft = Math.max(0, to - from);
  }

  /** Returns whether it got to the end of the leaf. It stops when it is full, or has done a step. */
  fill(): boolean {
    const leaf = this.#leaf;
    const cursor = this.#cursor;
    const step = this.#range.reverse ? -1 : 1;
    for (let work = 0; work < 1024 && !this.isFull; work++) {
      const { key } = cursor;
      if (leaf === undefined ? key === undefined : this.#rowsLeft === 0) return true;
      const order = key === undefined ? -1 : leaf ? step * leaf.compare(this.#row, key) : 1;
      let written: Uint8Array | null | undefined;
      if (order >= 0) {
        written = this.#written(key as SortKey);
        if (written) this.#add(key as SortKey, written);
        cursor.advance();
      }
      if (order > 0 || leaf === undefined) continue;
      if (written === undefined) this.#add(leaf.key(this.#row), leaf.value(this.#row));
      this.#row += step;
      this.#rowsLeft--;
    }
    return false;
  }

  take(): TableRows {
    const rows = this.#rows;
    this.#rows = { keys: [], values: [] };
    this.#bytes = 0;
    this.#maxRows = nextPageRows(this.#maxRows);
    return rows;
  }

  #add(key: SortKey, value: Uint8Array): void {
    this.#rows.keys.push(key);
    this.#rows.values.push(value);
    this.#bytes += key.length + value.length;
  }
}
