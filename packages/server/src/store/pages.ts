import type { Entry } from '../model/entry.js';
import { addRow, emptyRows } from './entry-record.js';
import { PAGE_BYTES, type Rows } from './store.js';

/** A read of due entries stops at this size. Its `next` then tells that more are due. */
export const DUE_BYTES = 16 * PAGE_BYTES;

export const FIRST_PAGE_ROWS = 32;

export function nextPageRows(rows: number): number {
  return Math.min(rows * 4, 8192);
}

/** Collects rows into pages of about `PAGE_BYTES`. */
export class RowPacker {
  #pages: Rows[] = [];
  #rows = emptyRows();
  #bytes = PAGE_BYTES;

  add(key: string, entry: Entry): void {
    if (this.#bytes >= PAGE_BYTES) {
      this.#rows = emptyRows();
      this.#pages.push(this.#rows);
      this.#bytes = 0;
    }
    addRow(this.#rows, key, entry);
    this.#bytes += key.length + entry.value.length;
  }

  take(): Rows[] {
    const pages = this.#pages;
    this.#pages = [];
    this.#bytes = PAGE_BYTES;
    return pages;
  }
}

/** Starts a read whose result may never be wanted. Whoever awaits it still sees its failure. */
export function readAhead<T>(read: Promise<T>): Promise<T> {
  read.catch(() => {});
  return read;
}
