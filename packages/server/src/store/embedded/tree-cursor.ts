import type { KeyRange, SortKey } from '../../model/sort-key.js';
import type { Page, PageRef } from './page.js';

/** Walks the keys of a tree without waiting: it stops at the first page that is not at hand. */
export class TreeCursor {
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
