/** Call it through a local variable: as a method it would get its holder as `this`. */
export type Visit = (...args: unknown[]) => unknown;

/** Takes the next element. Returns false when it wants no more. */
export type Push = (element: unknown, key: string) => boolean;

/** What a pipeline needs of the sandbox, or of the interpreter. `V` is their form of a visitor. */
export interface Evaluator<V> {
  readonly valueBytes: number;
  /** Sets `current.serial`. */
  build(visitor: V): Visit;
  decode(bytes: Uint8Array): unknown;
  encode(value: unknown, path: string): Uint8Array;
  /** In the interpreter: pays for a walk of all of a value, whose parts may be shared many times. */
  spendOnWalk?(value: unknown): void;
  /** A record with only these of the element's fields, or else the element. */
  pick(element: unknown, fields: readonly string[] | null): unknown;
  /** Gives an entry's index keys in an index, with no effect on the entry or on the call. */
  indexKeySource(keyOf: V, multi: boolean): (value: unknown, key: string) => string[];
  mustPause(): boolean;
}
