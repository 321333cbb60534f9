// The jobs that run one function on each of many entries: for live queries, indexes and rules.
import type { LogLine } from '@sojourn/serializer/protocol';
import type { Failure } from './failures.js';
import type { Subject } from './rule-arguments.js';
import type { Stage } from './stages.js';
import type { VisitorRef } from './visitor.js';

/** Gives an entry's encoded projection or, with `numbers`, a number for each of its elements. */
export interface Projection<V = VisitorRef> {
  readonly stages: readonly Stage<V>[];
  readonly numbers: { readonly of: V | null } | null;
  readonly copiesRows: boolean;
}

export interface ProjectJob<V = VisitorRef> {
  readonly kind: 'project';
  readonly keys: readonly string[];
  readonly befores: readonly (Uint8Array | null)[];
  readonly afters: readonly (Uint8Array | null)[];
  readonly units: readonly {
    readonly projection: Projection<V>;
    readonly changes: readonly number[];
    /** For each of the changes, the `Side`s that it may see. Null if it may see all. */
    readonly sides: readonly number[] | null;
  }[];
}

/** Bits for the two values of a change. */
export const Side = { Before: 1, After: 2, Both: 3 } as const;

/** Null where the entry is missing or does not match. */
export type Projected = Uint8Array | number[] | null;

/** A change whose entry matched before it, after it, or both. */
export interface Match {
  readonly change: number;
  readonly before: Projected;
  readonly after: Projected;
}

export interface ProjectOutcome {
  ms: number;
  logs: LogLine[] | null;
  /** How many of the unit's changes were evaluated. A failure is of the one after them. */
  done: number;
  readonly matches: Match[];
  failure: Failure | null;
}

/** Gives the index keys of each entry in an index. */
export interface IndexKeysJob<V = VisitorRef> {
  readonly kind: 'indexKeys';
  readonly keyOf: V;
  readonly multi: boolean;
  readonly keys: readonly string[];
  readonly values: readonly Uint8Array[];
}

/** Asks an access rule about each subject. */
export interface VerdictsJob<V = VisitorRef> {
  readonly kind: 'verdicts';
  readonly rule: V;
  /** The encoded claims. The rule must allow for each of these. */
  readonly users: readonly Uint8Array[];
  readonly map: string;
  readonly seed: string;
  readonly subjects: readonly Subject[];
}

export interface VerdictOutcome {
  allows: boolean;
  /** What a write rule gave to `refuse`. */
  reason: string | null;
  /** What the rule threw, in words. */
  failure: string | null;
  logs: LogLine[] | null;
}
