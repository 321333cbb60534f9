import { NO_INTERVALS } from '../../model/intervals.js';
import type { SortKey } from '../../model/sort-key.js';
import { Memtable } from './memtable.js';
import type { Pages } from './pages.js';
import { TableView } from './table-view.js';
import { peekRow, type Trees } from './tree-reader.js';
import type { TreeShape } from './tree-writer.js';

/** Sorted rows: trees as of the last checkpoint, under memtables with the writes since. */
export class Table {
  readonly shape: TreeShape;
  trees: Trees;
  /** Newest first. Replaced, never changed, so that views can share it. */
  #memtables: readonly Memtable[] = [];
  /** The newest memtable, unless a checkpoint has taken it. */
  #open: Memtable | undefined;
  gaps = NO_INTERVALS;
  /** Rises with each row that is added, so that a view can tell whether its gaps are still gaps. */
  additions = 0;

  constructor(shape: TreeShape, trees: Trees) {
    this.shape = shape;
    this.trees = trees;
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
    return peekRow(pages, this.trees.root, key);
  }

  /** The table as it is now, whatever is written later. */
  view(pages: Pages): TableView {
    return new TableView(pages, this.trees, this.#memtables, this);
  }

  /** For a checkpoint: a view whose memtables take no more writes. */
  freeze(pages: Pages): TableView {
    this.#open = undefined;
    return this.view(pages);
  }

  /** Drops the memtables of `frozen`, once the trees hold all of them. */
  release(frozen: TableView): void {
    // A delta tree still has deleted rows to step over.
    if (this.trees.deltas.length === 0) this.gaps = NO_INTERVALS;
    for (const memtable of frozen.memtables) memtable.isMerged = true;
    this.#memtables = this.#memtables.filter((each) => !frozen.memtables.includes(each));
  }
}
