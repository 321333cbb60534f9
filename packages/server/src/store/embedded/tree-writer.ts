// Makes a new tree from an old one and sorted changes. It shares the subtrees that are untouched.
import { lowerBound, type SortKey } from '../../model/sort-key.js';
import { PAGE_BYTES } from '../store.js';
import type { Page, PageRef } from './page.js';
import type { PageWriter } from './page-writer.js';
import { DamagedPage } from './pages.js';
import { TreeBuilder } from './tree-builder.js';
import { type Subtree, subtreeAt } from './tree-reader.js';

export interface TreeShape {
  readonly leafBytes: number;
  /** Whether the leaves are stored twice, as branches always are. */
  readonly isVital: boolean;
  /** Whether a leaf that was just written is likely to be read. */
  readonly isHot: boolean;
}

export interface TreeChanges {
  /** Sorted. */
  readonly keys: readonly SortKey[];
  /** Null deletes the key. */
  valueAt(key: SortKey): Uint8Array | null;
  /** Every row before this key is dropped. */
  readonly floor: SortKey;
}

function isStoredTwice({ isVital }: TreeShape, height: number): boolean {
  return isVital || height > 0;
}

export function builderFor(writer: PageWriter, shape: TreeShape): TreeBuilder {
  return new TreeBuilder(shape.leafBytes, (page, height, rows) =>
    writer.save(page, height, rows, isStoredTwice(shape, height)),
  );
}

export async function rewriteTree(
  writer: PageWriter,
  shape: TreeShape,
  root: PageRef | undefined,
  changes: TreeChanges,
): Promise<PageRef | undefined> {
  if (changes.keys.length === 0 && changes.floor === '') return root;
  const rewrite = new Rewrite(writer, shape, changes);
  if (root !== undefined) await rewrite.descend({ ref: root, gte: undefined, lt: undefined });
  return rewrite.finish();
}

class Rewrite {
  readonly #writer: PageWriter;
  readonly #shape: TreeShape;
  readonly #builder: TreeBuilder;
  readonly #changes: TreeChanges;
  /** The first of the changed keys that is not in the new tree yet. */
  #next: number;

  constructor(writer: PageWriter, shape: TreeShape, changes: TreeChanges) {
    this.#writer = writer;
    this.#shape = shape;
    this.#builder = builderFor(writer, shape);
    this.#changes = changes;
    this.#next = lowerBound(changes.keys, changes.floor);
    writer.keepsLeaves = shape.isHot && writer.pages.cache.hasRoom;
  }

  /** Takes the subtree's page apart, and adds what it holds. `loaded` is that page, if at hand. */
  async descend(subtree: Subtree, loaded?: Page): Promise<void> {
    const { ref } = subtree;
    const { pages } = this.#writer;
    const page = loaded ?? (await pages.readMany([ref], false))[0];
    if (page === undefined) throw new DamagedPage();
    const { cache } = pages;
    this.#writer.keepsLeaves = this.#shape.isHot && (cache.hasRoom || !!cache.peek(ref.id));
    this.#writer.free(ref, isStoredTwice(this.#shape, ref.height));
    if (ref.height > 0) return this.#rewriteBranch(page, subtree);
    return this.#mergeLeaf(page, subtree.lt);
  }

  async finish(): Promise<PageRef | undefined> {
    await this.#mergeLeaf(undefined, undefined);
    return this.#builder.finish();
  }

  async #rewriteBranch(branch: Page, parent: Subtree): Promise<void> {
    const children = Array.from({ length: branch.rowCount }, (_, row) =>
      subtreeAt(branch, row, parent),
    );
    let loaded = new Map<Subtree, Page | undefined>();
    for (const [row, child] of children.entries()) {
      if (this.#isBelowFloor(child)) await this.#free(child.ref);
      else if (this.#isChanged(child)) {
        if (!loaded.has(child)) loaded = await this.#loadChanged(children.slice(row));
        await this.descend(child, loaded.get(child));
      } else if (this.#builder.wouldUnderfill(child.ref)) await this.descend(child);
      else this.#builder.addSubtree(branch.key(row), child.ref);
      if (this.#writer.mustPause) await this.#writer.pauseIfDue();
    }
  }

  #isBelowFloor({ lt }: Subtree): boolean {
    return lt !== undefined && lt <= this.#changes.floor;
  }

  #isChanged({ gte = '', lt }: Subtree): boolean {
    const { keys, floor } = this.#changes;
    const key = keys[lowerBound(keys, gte, this.#next)];
    return gte < floor || (key !== undefined && (lt === undefined || key < lt));
  }

  /** The pages of the first changed subtrees, in one read. */
  async #loadChanged(subtrees: Subtree[]): Promise<Map<Subtree, Page | undefined>> {
    const wanted: Subtree[] = [];
    let bytes = 0;
    for (const subtree of subtrees) {
      if (bytes >= 2 * PAGE_BYTES) break;
      if (!this.#isChanged(subtree)) continue;
      wanted.push(subtree);
      bytes += subtree.ref.bytes;
    }
    const refs = wanted.map(({ ref }) => ref);
    const pages = await this.#writer.pages.readMany(refs, false);
    return new Map(wanted.map((subtree, index) => [subtree, pages[index]]));
  }

  /** Adds the leaf's rows, with the changes that lie before `lt`. */
  async #mergeLeaf(leaf: Page | undefined, lt: SortKey | undefined): Promise<void> {
    const { keys, valueAt, floor } = this.#changes;
    const end = lt === undefined ? keys.length : lowerBound(keys, lt, this.#next);
    let row = leaf?.lowerBound(floor) ?? 0;
    while (this.#next < end) {
      const key = keys[this.#next++] as SortKey;
      if (leaf !== undefined) {
        const found = leaf.search(key, row);
        this.#builder.copyRows(leaf, row, found < 0 ? ~found : found);
        row = found < 0 ? ~found : found + 1;
      }
      const value = valueAt(key);
      if (value !== null) this.#builder.addRow(key, value);
      const isStep = this.#next % 64 === 0 || (value?.length ?? 0) > this.#shape.leafBytes;
      if (isStep && this.#writer.mustPause) await this.#writer.pauseIfDue();
    }
    if (leaf !== undefined) this.#builder.copyRows(leaf, row, leaf.rowCount);
  }

  async #free(ref: PageRef): Promise<void> {
    if (ref.height > 0) {
      const branch = await this.#writer.pages.read(ref);
      for (let row = 0; row < branch.rowCount; row++) await this.#free(branch.child(row));
    }
    this.#writer.free(ref, isStoredTwice(this.#shape, ref.height));
  }
}
