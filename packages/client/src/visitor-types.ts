/** A function of an entry or an element, run on the server. A `Closure` is one too. */
export type Visitor<Input, Output> = (input: Input, key: string) => Output;

export type Reducer<Element, Result> = (result: Result, element: Element, key: string) => Result;

/** Returns the next value, or changes the one that it is given and returns nothing. */
// biome-ignore lint/suspicious/noConfusingVoidType: `undefined` would refuse a function typed void.
export type Updater<Value> = Visitor<Value, Value | void>;

export interface SetOptions {
  /** The entry expires this long after it is written. Without it, the entry never does. */
  ttlMs?: number | undefined;
}

/** One snapshot of a map, as the visitor of `applyTo` sees it. It iterates in key order. */
export interface MapReader<Value> extends Iterable<[key: string, value: Value]> {
  get(key: string): Value | undefined;
  has(key: string): boolean;
  readonly size: number;
  keys(): IterableIterator<string>;
  values(): IterableIterator<Value>;
  entries(): IterableIterator<[key: string, value: Value]>;
}

/** A map as the visitor of `update` sees it, with that visitor's own writes. */
export interface MapTransaction<Value> extends MapReader<Value> {
  /** As on a map, an entry that is set without `ttlMs` no longer expires. */
  set(key: string, value: Value, options?: SetOptions): void;
  /** Returns whether the key was there. */
  delete(key: string): boolean;
}
