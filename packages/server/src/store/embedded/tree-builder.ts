import type { SortKey } from '../../model/sort-key.js';
import { encodePageRef, Page, type PageRef, ROW_OFFSET_BYTES } from './page.js';

const MAX_BRANCH_BYTES = 8 * 1024;

/** Stores a new page. */
export type SavePage = (page: Page, height: number, rows: number) => PageRef;

/** The rows of one height that are not in a page yet. */
class OpenPage {
  readonly targetBytes: number;
  /** Two for each row, as in a page. */
  offsets: number[] = [];
  buffer: Buffer;
  used = 0;

  constructor(targetBytes: number) {
    this.targetBytes = targetBytes;
    this.buffer = Buffer.allocUnsafe(256);
  }

  get rowCount(): number {
    return this.offsets.length / 2;
  }

  get bytes(): number {
    return this.used + ROW_OFFSET_BYTES * this.rowCount;
  }

  add(key: SortKey, value: Uint8Array): void {
    const buffer = this.#room(key.length + value.length);
    const start = this.used;
    for (let index = 0; index < key.length; index++) buffer[start + index] = key.charCodeAt(index);
    buffer.set(value, start + key.length);
    this.offsets.push(start, start + key.length);
    this.used += key.length + value.length;
  }

  copy(page: Page, from: number, to: number): void {
    const start = page.keyStart(from);
    const end = page.keyStart(to);
    page.bytes.copy(this.#room(end - start), this.used, start, end);
    const shift = this.used - start;
    for (let row = from; row < to; row++) {
      this.offsets.push(page.keyStart(row) + shift, page.valueStart(row) + shift);
    }
    this.used += end - start;
  }

  /** How many rows fit the target size. */
  fitting(): number {
    let count = 0;
    while (this.#end(count + 1) + ROW_OFFSET_BYTES * (count + 1) <= this.targetBytes) count++;
    return count;
  }

  take(count: number): Page {
    const end = this.#end(count);
    const page = Page.of(this.buffer.subarray(0, end), this.offsets, count);
    this.buffer.copyWithin(0, end, this.used);
    this.offsets = this.offsets.slice(2 * count).map((offset) => offset - end);
    this.used -= end;
    return page;
  }

  #end(count: number): number {
    return this.offsets[2 * count] ?? this.used;
  }

  #room(bytes: number): Buffer {
    if (this.used + bytes <= this.buffer.length) return this.buffer;
    const grown = Buffer.allocUnsafe(2 * this.used + bytes);
    this.buffer.copy(grown, 0, 0, this.used);
    this.buffer = grown;
    return grown;
  }
}

/** Builds a tree from left to right, out of new rows and the untouched subtrees of an older tree. */
export class TreeBuilder {
  /** By height. */
  readonly #open: OpenPage[];
  readonly #branchBytes: number;
  readonly #save: SavePage;

  constructor(leafBytes: number, save: SavePage) {
    this.#open = [new OpenPage(leafBytes)];
    this.#branchBytes = Math.min(2 * leafBytes, MAX_BRANCH_BYTES);
    this.#save = save;
  }

  addRow(key: SortKey, value: Uint8Array): void {
    this.#at(0).add(key, value);
    this.#split(0);
  }

  copyRows(leaf: Page, from: number, to: number): void {
    if (from >= to) return;
    this.#at(0).copy(leaf, from, to);
    this.#split(0);
  }

  /** Whether `addSubtree` would leave a page nearly empty, so that the subtree is better merged. */
  wouldUnderfill({ height, bytes }: PageRef): boolean {
    return this.#open.some(
      (open, own) =>
        own <= height &&
        open.rowCount > 0 &&
        open.bytes < open.targetBytes / 4 &&
        (height > 0 || open.bytes + bytes <= 2 * open.targetBytes),
    );
  }

  /** `firstKey` is not after any of its keys, and is after all that were added before. */
  addSubtree(firstKey: SortKey, ref: PageRef): void {
    for (let height = 0; height <= ref.height; height++) this.#close(height);
    this.#link(firstKey, ref);
  }

  /** Returns the root, or undefined for a tree with no rows. */
  finish(): PageRef | undefined {
    for (let height = 0; ; height++) {
      const open = this.#at(height);
      const isTop = this.#open.slice(height + 1).every(({ rowCount }) => rowCount === 0);
      if (isTop && open.rowCount === 0) return undefined;
      if (isTop && height > 0 && open.rowCount === 1) return open.take(1).child(0);
      this.#close(height);
    }
  }

  #at(height: number): OpenPage {
    while (this.#open.length <= height) this.#open.push(new OpenPage(this.#branchBytes));
    return this.#open[height] as OpenPage;
  }

  #link(firstKey: SortKey, ref: PageRef): void {
    this.#at(ref.height + 1).add(firstKey, encodePageRef(ref));
    this.#split(ref.height + 1);
  }

  /** Waits for half a page more than the target, so that what is left is never a sliver. */
  #split(height: number): void {
    const open = this.#at(height);
    // A branch with one row would make the tree higher without making it narrower.
    const least = height === 0 ? 1 : 2;
    while (open.bytes > 1.5 * open.targetBytes && open.rowCount >= least) {
      this.#emit(height, Math.max(least, open.fitting()));
    }
  }

  #close(height: number): void {
    const { rowCount } = this.#at(height);
    if (rowCount > 0) this.#emit(height, rowCount);
  }

  #emit(height: number, count: number): void {
    const page = this.#at(height).take(count);
    let rows = height === 0 ? count : 0;
    for (let row = 0; height > 0 && row < count; row++) rows += page.child(row).rows;
    this.#link(page.key(0), this.#save(page, height, rows));
  }
}
