// What the server and the guest say to each other. `V` is the form of a visitor: the server puts a
// `Visitor` in a job, and the guest finds a `VisitorRef` there.
import type { ErrorCode } from '@sojourn/serializer';
import type { Locale } from '@sojourn/serializer/internal';
import type { LogLine, MapsArgument } from '@sojourn/serializer/protocol';
import type { SumState } from './exact-sum.js';
import type { Subject } from './rule-arguments.js';
import type { Stage, Terminal } from './stages.js';
import type { Place, ReadRange } from './transaction-range.js';
import type { TtlWindow } from './transaction-writes.js';
import type { UpdaterTraits } from './update-result.js';

export interface GuestSettings {
  keyBytes: number;
  valueBytes: number;
  sourceBytes: number;
  nesting: number;
  transactionBytes: number;
  consoleBytes: number;
  cachedCode: number;
}

export interface VisitorRef {
  readonly captures: Uint8Array | null;
  /** Of its own code, then of the code that its captures hold. */
  readonly serials: readonly number[];
  /** Null for the server's own. */
  readonly locale: Locale | null;
}

export interface Definition {
  readonly serial: number;
  readonly source: string;
  readonly names: readonly string[];
}

/** Evaluates the server's libraries. It is the first job of a process, if the server has any. */
export interface LoadJob {
  readonly kind: 'load';
  readonly names: readonly string[];
  readonly script: string;
  /** What the clock says meanwhile. */
  readonly now: number;
}

export interface LoadOutcome {
  /** The names that each library has objects or functions under. Null is its namespace. */
  readonly exports: readonly (readonly (string | null)[])[];
  readonly failure: { readonly library: string | null; readonly message: string } | null;
}

/** One round trip to a process. */
export interface Exchange<V = VisitorRef> {
  /** The guest starts no unit of work after this, so one that is cut off had the rest to itself. */
  readonly softMs: number;
  readonly jobs: readonly Job<V>[];
  readonly forgetsCode: boolean;
  readonly definitions: readonly Definition[];
}

export interface JobReport {
  ms: number;
  /** One for each unit that ended. */
  readonly outcomes: unknown[];
}

export interface Reply {
  /** The last job was stopped at the hard limit. `logs` are of the unit that it was on. */
  readonly cutOff: boolean;
  /** That may have left a library's own variables half changed, so the process must be replaced. */
  readonly isSpoiled: boolean;
  readonly logs: LogLine[] | null;
  /** Of the jobs that were started. */
  readonly reports: JobReport[];
}

export interface Failure {
  readonly code: ErrorCode;
  readonly message: string;
  /** The entry that was being visited. */
  readonly key: string | null;
  /** Of the function that was running. */
  readonly serial: number | null;
  readonly thrown: Uint8Array | null;
}

export const MISSING_KEY: Pick<Failure, 'code' | 'message'> = {
  code: 'KEY_NOT_FOUND',
  message: 'The key is missing. Pass { initial } to updateKey to start from a value.',
};

export interface Updater<V = VisitorRef> extends UpdaterTraits {
  readonly visitor: V;
}

/** A step of `updateEach` or `deleteEach` ends once it has written this much. */
export const STEP_WRITE_BYTES = 2 * 1024 * 1024;

/** `slot` indexes the job's entries, and `maps` its `sizes`. A call sees the writes of those before. */
export type SandboxCall<V = VisitorRef> =
  | {
      readonly kind: 'put';
      readonly slot: number;
      readonly value: Uint8Array | null;
      readonly expiresAt: number;
    }
  | { readonly kind: 'apply'; readonly slot: number; readonly visitor: V }
  | {
      readonly kind: 'update';
      readonly slot: number;
      readonly updater: Updater<V>;
      readonly initial: Uint8Array | null;
      readonly returning: V | null;
      readonly window: TtlWindow;
    }
  | {
      readonly kind: 'changeEach';
      readonly slots: readonly number[];
      readonly stages: readonly Stage<V>[];
      /** Null deletes. */
      readonly updater: Updater<V> | null;
    }
  | {
      readonly kind: 'transact';
      readonly maps: readonly number[];
      readonly argument: MapsArgument;
      readonly visitor: V;
      readonly writable: boolean;
      /** With false, no object that it reads or sets needs to be watched. */
      readonly mayChangeObjects: boolean;
      readonly setsVariable: boolean;
    };

