// What the server and the guest say to each other about calls.
import type { ErrorCode } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import type { AnyCall, Outcome, Place, ReadRange } from './calls.js';
import type { Entry, KeyedValue } from './entry.js';
import { mayChangeArguments, type Visitor, type VisitorRef } from './visitor.js';

/** Entries of one map, as three lists of the same length. A missing key has a null value. */
export interface PackedEntries {
  readonly map: string;
  readonly keys: string[];
  readonly values: (Uint8Array | null)[];
  readonly expiries: number[];
}

/** A write that is known already, and that comes before a call of the job. */
export interface Put {
  readonly map: string;
  readonly key: string;
  readonly after: Entry | undefined;
}

export interface SandboxCall<V = VisitorRef> {
  readonly puts: readonly Put[];
  readonly call: AnyCall<V>;
  readonly seed: string;
  /** With false, no object that a transaction reads or sets needs to be watched. */
  readonly mayChangeObjects: boolean;
}

export function sandboxCallOf(
  call: AnyCall<Visitor>,
  seed: string,
  puts: readonly Put[],
): SandboxCall<Visitor> {
  return {
    puts,
    call,
    seed,
    mayChangeObjects:
      (call.kind === 'update' || call.kind === 'trigger') && mayChangeArguments(call.visitor),
  };
}

/**
 * How a transaction gets at an entry that its job does not hold.
 * - `discover`: it goes on with a stand-in, only to name more keys, and must run again.
 * - `fetch`: it waits while the server reads the entry. Only for a process of its own.
 */
export type MissPolicy = 'discover' | 'fetch';

/** Each call sees the writes of the calls before it. */
export interface CallsJob<V = VisitorRef> {
  readonly kind: 'calls';
  /** Null for a watched view, which has no clock. */
  readonly now: number | null;
  /** A null `size` must be fetched. */
  readonly maps: readonly (PackedEntries & { readonly size: number | null })[];
  readonly calls: readonly SandboxCall<V>[];
  /** For a call in a process of its own. `fetched` has each `Fetched` so far, encoded. */
  readonly isolated: {
    readonly onMiss: MissPolicy;
    readonly fetched: readonly Uint8Array[];
  } | null;
}

/** What a running transaction asks for. */
export type Fetch = { readonly map: string } & (
  | { readonly kind: 'keys'; readonly keys: readonly string[] }
  | { readonly kind: 'size' }
  // The next entries of the range.
  | { readonly kind: 'page'; readonly rangeId: string; readonly range: ReadRange }
  // Where the transaction's own writes lie in a range of an index.
  | { readonly kind: 'places'; readonly range: ReadRange; readonly entries: readonly KeyedValue[] }
);

export interface FetchedEntries extends PackedEntries {
  readonly kind: 'entries';
  /** Set if the entries are the next of a range. In key order they have no index keys. */
  readonly page: {
    readonly rangeId: string;
    readonly indexKeys: readonly string[];
    readonly isLast: boolean;
  } | null;
}

export type Fetched =
  | FetchedEntries
  | { readonly kind: 'size'; readonly map: string; readonly size: number }
  | { readonly kind: 'places'; readonly places: Place[] }
  // The range cannot be read, which is the visitor's error.
  | { readonly kind: 'invalid'; readonly code: ErrorCode; readonly message: string }
  // The server has given the run up.
  | { readonly kind: 'refused' };

/** What a run used of one map. Pages are read ahead, so only the guest knows how far a run came. */
export interface MapUse {
  /** The keys that the job did not hold. */
  readonly missed: readonly string[];
  /** For a watched view or a trigger: the keys that the run itself asked for, of all that were fetched. */
  readonly usedKeys: readonly string[] | null;
  readonly usedSize: boolean;
  /** The last place that the run took of each range, or null if it came to the range's end. */
  readonly ranges: readonly { readonly rangeId: string; readonly last: Place | null }[];
}

/** The transaction read what its job did not hold, so its run served only to name keys. */
export interface Discovered {
  readonly kind: 'discovered';
  /** With either, another discovery run would be of no use. */
  readonly wantsScan: boolean;
  readonly wasCutOff: boolean;
}

export interface CallReport {
  readonly ms: number;
  readonly logs: LogLine[] | null;
  /** Its writes are in pages of `packWrites`. */
  readonly outcome: Outcome<readonly Uint8Array[]> | Discovered;
  /** For each of the call's maps. Empty unless the call is isolated or the run only discovered keys. */
  readonly uses: readonly MapUse[];
}
