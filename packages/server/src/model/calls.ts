// The calls that run a client's function on entries, and what a run of one gives. `V` is the form of
// a visitor, which differs on the two sides of the sandbox's pipe.
import type { MapsArgument } from '@sojourn/serializer/protocol';
import type { TtlWindow } from './entry.js';
import type { Failure } from './failures.js';
import type { IndexRange } from './index-range.js';
import type { Range } from './key-range.js';
import type { Stage } from './stages.js';
import { type TransactionWrite, unpackWrites } from './writes.js';

export interface ApplyToKeyCall<V> {
  readonly kind: 'applyToKey';
  readonly map: string;
  readonly key: string;
  readonly visitor: V;
}

export interface UpdateKeyCall<V> extends Omit<ApplyToKeyCall<V>, 'kind'> {
  readonly kind: 'updateKey';
  readonly initial: Uint8Array | null;
  readonly returning: V | null;
  readonly window: TtlWindow;
}

/** A step of `updateEach` or `deleteEach`. A step may stop short, so the engine may cut its `keys`. */
export interface ChangeEachCall<V> {
  readonly kind: 'changeEach';
  readonly map: string;
  readonly keys: string[];
  /** Each entry must pass them. */
  readonly stages: readonly Stage<V>[];
  /** Null deletes. */
  readonly updater: V | null;
}

export interface TransactionCall<V> {
  readonly kind: 'applyTo' | 'update';
  /** A map may be named twice. */
  readonly maps: readonly string[];
  readonly argument: MapsArgument;
  readonly visitor: V;
  /** For a user's facts: the encoded claims, which the visitor gets after the maps. */
  readonly user?: Uint8Array;
}

export type VisitorCall<V> =
  ApplyToKeyCall<V> | UpdateKeyCall<V> | ChangeEachCall<V> | TransactionCall<V>;

/** One run of a trigger, on a change of one entry. */
export interface TriggerCall<V> extends Omit<TransactionCall<V>, 'kind' | 'user'> {
  readonly kind: 'trigger';
  /** The entry's map, which need not be among `maps`. */
  readonly home: string;
  readonly key: string;
  readonly before: Uint8Array | null;
  readonly after: Uint8Array | null;
  readonly cause: 'write' | 'expiry';
  /** The encoded claims and facts. */
  readonly user: Uint8Array | null;
}

export type AnyCall<V> = VisitorCall<V> | TriggerCall<V>;

export type Outcome<Writes = readonly TransactionWrite[]> =
  /** With a null `result`, the answer is the value that was written, if there is one. */
  | { readonly kind: 'done'; readonly result: Uint8Array | null; readonly writes: Writes }
  | { readonly kind: 'failed'; readonly failure: Failure };

/** With `pages`, only the writes of that many. */
export function unpackOutcome(outcome: Outcome<readonly Uint8Array[]>, pages?: number): Outcome {
  if (outcome.kind === 'failed') return outcome;
  return { ...outcome, writes: outcome.writes.slice(0, pages).flatMap(unpackWrites) };
}

/** What `keys`, `values` or `entries` visits. With an index, `keys` gives only the direction. */
export interface ReadRange {
  readonly keys: Range;
  readonly index: IndexRange | null;
  /** Null for no limit. */
  readonly limit: number | null;
}

/** An entry's place in a range. In key order the index key is empty. */
export interface Place {
  readonly indexKey: string;
  readonly key: string;
}
