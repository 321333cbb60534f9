// What the semantics of a call need: a runtime, which the interpreter and the guest each provide, and
// a source for each map.
import type { Place, ReadRange } from '../model/calls.js';
import type { Entry, KeyedValue } from '../model/entry.js';
import type { Stage } from '../model/stages.js';
import type { CodeTraits } from '../model/visitor.js';
import type { ValueWatcher } from './unsaved.js';

/**
 * One map at the call's place in the order. A source may lack an answer. It then notes what was
 * asked, and the run becomes a discovery run, which goes on only to name more keys and is discarded.
 */
export interface MapSource {
  readonly name: string;
  /** Otherwise a key is read before it is written, because the source must know what is replaced. */
  readonly writesBlind: boolean;
  /** The run's values may be stand-ins by now, which cannot be stored. */
  readonly dropsWrites: boolean;
  /** Null for a missing key, and undefined if the source lacks the answer. */
  entry(key: string): Entry | null | undefined;
  /** `keys` are about to be read, so a source that fetches can fetch them together. */
  size(keys: readonly string[]): number;
  /** Lazy, so that the source can tell how much of the range was read. */
  places(range: ReadRange): Iterator<Place, void>;
  /** Where these entries would lie in a range of an index. */
  placesOf(range: ReadRange, entries: readonly KeyedValue[]): Place[];
}

export interface BoundVisitor {
  readonly traits: CodeTraits;
  /** The only fields of its first argument that it can touch, where that is known. */
  readonly fields?: readonly string[] | undefined;
  /** Sets `current.serial`. */
  call(args: readonly unknown[]): unknown;
}

/** A stored value that an updater may change in place. */
export interface OpenValue {
  readonly value: unknown;
  /** `value` has only the fields that the visitors name. */
  readonly isPartial: boolean;
  hasChanged(): boolean;
  encode(): Uint8Array;
}

/** In the interpreter, any error but a visitor's own `throw` hands the call to the sandbox, which words it. */
export interface CallRuntime<V, Bound extends BoundVisitor = BoundVisitor> extends ValueWatcher {
  readonly limits: { readonly keyBytes: number; readonly transactionBytes: number };
  bind(visitor: V): Bound;
  open(bytes: Uint8Array, visitor: Bound, other?: Bound): OpenValue;
  encodeStored(value: unknown): Uint8Array;
  encodeResult(value: unknown): Uint8Array;
  /** For stages that only filter. */
  entryTest(stages: readonly Stage<V>[]): (bytes: Uint8Array, key: string) => boolean;
  /** Begins the next entry of a step. False if the step has had its share. */
  nextEntry(): boolean;
  /** For each entry that a transaction reads or writes. */
  charge(key: string, value: Uint8Array | null): void;
  /** For other work that the visitor causes, in the interpreter's steps. */
  spend(steps: number): void;
  /** What a discovery run gets in place of a value. */
  standIn(): unknown;
}
