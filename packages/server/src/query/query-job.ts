import type { CheckedVisitor } from '../code/registry.js';
import type { RowPage, Sink } from '../model/query-jobs.js';
import type { Head, Snapshot } from '../store/store.js';
import type { AccessPath } from './plan/planner.js';
import type { Query } from './query.js';
import type { Requester } from './requester.js';
import type { PlacedPage, Rest } from './row-reader.js';

export interface QueryJob<Kind extends Sink['kind'] = Sink['kind']> {
  readonly query: Query;
  readonly sink: Sink<CheckedVisitor> & { readonly kind: Kind };
  /** A snapshot, which stays the caller's to close, or rows that are already in order and visible. */
  readonly source: Snapshot | RowPage;
  /** Refuses the clock and random numbers. */
  readonly live: boolean;
  readonly requester: Requester;
  /** If the caller has planned it already, by this clock. */
  readonly planned?: { readonly access: AccessPath; readonly now: number | null };
}

export interface PlannedJob extends Omit<QueryJob, 'source'> {
  /** From the first row on, or only the `rest`. `firstRows` is how many the query is likely to need. */
  pages(firstRows?: number, rest?: Rest): AsyncIterable<PlacedPage>;
  /** Set if the rows are all entries of a range at this head, so that a resident copy has them too. */
  readonly head: Head | undefined;
  readonly isStored: boolean;
  readonly access: AccessPath;
  readonly visitors: readonly CheckedVisitor[];
  readonly now: number | null;
}