/**
 * How a transaction gets at an entry that its job does not hold.
 * - `discover`: it goes on with a stand-in, only to name more keys, and must run again.
 * - `fetch`: it waits while the server reads the entry. Only for a process of its own.
 */
export type MissPolicy = 'discover' | 'fetch';

export function newSeed(): number {
  return Math.floor(Math.random() * 2 ** 52);
}

export interface CallsJob<V = VisitorRef> {
  readonly kind: 'calls';
  readonly now: number;
  readonly seed: number;
  /** The size of each map, or null if it must be fetched. */
  readonly sizes: readonly (number | null)[];
  // The entries, by slot. A missing key has a null value.
  readonly maps: number[];
  readonly keys: string[];
  readonly values: (Uint8Array | null)[];
  readonly expiries: number[];
  readonly calls: readonly SandboxCall<V>[];
  /** For a transaction in a process of its own. `fetched` has each `Fetched` so far, encoded. */
  readonly isolated: {
    readonly onMiss: MissPolicy;
    readonly fetched: readonly Uint8Array[];
  } | null;
}

/** What a running transaction asks for. */
export type Fetch = { readonly map: number } & (
  | { readonly kind: 'keys'; readonly keys: readonly string[] }
  | { readonly kind: 'size' }
  // The next entries of the range.
  | { readonly kind: 'page'; readonly rangeId: string; readonly range: ReadRange }
  // Where its own writes lie in a range of an index.
  | {
      readonly kind: 'places';
      readonly range: ReadRange;
      readonly keys: readonly string[];
      readonly values: readonly Uint8Array[];
    }
);

export interface FetchedEntries {
  readonly kind: 'entries';
  readonly map: number;
  readonly keys: readonly string[];
  readonly values: readonly (Uint8Array | null)[];
  readonly expiries: readonly number[];
  /** If they are the next of a range. In key order they have no tokens. */
  readonly page: {
    readonly rangeId: string;
    readonly tokens: readonly string[];
    readonly isLast: boolean;
  } | null;
}

export type Fetched =
  | FetchedEntries
  | { readonly kind: 'size'; readonly map: number; readonly size: number }
  | { readonly kind: 'places'; readonly places: readonly Place[] }
  // The range cannot be read, which is the visitor's error.
  | { readonly kind: 'invalid'; readonly code: ErrorCode; readonly message: string }
  // The server has given the run up.
  | { readonly kind: 'refused' };

interface Ran {
  ms: number;
  logs: LogLine[] | null;
}

export type FinalOutcome = Ran &
  // An update with no `returning` has a `stored` value and no `result`.
  (
    | {
        readonly kind: 'done';
        readonly result: Uint8Array | null;
        readonly stored: Uint8Array | null;
      }
    | {
        readonly kind: 'transacted';
        readonly result: Uint8Array;
        /** In pages of `packWrites`. */
        readonly writes: readonly Uint8Array[];
        readonly usedSize: boolean;
      }
    | {
        readonly kind: 'stepped';
        /** How many of its keys were tested. */
        readonly done: number;
        readonly writes: readonly Uint8Array[];
      }
    | { readonly kind: 'failed'; readonly failure: Failure }
  );

/** The transaction read what its job did not hold, so this run is void. */
export interface MissedOutcome extends Ran {
  readonly kind: 'missed';
  /** For each of the transaction's maps. */
  readonly keys: readonly (readonly string[])[];
  readonly wantsScan: boolean;
  readonly cutOff: boolean;
}

export type CallOutcome = FinalOutcome | MissedOutcome;

/** The last unit of a page, and how many of its elements were given. See `Pager`. */
export interface PageEnd {
  readonly key: string;
  readonly arrival: number;
  readonly given: number;
  /** After a sort: as much of it as the comparator reads. */
  readonly element: Uint8Array | null;
}

export interface PageSink {
  readonly kind: 'page';
  readonly size: number;
  readonly after: PageEnd | null;
  /** Of ties in a sort. */
  readonly reverse: boolean;
  /** Null for all. */
  readonly comparedFields: readonly string[] | null;
  /** The rows come in the order of the query's sort. */
  readonly isPresorted: boolean;
}

/** How many elements a sink can use. A page looks one ahead, and may meet its predecessor's last. */
export function wantedBy(sink: Sink<unknown>): number {
  if (sink.kind === 'page') return sink.size + (sink.after?.element ? 2 : 1);
  return sink.kind === 'terminal' && sink.terminal.kind === 'first' ? 1 : Number.POSITIVE_INFINITY;
}

