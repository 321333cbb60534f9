// Makes a new tree from an old one and sorted changes. It shares the subtrees that are untouched.
import { lowerBound, type SortKey } from '../../model/sort-key.js';
import { PAGE_BYTES } from '../store.js';
import type { Page, PageRef } from './page.js';
import type { FileKind } from './page-files.js';
import type { PageWriter } from './page-writer.js';
import { DamagedPage } from './pages.js';
import { TreeBuilder } from './tree-builder.js';
import { type Subtree, subtreeAt } from './tree-reader.js';

export interface TreeShape {
  readonly leafBytes: number;
  /** The files that its leaves go to. */
  readonly kind: FileKind;
  /** Whether a leaf that was just written is likely to be read. */
  readonly isHot: boolean;
}

export interface TreeChanges {
  /** Sorted. */
  readonly keys: readonly SortKey[];
  /** Null deletes the key. */
  valueAt(key: SortKey, index: number): Uint8Array | null;
  /** Every row before this key is dropped. */
  readonly floor?: SortKey;
  /** The index of the first key that is not in the old tree yet. */
  readonly from?: number;
  /** Whether the rewrite may leave the last keys for later, once the writer is spent. */
  readonly mayStop?: boolean;
  /** Whether the old tree may have some of the changes already. */
  readonly mayRepeat?: boolean;
}

export interface Rewritten {
  readonly root: PageRef | undefined;
  /** The index of the first key that is left for later, or the number of keys. */
  readonly next: number;
}

export function builderFor(writer: PageWriter, shape: TreeShape): TreeBuilder {
  return new TreeBuilder(shape.leafBytes, (page, height, rows) =>
    writer.save(page, height, rows, height > 0 ? 'branches' : shape.kind),
  );
}

export async function rewriteTree(
  writer: PageWriter,
  shape: TreeShape,
  root: PageRef | undefined,
  changes: TreeChanges,
): Promise<Rewritten> {
  if (changes.keys.length === 0 && !changes.floor) return { root, next: 0 };
  await writer.makeReadable(root);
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
  /** The keys from this one on are left for later. */
  #end: number;
  readonly #floor: SortKey;

  constructor(writer: PageWriter, shape: TreeShape, changes: TreeChanges) {
    this.#writer = writer;
    this.#shape = shape;
    this.#builder = builderFor(writer, shape);
    this.#changes = changes;
    this.#floor = changes.floor ?? '';
    this.#next = lowerBound(changes.keys, this.#floor, changes.from);
    this.#end = changes.keys.length;
    writer.keepsLeaves = shape.isHot && writer.pages.cache.hasRoom;
  }

  /** Takes the subtree's page apart, and adds what it holds. `loaded` is that page, if at hand. */
  async descend(subtree: Subtree, loaded?: Page): Promise<void> {
    const { ref } = subtree;
    const { pages } = this.#writer;
    const page = loaded ?? (await pages.readMany([ref], false))[0];
    if (page === undefined) throw new DamagedPage();
    const { cache } = pages;
    this.#writer.keepsLeaves = this.#shape.isHot && (cache.hasRoom || !!cache.peek(ref));
    this.#writer.free(ref);
    if (ref.height > 0) return this.#rewriteBranch(page, subtree);
    return this.#mergeLeaf(page, subtree.lt);
  }

  async finish(): Promise<Rewritten> {
    await this.#mergeLeaf(undefined, undefined);
    return { root: this.#builder.finish(), next: this.#next };
  }

  async #rewriteBranch(branch: Page, parent: Subtree): Promise<void> {
    const children = Array.from({ length: branch.rowCount }, (_, row) =>
      subtreeAt(branch, row, parent),
    );
    let loaded = new Map<Subtree, Page | undefined>();
    for (const [row, child] of children.entries()) {
      if (this.#isBelowFloor(child)) await freeTree(this.#writer, child.ref);
      else if (this.#isChanged(child)) {
        if (!loaded.has(child)) loaded = await this.#loadChanged(children.slice(row));
        const page = loaded.get(child);
        if (this.#changes.mayRepeat && page && this.#skipsLeaf(page, child))
          this.#builder.addSubtree(branch.key(row), child.ref);
        else await this.descend(child, page);
      } else if (this.#builder.wouldUnderfill(child.ref)) await this.descend(child);
      else this.#builder.addSubtree(branch.key(row), child.ref);
      if (this.#writer.mustPause) await this.#writer.pauseIfDue();
    }
  }

  /**
   * Passes over a leaf's changes if it has them already. So a checkpoint that failed or was killed after
   * some steps does not need their room again.
   */
  #skipsLeaf(leaf: Page, { ref, gte = '', lt }: Subtree): boolean {
    const { keys, valueAt } = this.#changes;
    if (ref.height > 0 || gte < this.#floor || this.#builder.wouldUnderfill(ref)) return false;
    const end = lt === undefined ? keys.length : lowerBound(keys, lt, this.#next);
    for (let index = this.#next; index < end; index++) {
      const key = keys[index] as SortKey;
      const [stored, value] = [leaf.find(key), valueAt(key, index)];
      if (stored && value ? Buffer.compare(stored, value) !== 0 : stored !== value) return false;
    }
    this.#next = end;
    return true;
  }

  #isBelowFloor({ lt }: Subtree): boolean {
    return lt !== undefined && lt <= this.#floor;
  }

  #isChanged({ gte = '', lt }: Subtree): boolean {
    const { keys } = this.#changes;
    const key = this.#next < this.#end ? keys[lowerBound(keys, gte, this.#next)] : undefined;
    return gte < this.#floor || (key !== undefined && (lt === undefined || key < lt));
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
    const { keys, valueAt, mayStop } = this.#changes;
    const end = lt === undefined ? keys.length : lowerBound(keys, lt, this.#next);
    let row = leaf?.lowerBound(this.#floor) ?? 0;
    while (this.#next < end && this.#next < this.#end) {
      const key = keys[this.#next] as SortKey;
      if (leaf !== undefined) {
        const found = leaf.search(key, row);
        this.#builder.copyRows(leaf, row, found < 0 ? ~found : found);
        row = found < 0 ? ~found : found + 1;
      }
      const value = valueAt(key, this.#next++);
      if (value !== null) this.#builder.addRow(key, value);
      if (mayStop && this.#writer.isSpent) this.#end = this.#next;
      const isStep = this.#next % 64 === 0 || (value?.length ?? 0) > this.#shape.leafBytes;
      if (isStep && this.#writer.mustPause) await this.#writer.pauseIfDue();
    }
    if (leaf !== undefined) this.#builder.copyRows(leaf, row, leaf.rowCount);
  }
}

export async function freeTree(writer: PageWriter, ref: PageRef): Promise<void> {
  if (ref.height > 0) {
    const branch = await writer.pages.read(ref);
    for (let row = 0; row < branch.rowCount; row++) await freeTree(writer, branch.child(row));
    if (writer.mustPause) await writer.pauseIfDue();
  }
  writer.free(ref);
}
