import { PAST_SORT_KEYS, type SortKey } from './sort-key.js';

/** One interval in a tree. It is also the way to delete it. */
export interface Interval<Item> {
  readonly gte: SortKey;
  readonly lt: SortKey;
  readonly item: Item;
  /** Orders intervals that start alike. */
  readonly serial: number;
  readonly priority: number;
  /** The greatest `lt` at or below this node. */
  reach: SortKey;
  left: Tree<Item>;
  right: Tree<Item>;
}

type Tree<Item> = Interval<Item> | undefined;

function precedes<Item>(a: Interval<Item>, b: Interval<Item>): boolean {
  return a.gte < b.gte || (a.gte === b.gte && a.serial < b.serial);
}

function link<Item>(node: Interval<Item>, left: Tree<Item>, right: Tree<Item>): Interval<Item> {
  node.left = left;
  node.right = right;
  node.reach = left !== undefined && left.reach > node.lt ? left.reach : node.lt;
  if (right !== undefined && right.reach > node.reach) node.reach = right.reach;
  return node;
}

/** The nodes before `pivot`, and those after it. */
function split<Item>(tree: Tree<Item>, pivot: Interval<Item>): [Tree<Item>, Tree<Item>] {
  if (tree === undefined) return [undefined, undefined];
  if (tree === pivot) return [tree.left, tree.right];
  if (precedes(tree, pivot)) {
    const [before, after] = split(tree.right, pivot);
    return [link(tree, tree.left, before), after];
  }
  const [before, after] = split(tree.left, pivot);
  return [before, link(tree, after, tree.right)];
}

function join<Item>(before: Tree<Item>, after: Tree<Item>): Tree<Item> {
  if (before === undefined || after === undefined) return before ?? after;
  return before.priority > after.priority
    ? link(before, before.left, join(before.right, after))
    : link(after, join(before, after.left), after.right);
}

function collect<Item>(tree: Tree<Item>, key: SortKey, found: Set<Item>): void {
  for (let node = tree; node !== undefined && key < node.reach; node = node.right) {
    collect(node.left, key, found);
    if (key < node.gte) return;
    if (key < node.lt) found.add(node.item);
  }
}

/** Finds the intervals that hold a key, in time that grows with their number and the logarithm of all. It is a treap. */
export class IntervalTree<Item> {
  #root: Tree<Item>;
  #nextSerial = 0;

  get isEmpty(): boolean {
    return this.#root === undefined;
  }

  add(gte: SortKey, end: SortKey | undefined, item: Item): Interval<Item> {
    const lt = end ?? PAST_SORT_KEYS;
    const [serial, priority] = [this.#nextSerial++, Math.random()];
    const node = { gte, lt, item, serial, priority, reach: lt, left: undefined, right: undefined };
    const [before, after] = split(this.#root, node);
    this.#root = join(join(before, node), after);
    return node;
  }

  delete(interval: Interval<Item>): void {
    this.#root = join(...split(this.#root, interval));
  }

  /** Adds the items of the intervals that hold `key` to `found`. */
  find(key: SortKey, found: Set<Item>): void {
    collect(this.#root, key, found);
  }
}
