import { createHash } from 'node:crypto';
import type { CheckedVisitor } from '../code/registry.js';
import { checkKinds } from '../indexes/bound-kinds.js';
import type { IndexRange } from '../model/index-range.js';
import type { Range } from '../model/key-range.js';
import type { Stage, Terminal } from '../model/stages.js';
import { Visitor } from '../model/visitor.js';
import type { Visibility } from '../rules/visibility.js';
import type { Snapshot } from '../store/store.js';
import type { Services } from '../transaction/services.js';
import type { IdleReads } from './idle-reads.js';
import type { Residents } from './residents.js';

/** A query, less its terminal. */
export interface Query {
  readonly map: string;
  /** With an index, only its direction. */
  readonly range: Range;
  readonly index: IndexRange | null;
  readonly stages: readonly Stage<CheckedVisitor>[];
  /** No stage may meet an entry that this hides. Undefined if none is hidden. */
  readonly visibility: Visibility | undefined;
}

/** As a client sends it. What its user may see is known only once it has its snapshot. */
export type AskedQuery = Omit<Query, 'visibility'>;

export interface PageRequest {
  readonly kind: 'page';
  readonly size: number;
  readonly after: string | null;
  /** A client can forge `after`, so code in it is code that the client sends. */
  readonly mayHoldCode: boolean;
}

export interface KeysRequest {
  readonly kind: 'keys';
  readonly after: string | null;
  /** An earlier step has found a scan cheaper than an index. */
  readonly scans: boolean;
}

export type Ending =
  Terminal<CheckedVisitor> | { readonly kind: 'explain' } | PageRequest | KeysRequest;

export interface QueryServices extends Services {
  readonly residents: Residents;
  readonly idleReads: IdleReads;
}

/** The same entries in key order: a range of an index becomes a first stage. A first read checks the bounds. */
export async function inKeyOrder(
  { catalogs }: Services,
  query: Query,
  snapshot: Snapshot,
  isFirst: boolean,
): Promise<Query> {
  if (query.index === null) return query;
  const catalog = await catalogs.load(snapshot.head.catalog);
  const { index, indexKeys, parts } = catalog.resolve(query.map, query.index);
  if (isFirst && query.visibility === undefined) await checkKinds(snapshot, index, parts);
  const { function: keyOf, multi } = index;
  const stage = { kind: 'indexed', visitor: keyOf.visitor, multi, indexKeys } as const;
  return { ...query, index: null, stages: [stage, ...query.stages] };
}

/** Whether a stage looks at each entry by itself. */
export function isPerEntry({ kind }: Stage<unknown>): boolean {
  return kind === 'filter' || kind === 'indexed' || kind === 'map' || kind === 'flatMap';
}

/** The visitors in stages, terminals and sinks. */
export function visitorsIn(part: unknown, found: CheckedVisitor[] = []): CheckedVisitor[] {
  if (part instanceof Visitor) found.push(part);
  else if (typeof part === 'object' && part !== null && !(part instanceof Uint8Array))
    for (const inner of Object.values(part)) visitorsIn(inner, found);
  return found;
}

/** The same for the same code, captures and range. */
export function fingerprint(whole: unknown): string {
  const text = JSON.stringify(
    whole,
    function (this: Record<string, unknown>, name, converted: unknown) {
      // The items of a bound repeat it, and page tokens that are in use were made without them.
      if (name === 'items') return undefined;
      const part = this[name];
      if (part instanceof Uint8Array) return createHash('sha256').update(part).digest('base64');
      return part instanceof Visitor ? [part.captures, part.codes.map(({ id }) => id)] : converted;
    },
  );
  return createHash('sha256').update(text).digest('base64');
}

/** Whether a query may end before it has seen every row. */
export function mayStopEarly({ stages }: Query, endsEarly: boolean): boolean {
  const firstBarrier = stages.find(({ kind }) => ['sort', 'group', 'limit'].includes(kind));
  if (firstBarrier !== undefined) return firstBarrier.kind === 'limit';
  return endsEarly;
}
