// Reads a B+tree. A tree is its root, and never changes: a checkpoint makes a new one.
import type { KeyRange, SortKey } from '../../model/sort-key.js';
import { readAhead } from '../pages.js';
import { PAGE_BYTES } from '../store.js';
import type { Page, PageRef } from './page.js';
import { DamagedPage, type Pages } from './pages.js';

const SHORT_BYTES = PAGE_BYTES / 4;

/** What a table has on disk. Only index rows have deltas, so only a walk of a span looks at them. */
export interface Trees {
  readonly root: PageRef | undefined;
  /** Small trees of later changes, the newest last. */
  readonly deltas: readonly PageRef[];
}

export const NO_TREES: Trees = { root: undefined, deltas: [] };

export function oneTree(root: PageRef | undefined): Trees {
  return root === undefined ? NO_TREES : { root, deltas: NO_TREES.deltas };
}

/** Null for a missing key; undefined if a page on the way would have to be waited for. */
export function peekRow(
  pages: Pages,
  root: PageRef | undefined,
  key: SortKey,
): Uint8Array | null | undefined {
  if (root === undefined) return null;
  for (let ref = root; ; ) {
    const page = pages.peek(ref);
    if (page === undefined) return undefined;
    if (ref.height === 0) return page.find(key);
    ref = page.child(page.rowOver(key));
  }
}

export async function leafFor(pages: Pages, root: PageRef, key: SortKey): Promise<PageRef> {
  let ref = root;
  while (ref.height > 0) {
    const page = pages.peek(ref) ?? (await pages.read(ref));
    ref = page.child(page.rowOver(key));
  }
  return ref;
}

/** A subtree, with the bounds of its keys. Undefined stands for the edge of the tree. */
export interface Subtree {
  readonly ref: PageRef;
  readonly gte: SortKey | undefined;
  readonly lt: SortKey | undefined;
}

export function subtreeAt(branch: Page, row: number, parent: Subtree): Subtree {
  return {
    ref: branch.child(row),
    gte: row === 0 ? parent.gte : branch.key(row),
    lt: row + 1 === branch.rowCount ? parent.lt : branch.key(row + 1),
  };
}

/** Throws to end the scan, or returns to skip the subtree. */
export type OnDamage = (subtree: Subtree) => void;

function stopAtDamage(): never {
  throw new DamagedPage();
}

export interface ScanOptions {
  /** How many rows the reader expects to need. */
  readonly firstRows?: number | undefined;
  readonly onDamage?: OnDamage;
}

/**
 * The leaves that may hold keys of the range, in its direction, a few at a time: at first one, or
 * enough for `firstRows`, and then up to about `PAGE_BYTES`.
 */
export async function* scanLeaves(
  pages: Pages,
  root: PageRef | undefined,
  range: KeyRange,
  { firstRows = 0, onDamage = stopAtDamage }: ScanOptions,
): AsyncGenerator<Page[]> {
  if (root === undefined) return;
  const ahead = new SubtreeStack({ ref: root, gte: undefined, lt: undefined }, range);
  const load = async (maxBytes: number, keep: boolean, maxRows = Infinity): Promise<Page[]> => {
    const leaves: Subtree[] = [];
    for (let [bytes, rows] = [0, 0]; bytes < maxBytes && !ahead.isEmpty; ) {
      const subtree = ahead.pop();
      if (subtree.ref.height === 0) {
        // The range may begin at the very end of the first leaf.
        if (leaves.push(subtree) > 1) rows += subtree.ref.rows;
        bytes += subtree.ref.bytes;
        if (rows >= maxRows) break;
        continue;
      }
      const branch = pages.peek(subtree.ref) ?? (await pages.readMany([subtree.ref], true))[0];
      if (branch === undefined) onDamage(subtree);
      else ahead.pushChildren(branch, subtree);
    }
    const refs = leaves.map(({ ref }) => ref);
    const atHand = keep ? refs.map((ref) => pages.peek(ref)) : [undefined];
    const found = atHand.includes(undefined) ? await pages.readMany(refs, keep) : atHand;
    return found.filter((page, index): page is Page => {
      if (page === undefined) onDamage(leaves[index] as Subtree);
      return page !== undefined;
    });
  };

  let maxBytes = 1;
  let reading = load(PAGE_BYTES, true, Math.max(0, firstRows - 1));
  for (;;) {
    const leaves = await reading;
    if (ahead.isEmpty) return yield leaves;
    // Only a scan that has gone on for a while reads ahead, and stays out of the cache.
    const isLong = maxBytes >= SHORT_BYTES;
    maxBytes = Math.min(PAGE_BYTES, Math.max(8192, 4 * maxBytes));
    if (isLong) reading = readAhead(load(maxBytes, false));
    yield leaves;
    if (!isLong) reading = load(maxBytes, maxBytes < SHORT_BYTES);
  }
}

/** The children of a branch that a scan has yet to visit. */
interface Siblings {
  readonly branch: Page;
  readonly parent: Subtree;
  first: number;
  end: number;
}

/** The subtrees ahead of a scan. They are decoded when they are reached: most never are. */
class SubtreeStack {
  readonly #range: KeyRange;
  /** The deepest last, and none empty. */
  readonly #levels: Siblings[] = [];
  #root: Subtree | undefined;

  constructor(root: Subtree, range: KeyRange) {
    this.#root = root;
    this.#range = range;
  }

  get isEmpty(): boolean {
    return this.#root === undefined && this.#levels.length === 0;
  }

  pop(): Subtree {
    const root = this.#root;
    this.#root = undefined;
    if (root !== undefined) return root;
    const level = this.#levels.at(-1) as Siblings;
    const row = this.#range.reverse ? --level.end : level.first++;
    if (level.first === level.end) this.#levels.pop();
    return subtreeAt(level.branch, row, level.parent);
  }

  pushChildren(branch: Page, parent: Subtree): void {
    const { gte, lt } = this.#range;
    const first = gte === undefined ? 0 : branch.rowOver(gte);
    const end = lt === undefined ? branch.rowCount : branch.lowerBound(lt);
    if (first < end) this.#levels.push({ branch, parent, first, end });
  }
}
