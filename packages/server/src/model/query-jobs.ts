// What the server and the guest say to each other about queries and resident copies.
import type { LogLine } from '@sojourn/serializer/protocol';
import type { KeyedValue } from './entry.js';
import type { SumState } from './exact-sum.js';
import type { Failure } from './failures.js';
import type { Stage, Terminal } from './stages.js';
import type { VisitorRef } from './visitor.js';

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
  rows: KeyedValue;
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
  readonly seed: string;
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

export const END_OF_ROWS: RowPage = { keys: [], values: [] };

export interface StepJob<V = VisitorRef> {
  readonly kind: 'step';
  readonly query: number;
  /** With the first step only. */
  readonly plan: QueryPlan<V> | null;
  readonly page: RowPage | null;
  /** The unread rows of its last page are to be left out, since the next page has them again. */
  readonly dropsPage: boolean;
}

export type StepOutcome =
  | {
      readonly kind: 'paused' | 'needsPage' | 'done';
      readonly logs: LogLine[] | null;
      readonly items: unknown[];
      /** How many rows at the end of its page the query has yet to visit. */
      readonly unread: number;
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

/** Answers with the bytes that each row would take in a copy. */
export interface WeighJob {
  readonly kind: 'weigh';
  readonly page: RowPage;
}

export interface DropJob {
  readonly kind: 'drop';
  readonly queries?: readonly number[];
  /** Queries whose next step will drop their page. It can be freed now. */
  readonly pagesOf?: readonly number[];
  readonly residents?: readonly number[];
}