/** Where a query's elements end up. Each gives the items that `SinkItems` lists. */
export type Sink<V = VisitorRef> =
  | { readonly kind: 'terminal'; readonly terminal: Terminal<V> }
  | { readonly kind: 'explain'; readonly index: string | null }
  | PageSink
  | { readonly kind: 'stream' }
  | { readonly kind: 'rows' }
  | { readonly kind: 'aggregate'; readonly numberOf: V | null }
  | { readonly kind: 'top'; readonly compare: V; readonly count: number };

export interface SinkItems {
  /** One item: the result. */
  terminal: Uint8Array;
  explain: Uint8Array;
  /** One item. Its `end` is null for the last page. */
  page: { readonly result: Uint8Array; readonly end: PageEnd | null };
  /** Each element. */
  stream: Uint8Array;
  /** What a subscriber sees of each matching entry. */
  rows: { readonly key: string; readonly value: Uint8Array };
  /** One item. */
  aggregate: SumState;
  /** The first `count` in order, each with its index among the elements that came in. */
  top: { readonly key: string; readonly arrival: number };
}

export interface ResidentRange {
  readonly id: number;
  readonly gte: string | undefined;
  readonly lt: string | undefined;
  readonly reverse: boolean;
}

export interface QueryPlan<V = VisitorRef> {
  /** Null in a live query, which may read neither the clock nor random numbers. */
  readonly now: number | null;
  readonly seed: number;
  /** Null when the rows come in pages. */
  readonly resident: ResidentRange | null;
  readonly copiesRows: boolean;
  readonly stages: readonly Stage<V>[];
  readonly sink: Sink<V>;
}

/** An empty page ends the rows. */
export interface RowPage {
  readonly keys: readonly string[];
  readonly values: readonly Uint8Array[];
}

export interface StepJob<V = VisitorRef> {
  readonly kind: 'step';
  readonly query: number;
  /** With the first step only. */
  readonly plan: QueryPlan<V> | null;
  readonly page: RowPage | null;
}

export type StepOutcome =
  | {
      readonly kind: 'paused' | 'needsPage' | 'done';
      readonly logs: LogLine[] | null;
      readonly items: unknown[];
      /** Ends the query, after the items. */
      readonly failure: Failure | null;
    }
  // This process does not know the query or its resident copy.
  | { readonly kind: 'unknown' }
  // A stage wrote to a shared row, so the query needs copies.
  | { readonly kind: 'mutates' };

/** Answers with the copy's estimated bytes, or with null if this process does not have it. */
export type ResidentJob =
  | {
      readonly kind: 'append';
      readonly resident: number;
      readonly isFirst: boolean;
      readonly page: RowPage;
    }
  | {
      readonly kind: 'patch';
      readonly resident: number;
      readonly keys: readonly string[];
      readonly values: readonly (Uint8Array | null)[];
    };

export interface DropJob {
  readonly kind: 'drop';
  readonly queries: readonly number[];
  readonly residents: readonly number[];
}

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

export interface ProjectOutcome extends Ran {
  /** How many of the unit's changes were evaluated. A failure is of the one after them. */
  done: number;
  readonly matches: Match[];
  failure: Failure | null;
}

/** Gives the tokens of each entry in an index. */
export interface TokensJob<V = VisitorRef> {
  readonly kind: 'tokens';
  readonly keyOf: V;
  readonly multi: boolean;
  readonly keys: readonly string[];
  readonly values: readonly Uint8Array[];
}

/** Asks an access rule about each subject. */
export interface VerdictsJob<V = VisitorRef> {
  readonly kind: 'verdicts';
  readonly rule: V;
  /** The encoded claims. */
  readonly user: Uint8Array;
  readonly map: string;
  readonly seed: number;
  readonly subjects: readonly Subject[];
}

export interface VerdictOutcome {
  allows: boolean;
  /** What the rule threw, in words. */
  failure: string | null;
  logs: LogLine[] | null;
}

export type Job<V = VisitorRef> =
  | LoadJob
  | CallsJob<V>
  | TokensJob<V>
  | VerdictsJob<V>
  | StepJob<V>
  | ResidentJob
  | DropJob
  | ProjectJob<V>;
