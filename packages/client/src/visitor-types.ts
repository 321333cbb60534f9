import type { IndexedValue } from './indexes.js';

/** A function of an entry or an element, run on the server. A `Closure` is one too. */
export type Visitor<Input, Output> = (input: Input, key: string) => Output;

type IsAny<Type> = 0 extends 1 & Type ? true : false;

/**
 * A function that is not `async`: a visitor runs to its end at once. `Later` is what its promise
 * would give. Testing that, and not `Result`, lets a caller be generic in `Result`.
 */
export type Sync<Args extends unknown[], Result, Later> = ((
  ...args: Args
) => Result | PromiseLike<Later>) &
  ([Later] extends [never]
    ? unknown
    : IsAny<Result> extends true
      ? unknown
      : 'A visitor cannot be async');

export type SyncVisitor<Input, Result, Later> = Sync<[input: Input, key: string], Result, Later>;

export type Reducer<Element, Result> = (result: Result, element: Element, key: string) => Result;

/** Returns the next value, or changes the one that it is given and returns nothing. */
// biome-ignore lint/suspicious/noConfusingVoidType: `undefined` would refuse a function typed void.
export type Updater<Value, Next = Value> = Visitor<Value, Next | void>;

export interface SetOptions {
  /** The entry expires this long after it is written. Without it, the entry never does. */
  ttlMs?: number | undefined;
  /** Leaves the entry's expiry as it is. Not with `ttlMs`. */
  keepTtl?: boolean | undefined;
}

export interface KeyRange {
  /** Only keys that begin with this. */
  prefix?: string | undefined;
  /** Only keys from this one on. */
  gte?: string | undefined;
  /** Only keys before this one. */
  lt?: string | undefined;
  /** From the last key to the first. */
  reverse?: boolean | undefined;
}

/** In the index's order, and then by key. */
export interface IndexRange {
  index: string;
  /** The value or, for a compound index, an array of its leading parts. */
  equals?: IndexedValue | undefined;
  /** Bounds the value, or the part after those in `equals`. */
  gte?: IndexedValue | undefined;
  lt?: IndexedValue | undefined;
  reverse?: boolean | undefined;
  prefix?: undefined;
}

/** A transaction pays only for the entries that it visits. */
export type RangeOptions = (KeyRange | IndexRange) & { limit?: number | undefined };

/** One snapshot of a map, as the visitor of `applyTo` sees it. It iterates in key order. */
export interface MapReader<Value> extends Iterable<[key: string, value: Value]> {
  get(key: string): Value | undefined;
  has(key: string): boolean;
  readonly size: number;
  /** Milliseconds left, `null` for no expiry, or `undefined` for a missing key. */
  ttl(key: string): number | null | undefined;
  keys(options?: RangeOptions): IterableIterator<string>;
  values(options?: RangeOptions): IterableIterator<Value>;
  entries(options?: RangeOptions): IterableIterator<[key: string, value: Value]>;
}

/** A map as the visitor of `update` sees it, with that visitor's own writes. */
export interface MapTransaction<Value> extends MapReader<Value> {
  /** As on a map, an entry that is set with no option no longer expires. */
  set(key: string, value: Value, options?: SetOptions): void;
  /** Sets the entry's expiry, or with `null` removes it. Returns whether the key was there. */
  expire(key: string, ttlMs: number | null): boolean;
  /** Returns whether the key was there. */
  delete(key: string): boolean;
}
