import type { KeyRange, SortKey } from '../../model/sort-key.js';
import type { Page, PageRef } from './page.js';
import type { Trees } from './tree-reader.js';

/** A delta tree's value for a row that is deleted. That of a row that is there is empty. */
export const TOMBSTONE = Uint8Array.of(0);

/** Walks the keys of a tree without waiting: it stops at the first page that is not at hand. */
class TreeCursor {
  /** Undefined at the end of the range, or if a page is `missing`. */
  key: SortKey | undefined;
  missing: PageRef | undefined;
  readonly #root: PageRef | undefined;
  readonly #range: KeyRange;
  readonly #peek: (ref: PageRef) => Page | undefined;
  #leaf: Page | undefined;
  #row = 0;
  /** The nearest branch above the leaf that has more beyond it, and the row whose key is that edge. */
  #edge: Page | undefined;
  #edgeRow = 0;

  constructor(
    root: PageRef | undefined,
    range: KeyRange,
    peek: (ref: PageRef) => Page | undefined,
  ) {
    this.#root = root;
    this.#range = range;
    this.#peek = peek;
    this.#seek(range.reverse ? range.lt : (range.gte ?? ''));
    this.#settle();
  }

  /** Of the row at `key`. */
  get hasValue(): boolean {
    const leaf = this.#leaf as Page;
    return leaf.valueStart(this.#row) < leaf.keyStart(this.#row + 1);
  }

  advance(): void {
    this.#row += this.#range.reverse ? -1 : 1;
    this.#settle();
  }

  #settle(): void {
    const { gte = '', lt, reverse } = this.#range;
    const isPast = (key: SortKey): boolean => (reverse ? key < gte : lt !== undefined && key >= lt);
    this.key = undefined;
    while (this.#leaf !== undefined) {
      if (this.#row >= 0 && this.#row < this.#leaf.rowCount) {
        const key = this.#leaf.key(this.#row);
        if (!isPast(key)) this.key = key;
        return;
      }
      const edge = this.#edge?.key(this.#edgeRow);
      if (edge === undefined || isPast(edge)) return;
      this.#seek(edge);
    }
  }

  /** To the first row from `bound` on or, in reverse, to the last one before it. */
  #seek(bound: SortKey | undefined): void {
    const { reverse } = this.#range;
    const before = (page: Page): number =>
      bound === undefined ? page.rowCount : page.lowerBound(bound);
    this.#leaf = this.#edge = undefined;
    for (let ref = this.#root; ref !== undefined; ) {
      const page = this.#peek(ref);
      if (page === undefined) {
        this.missing = ref;
        return;
      }
      if (ref.height === 0) {
        this.#leaf = page;
        this.#row = before(page) - Number(reverse === true);
        return;
      }
      const row = reverse ? Math.max(0, before(page) - 1) : page.rowOver(bound as SortKey);
      if (reverse ? row > 0 : row + 1 < page.rowCount) {
        this.#edge = page;
        this.#edgeRow = reverse ? row : row + 1;
      }
      ref = page.child(row);
    }
  }
}

/** The same for a tree under its delta trees, of which the newest wins. It also stops at deleted rows. */
export class LayeredCursor {
  key: SortKey | undefined;
  missing: PageRef | undefined;
  isDeleted = false;
  readonly #base: TreeCursor;
  /** The base first, and the newest last. */
  readonly #cursors: TreeCursor[];
  readonly #isReverse: boolean;

  constructor({ root, deltas }: Trees, range: KeyRange, peek: (ref: PageRef) => Page | undefined) {
    this.#base = new TreeCursor(root, range, peek);
    this.#cursors = [this.#base];
    for (const delta of deltas) this.#cursors.push(new TreeCursor(delta, range, peek));
    this.#isReverse = range.reverse === true;
    this.#settle();
  }

  advance(): void {
    for (const cursor of this.#cursors) if (cursor.key === this.key) cursor.advance();
    this.#settle();
  }

  #settle(): void {
    let nearest = this.#base;
    for (const cursor of this.#cursors) {
      const { key } = cursor;
      const best = nearest.key;
      this.missing ??= cursor.missing;
      if (key === undefined || cursor === nearest) continue;
      if (best === undefined || (this.#isReverse ? key >= best : key <= best)) nearest = cursor;
    }
    this.key = this.missing === undefined ? nearest.key : undefined;
    this.isDeleted = nearest !== this.#base && nearest.hasValue;
  }
}
