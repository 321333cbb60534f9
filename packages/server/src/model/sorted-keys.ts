import type { Steps } from '../base/pacing.js';
import { type KeyRange, lowerBound, type SortKey } from './sort-key.js';

const CHUNK_KEYS = 256;
const KEYS_A_STEP = 128;

/** A set of keys that is sorted only when someone needs the order, so that adding costs a push. */
export class SortedKeys {
  /** None is empty, and each ends before the next begins. */
  readonly #chunks: SortKey[][] = [];
  readonly #lastKeys: SortKey[] = [];
  readonly #unsorted: SortKey[] = [];
  #sortedCount = 0;

  /** `key` must be new. */
  add(key: SortKey): void {
    this.#unsorted.push(key);
  }

  get unsortedCount(): number {
    return this.#unsorted.length - this.#sortedCount;
  }

  /** Puts every key that was added so far in its place. */
  *sort(): Steps {
    const goal = this.#unsorted.length;
    while (this.#sortedCount < goal) {
      this.#insert(this.#unsorted[this.#sortedCount++] as SortKey);
      if (this.#sortedCount % KEYS_A_STEP === 0) yield;
    }
  }

  /** Those that are sorted. */
  all(): SortKey[] {
    return ([] as SortKey[]).concat(...this.#chunks);
  }

  /** The first few sorted keys of a range, in its direction. None if it has none. */
  first({ gte = '', lt, reverse }: KeyRange): SortKey[] {
    const chunks = this.#chunks;
    const within = (chunk: SortKey[] = []): SortKey[] =>
      chunk.slice(lowerBound(chunk, gte), lt === undefined ? lt : lowerBound(chunk, lt));
    if (!reverse) return within(chunks[lowerBound(this.#lastKeys, gte)]);
    const index = lt === undefined ? chunks.length : lowerBound(this.#lastKeys, lt);
    const keys = within(chunks[index]);
    return (keys.length > 0 ? keys : within(chunks[index - 1])).reverse();
  }

  /** All sorted keys of a range, in its direction. */
  within(range: KeyRange): SortKey[] {
    const keys: SortKey[] = [];
    for (let left = range, more = this.first(left); more.length > 0; more = this.first(left)) {
      keys.push(...more);
      left = range.reverse ? { ...left, lt: keys.at(-1) } : { ...left, gte: `${keys.at(-1)}\0` };
    }
    return keys;
  }

  #insert(key: SortKey): void {
    const lastKeys = this.#lastKeys;
    const last = lastKeys.length - 1;
    const appends = last < 0 || key > (lastKeys[last] as SortKey);
    if (last < 0) this.#chunks.push([]);
    const index = appends ? Math.max(0, last) : lowerBound(lastKeys, key);
    const chunk = this.#chunks[index] as SortKey[];
    if (appends) {
      chunk.push(key);
      lastKeys[index] = key;
    } else {
      chunk.splice(lowerBound(chunk, key), 0, key);
    }
    if (chunk.length < 2 * CHUNK_KEYS) return;
    this.#chunks.splice(index + 1, 0, chunk.splice(CHUNK_KEYS));
    lastKeys.splice(index, 0, chunk[CHUNK_KEYS - 1] as SortKey);
  }
}
