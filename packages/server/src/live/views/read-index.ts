// The read sets of many views of one map, turned inside out: from a write to the views that it overlaps.
import type { Steps } from '../../base/pacing.js';
import type { Index } from '../../indexes/catalog.js';
import { IndexKeyFinder, isIndexKeyList } from '../../indexes/entry-keys.js';
import { changesSize, valuesOfWrites, type Write } from '../../model/entry.js';
import { type Interval, IntervalTree } from '../../model/interval-tree.js';
import type { ReadSet } from '../../model/read-set.js';
import { toSortKey } from '../../model/sort-key.js';
import { indexRow } from '../../model/spans.js';
import type { Runner } from '../../runner/runner.js';

const READS_A_STEP = 128;

export interface Reader {
  readonly reads: ReadSet;
  /** Those whose rows it has read. */
  readonly indexes: readonly Index[];
}

/** For one reader, with no waiting. True also where only the sandbox could tell an entry's index rows. */
export function mayOverlap(
  runner: Runner,
  { reads, indexes }: Reader,
  writes: readonly Write[],
): boolean {
  if (writes.some((write) => reads.overlaps(write))) return true;
  return indexes.some((index) =>
    valuesOfWrites(writes).some((entry) => {
      const found = new IndexKeyFinder(runner, index).inPlace(entry);
      if (found === undefined || !isIndexKeyList(found)) return true;
      return found.some((indexKey) =>
        reads.covers('indexRows', indexRow(index.prefix + indexKey, entry.key)),
      );
    }),
  );
}

/** The readers of one index. */
export interface IndexReaders<Item> {
  readonly index: Index;
  readonly rows: IntervalTree<Item>;
  readonly all: Set<Item>;
}

/** An index that is made after another was dropped may get the same prefix. */
function idOf({ prefix, name, function: keyOf, multi }: Index): string {
  return JSON.stringify([prefix, name, keyOf.identity, multi]);
}

export class ReadIndex<Item extends Reader> {
  /** The readers that any commit concerns, even one with no write. */
  readonly ofEveryCommit = new Set<Item>();
  /** Most keys have one reader, for which a set would triple the memory. */
  readonly #byKey = new Map<string, Item | Set<Item>>();
  readonly #ofSize = new Set<Item>();
  readonly #byKeyRange = new IntervalTree<Item>();
  readonly #byIndex = new Map<string, IndexReaders<Item>>();
  readonly #intervals = new Map<Item, [IntervalTree<Item>, Interval<Item>][]>();

  get indexes(): IndexReaders<Item>[] {
    return [...this.#byIndex.values()];
  }

  *add(item: Item): Steps {
    const { keys, spans, usesSize, lacksIndex } = item.reads;
    const intervals: [IntervalTree<Item>, Interval<Item>][] = [];
    this.#intervals.set(item, intervals);
    if (usesSize) this.#ofSize.add(item);
    if (lacksIndex) this.ofEveryCommit.add(item);
    const trees = new Map<string, IntervalTree<Item>>();
    for (const index of item.indexes) {
      const readers = this.#byIndex.get(idOf(index)) ?? {
        index,
        rows: new IntervalTree(),
        all: new Set(),
      };
      this.#byIndex.set(idOf(index), readers);
      readers.all.add(item);
      trees.set(index.prefix, readers.rows);
    }
    let count = 0;
    for (const key of keys) {
      const others = this.#byKey.get(key);
      if (others instanceof Set) others.add(item);
      else this.#byKey.set(key, others === undefined ? item : new Set([others, item]));
      if (++count % READS_A_STEP === 0) yield;
    }
    for (const { span } of spans) {
      const tree = span.of === 'keys' ? this.#byKeyRange : trees.get(span.gte.charAt(0));
      if (tree !== undefined) intervals.push([tree, tree.add(span.gte, span.lt, item)]);
      if (++count % READS_A_STEP === 0) yield;
    }
  }

  /** Only after `add` has ended. The item may be gone already. */
  *delete(item: Item): Steps {
    const intervals = this.#intervals.get(item);
    if (intervals === undefined) return;
    this.#intervals.delete(item);
    this.#ofSize.delete(item);
    this.ofEveryCommit.delete(item);
    for (const id of item.indexes.map(idOf)) {
      const all = this.#byIndex.get(id)?.all;
      if (all?.delete(item) && all.size === 0) this.#byIndex.delete(id);
    }
    let count = 0;
    for (const key of item.reads.keys) {
      const readers = this.#byKey.get(key);
      if (readers instanceof Set) readers.delete(item);
      if (!(readers instanceof Set) || readers.size === 0) this.#byKey.delete(key);
      if (++count % READS_A_STEP === 0) yield;
    }
    for (const [tree, interval] of intervals) {
      tree.delete(interval);
      if (++count % READS_A_STEP === 0) yield;
    }
  }

  /** Adds the items whose read sets `overlap` the write. Those that read it through an index are in `indexes`. */
  find(write: Write, found: Set<Item>): void {
    const readers = this.#byKey.get(write.key);
    if (readers instanceof Set) for (const item of readers) found.add(item);
    else if (readers !== undefined) found.add(readers);
    if (changesSize(write)) for (const item of this.#ofSize) found.add(item);
    if (!this.#byKeyRange.isEmpty) this.#byKeyRange.find(toSortKey(write.key), found);
  }
}
