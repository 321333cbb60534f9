// A stable sort whose first elements are the same however many are asked for, even if the
// comparator is not consistent: pages are then slices of the whole result.
import { current } from '../ambient.js';

export interface Ranked {
  readonly element: unknown;
  readonly key: string;
  readonly arrival: number;
}

export type Compare = (a: Ranked, b: Ranked) => number;

// An input within both is sorted by `Array#sort` itself, and so exactly as on the client.
const SMALL_COUNT = 8192;
const SMALL_BYTES = 32 * 1024 * 1024;
const MIN_BLOCK = 128;
const WEIGHED_PARTS = 64;

/** Orders as `Array#sort` does with this comparator. */
export function comparisonOf(visit: (a: unknown, b: unknown) => unknown, serial: number): Compare {
  return ({ element: a, key }, { element: b }) => {
    if (a === undefined || b === undefined)
      return Number(a === undefined) - Number(b === undefined);
    current.key = key;
    current.serial = serial;
    return +(visit(a, b) as number);
  };
}

/** Roughly, from its first parts. */
function weigh(element: unknown): number {
  const parts = [element];
  let bytes = 0;
  for (const part of parts) {
    if (typeof part === 'string') bytes += part.length;
    else if (ArrayBuffer.isView(part)) bytes += part.byteLength;
    else if (part instanceof Map || part instanceof Set) bytes += 64 * part.size;
    else if (typeof part === 'object' && part !== null) {
      const items: unknown[] = Array.isArray(part) ? part : Object.values(part);
      bytes += 32 * items.length;
      for (let at = 0; at < items.length && parts.length < WEIGHED_PARTS; at++)
        parts.push(items[at]);
    }
  }
  return bytes;
}

/**
 * A larger input is merged along one fixed binary tree over its arrivals. The first `keep` of a
 * merge depend only on the first `keep` of its halves, so the rest can be dropped at each level.
 */
export class Sorter {
  readonly #compare: Compare;
  readonly #keep: number;
  /** A power of two, so that blocks are subtrees. */
  readonly #blockSize: number;
  #pending: Ranked[] = [];
  #pendingBytes = 0;
  #isSmall = true;
  /** Sorted, each of `2 ** height` blocks, highest first. */
  readonly #runs: { readonly height: number; readonly items: Ranked[] }[] = [];

  constructor(compare: Compare, keep: number) {
    this.#compare = compare;
    this.#keep = keep;
    this.#blockSize = Math.min(
      SMALL_COUNT,
      Math.max(MIN_BLOCK, 2 ** Math.ceil(Math.log2(16 * keep))),
    );
  }

  add(item: Ranked): void {
    const count = this.#pending.push(item);
    if (this.#isSmall) {
      this.#pendingBytes += weigh(item.element);
      this.#isSmall = count <= SMALL_COUNT && this.#pendingBytes <= SMALL_BYTES;
    }
    if (this.#isSmall || count < this.#blockSize) return;
    const pending = this.#pending;
    const end = count - (count % this.#blockSize);
    this.#pending = pending.slice(end);
    for (let start = 0; start < end; start += this.#blockSize) {
      this.#runs.push({ height: 0, items: this.#firstOf(pending, start, this.#blockSize) });
      // Long runs are merged at the end, where that can pause.
      if (this.#keep <= SMALL_COUNT) for (const _ of this.#mergeEqualRuns(() => false));
    }
  }

  *sorted(mustPause: () => boolean): Generator<'paused', Ranked[]> {
    const pending = this.#pending;
    this.#pending = [];
    if (this.#isSmall) return pending.sort(this.#compare).slice(0, this.#keep);
    const runs = this.#runs;
    for (const run of runs.splice(0)) {
      runs.push(run);
      yield* this.#mergeEqualRuns(mustPause);
    }
    let items = this.#firstOf(pending, 0, this.#blockSize);
    while (runs.length > 0) items = yield* this.#merge(runs.pop()?.items ?? [], items, mustPause);
    return items;
  }

  *#mergeEqualRuns(mustPause: () => boolean): Generator<'paused', void> {
    const runs = this.#runs;
    for (;;) {
      const [left, right] = [runs.at(-2), runs.at(-1)];
      if (left === undefined || left.height !== right?.height) return;
      const items = yield* this.#merge(left.items, right.items, mustPause);
      runs.splice(-2, 2, { height: left.height + 1, items });
    }
  }

  /** A tournament gives what merging would, at one comparison an item and a few for each winner. */
  #firstOf(items: readonly Ranked[], start: number, size: number): Ranked[] {
    const compare = this.#compare;
    const end = Math.min(items.length, start + size);
    const winners = new Int32Array(2 * size).fill(-1);
    const play = (node: number): void => {
      const [left, right] = [winners[2 * node] as number, winners[2 * node + 1] as number];
      const isRightFirst =
        left < 0 || (right >= 0 && compare(items[right] as Ranked, items[left] as Ranked) < 0);
      winners[node] = isRightFirst ? right : left;
    };
    for (let at = start; at < end; at++) winners[size + at - start] = at;
    for (let node = size - 1; node > 0; node--) play(node);
    const first: Ranked[] = [];
    for (let winner = winners[1] as number; winner >= 0 && first.length < this.#keep; ) {
      first.push(items[winner] as Ranked);
      const leaf = size + winner - start;
      winners[leaf] = -1;
      for (let node = leaf >> 1; node > 0; node >>= 1) play(node);
      winner = winners[1] as number;
    }
    return first;
  }

  *#merge(
    left: Ranked[],
    right: Ranked[],
    mustPause: () => boolean,
  ): Generator<'paused', Ranked[]> {
    const merged: Ranked[] = [];
    let l = 0;
    let r = 0;
    while (l < left.length && r < right.length && merged.length < this.#keep) {
      const isRightFirst = this.#compare(right[r] as Ranked, left[l] as Ranked) < 0;
      merged.push((isRightFirst ? right[r++] : left[l++]) as Ranked);
      if (merged.length % 1024 === 0 && mustPause()) yield 'paused';
    }
    return merged.concat(left.slice(l), right.slice(r)).slice(0, this.#keep);
  }
}
