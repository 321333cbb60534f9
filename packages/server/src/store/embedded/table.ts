import { NO_INTERVALS } from '../../model/intervals.js';
import type { SortKey } from '../../model/sort-key.js';
import { Memtable } from './memtable.js';
import type { PageRef } from './page.js';
import type { Pages } from './pages.js';
import { TableView } from './table-view.js';
import { peekRow } from './tree-reader.js';
import type { TreeShape } from './tree-writer.js';

/** Sorted rows: a tree as of the last checkpoint, under memtables with the writes since. */
export class Table {
  readonly shape: TreeShape;
  root: PageRef | undefined;
  /** Newest first. Replaced, never changed, so that views can share it. */
  #memtables: readonly Memtable[] = [];
  /** The newest memtable, unless a checkpoint has taken it. */
  #open: Memtable | undefined;
  gaps = NO_INTERVALS;
  /** Rises with each row that is added, so that a view can tell whether its gaps are still gaps. */
  additions = 0;

  constructor(shape: TreeShape, root?: PageRef) {
    this.shape = shape;
    this.root = root;
  }

  /** Null deletes the key. */
  put(key: SortKey, value: Uint8Array | null): void {
    (this.#open ?? this.#push(new Memtable())).put(key, value);
    if (value === null) return;
    this.additions++;
    this.gaps = this.gaps.without(key);
  }

  /** Shows all the writes of a memtable at once. Later writes go into it too. */
  add(memtable: Memtable): void {
    if (memtable.versionCount === 0) return;
    this.#push(memtable);
    this.additions++;
    this.gaps = NO_INTERVALS;
  }

  #push(memtable: Memtable): Memtable {
    this.#memtables = [memtable, ...this.#memtables];
    this.#open = memtable;
    return memtable;
  }

  /** Null for a missing key; undefined if a page would have to be waited for. */
  peek(pages: Pages, key: SortKey): Uint8Array | null | undefined {
    for (const memtable of this.#memtables) {
      const value = memtable.get(key, memtable.versionCount);
      if (value !== undefined) return value;
    }
    return peekRow(pages, this.root, key);
  }

  /** The table as it is now, whatever is written later. */
  view(pages: Pages): TableView {
    return new TableView(pages, this.root, this.#memtables, this);
  }

  /** For a checkpoint: a view whose memtables take no more writes. */
  freeze(pages: Pages): TableView {
    this.#open = undefined;
    return this.view(pages);
  }

  /** Puts a tree that holds all of `frozen` in its place. */
  replace(frozen: TableView, root: PageRef | undefined): void {
    this.root = root;
    this.gaps = NO_INTERVALS;
    this.#memtables = this.#memtables.filter((each) => !frozen.memtables.includes(each));
  }
}
