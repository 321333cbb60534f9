// Chooses where a query's rows come from. An index only proposes them: the query's own stages run on
// them all the same, in the order of a scan.
import type { Catalog, Index } from '../../indexes/catalog.js';
import { fetchEntries } from '../../indexes/scan.js';
import type { IndexKeyRange } from '../../model/index-range.js';
import { isWhole, type Range } from '../../model/key-range.js';
import { neededBy } from '../../model/stages.js';
import type { Rows, Snapshot } from '../../store/store.js';
import type { IdleRead } from '../idle-reads.js';
import type { Query, QueryServices } from '../query.js';
import { type Rest, restOf } from '../row-reader.js';
import { Candidates, LookupKeys } from './candidates.js';
import { readNamed, readSorted, type Seek } from './index-order.js';
import { findOptions, type Lookup, type Options, type Reading, readQuery } from './options.js';

/** So few rows are always worth fetching one by one. */
const FEW_ROWS = 1024;
/** Enough to tell which of several indexes is the selective one. */
const PROBED_ROWS = 128;
const MAX_COLLECTED_ROWS = 250_000;
// How many rows of a scan cost as much as one that is fetched by index.
const RESIDENT_ROWS_A_FETCH = 64;
const STORED_ROWS_A_FETCH = 3;

/** What the query's consumer will take. */
export interface Demand {
  /** How many elements, at most. */
  readonly wanted: number;
  /** The query's clock, or null for a live query. */
  readonly now: number | null;
  /** The client sees which rows were read, so hidden entries must not sway the plan. */
  readonly isShown?: boolean;
  /** It sorts for pages, which make a total order of any comparator. */
  readonly isPaged?: boolean;
  /** Where its last page ended in an index, or null if that was in none. */
  readonly seek?: (Seek & { readonly identity: string }) | null;
}

export interface AccessPath {
  /** The query as it is to be run. */
  readonly query: Query;
  readonly index: Index | undefined;
  /** Undefined for a scan of the query's range. */
  readonly pages: ((rest?: Rest) => AsyncIterable<Rows>) | undefined;
  /** The keys that a lookup has collected. Once they are released, `pages` collects them again. */
  readonly keys?: IdleRead;
  /** If the rows come in the order of these index keys of `index`. */
  readonly order?: { readonly indexKeys: IndexKeyRange; readonly sortStage: number | undefined };
  /** It is likely to read few rows. */
  readonly isShort: boolean;
  /** An index fits, and a scan is cheaper. */
  readonly hasPassedOver?: boolean;
}

/** How many of the rows that pass its filters the query reads at most. */
function matchesNeeded({ stages }: Query, wanted: number): number {
  const end = stages.findIndex(({ kind }) => kind !== 'filter' && kind !== 'indexed');
  return neededBy(end === -1 ? [] : stages.slice(end), wanted);
}

function seekOf({ indexKey, key }: Rest): Seek {
  return { indexKey, key, includesIt: false };
}

export function scanOf(query: Query, wanted: number): AccessPath {
  return {
    query,
    index: undefined,
    pages: undefined,
    isShort: neededBy(query.stages, wanted) <= FEW_ROWS,
  };
}

export async function planAccess(
  services: QueryServices,
  query: Query,
  snapshot: Snapshot,
  demand: Demand,
): Promise<AccessPath> {
  const { catalogs, limits } = services;
  const catalog =
    catalogs.peek(snapshot.head.catalog) ?? (await catalogs.load(snapshot.head.catalog));
  if (query.index !== null) {
    const { index, indexKeys, parts } = catalog.resolve(query.map, query.index);
    // A later page, or a later run of a watch, may well find nothing left of the bound's kind.
    const isChecked = query.visibility === undefined && !demand.seek && demand.now !== null;
    const source = {
      index,
      indexKeys,
      parts: isChecked ? parts : [],
      reverse: query.range.reverse ?? false,
    };
    const needed = neededBy(query.stages, demand.wanted);
    const pages = (rest?: Rest): AsyncIterable<Rows> =>
      rest === undefined
        ? readNamed(services, snapshot, source, needed, demand.seek ?? undefined)
        : readNamed(services, snapshot, { ...source, parts: [] }, rest.rows, seekOf(rest));
    return { query, index, pages, order: { indexKeys, sortStage: undefined }, isShort: true };
  }
  if (snapshot.head.size === 0 && query.visibility === undefined)
    return scanOf(query, demand.wanted);
  const reading = readQuery(query, limits, demand.now);
  return new Planner(services, query, snapshot, demand).choose(
    reading,
    findOptions(reading, query.range, catalog, limits),
    catalog,
  );
}

class Planner {
  readonly #services: QueryServices;
  readonly #snapshot: Snapshot;
  readonly #demand: Demand;
  #query: Query;

  constructor(services: QueryServices, query: Query, snapshot: Snapshot, demand: Demand) {
    this.#services = services;
    this.#query = query;
    this.#snapshot = snapshot;
    this.#demand = demand;
  }

  async choose({ sort }: Reading, options: Options, catalog: Catalog): Promise<AccessPath> {
    const { keyRanges } = options;
    const lookups = [...this.#namedLookups(catalog), ...options.lookups];
    if (keyRanges?.length) this.#query = { ...this.#query, range: hullOf(keyRanges) };
    const isByKey = keyRanges?.every(({ gte, lt }) => lt === `${gte}\0`);
    if (keyRanges !== undefined && (isByKey || lookups.length === 0))
      return this.#byKeys(keyRanges);

    const { wanted, isShown } = this.#demand;
    const isFiltered = this.#query.visibility !== undefined;
    if (isFiltered && isShown) {
      const first = await this.#firstWithin(lookups.slice(0, 1), MAX_COLLECTED_ROWS, true);
      return first ?? scanOf(this.#query, wanted);
    }
    const sortedCount = sort && neededBy(this.#query.stages.slice(sort.stage + 1), wanted);
    const maySort = sort && Number.isFinite(sortedCount) && isWhole(this.#query.range);
    if (maySort && options.ordered.length > 0) {
      // A walk in order pays for each entry that fails the filter, so a selective index goes first.
      const ordering = new Set(options.ordered.map(({ index }) => index));
      const others = lookups.filter(({ parts }) => parts.some(({ index }) => !ordering.has(index)));
      // Under a rule it also pays for all the entries of other users.
      const selectiveRows = isFiltered ? this.#worthCollecting(sortedCount as number) : PROBED_ROWS;
      const access =
        (await this.#firstWithin(others, selectiveRows, false)) ??
        (await this.#inOrder(options, sort, sortedCount as number));
      if (access !== undefined) return access;
    }
    const needed = matchesNeeded(this.#query, wanted);
    const access =
      (lookups.length > 1 ? await this.#firstWithin(lookups, PROBED_ROWS, false) : undefined) ??
      (await this.#firstWithin(lookups, this.#worthCollecting(needed), Number.isFinite(needed)));
    if (access !== undefined) return access;
    return {
      ...(keyRanges ? this.#byKeys(keyRanges) : scanOf(this.#query, wanted)),
      hasPassedOver: lookups.length > 0,
    };
  }

  /** For a query whose first stage stands for a range of an index. */
  #namedLookups({ maintained }: Catalog): Lookup[] {
    const [stage] = this.#query.stages;
    if (stage?.kind !== 'indexed') return [];
    const index = maintained.find(
      (each) => each.isUsable && each.function.visitor === stage.visitor,
    );
    const fits = index?.record.state === 'ready' && index.multi === stage.multi;
    return fits ? [{ parts: [{ index, ranges: [stage.indexKeys] }], keyRanges: [] }] : [];
  }

  #worthCollecting(needed: number): number {
    const { size } = this.#snapshot.head;
    const { map, range, visibility } = this.#query;
    const scanRows =
      visibility === undefined && this.#services.residents.has(map)
        ? RESIDENT_ROWS_A_FETCH
        : STORED_ROWS_A_FETCH;
    // With m matches, a scan that stops early reads about needed × size / m rows.
    const breakEven = Math.min(size / scanRows, 2 * Math.sqrt(needed * size));
    // The size of a range of keys is not known, and it may be small.
    const most = isWhole(range) || Number.isFinite(needed) ? MAX_COLLECTED_ROWS : 16 * FEW_ROWS;
    return Math.max(FEW_ROWS, Math.min(most, breakEven));
  }

  #byKeys(ranges: readonly Range[]): AccessPath {
    const snapshot = this.#snapshot;
    const isFew = ranges.every(({ gte, lt }) => lt === `${gte}\0`);
    if (ranges.length === 1 && !isFew) return scanOf(this.#query, this.#demand.wanted);
    async function* pages(rest?: Rest): AsyncGenerator<Rows> {
      const left = ranges
        .map((range) => restOf(range, rest))
        .filter(({ gte, lt }) => lt === undefined || gte !== lt);
      if (isFew)
        yield* fetchEntries(
          snapshot,
          left.map(({ gte = '' }) => gte),
        );
      else for (const range of left) yield* snapshot.scan(range, rest?.rows);
    }
    return { query: this.#query, index: undefined, pages, isShort: isFew };
  }

  async #firstWithin(
    lookups: readonly Lookup[],
    maxRows: number,
    mayStream: boolean,
  ): Promise<AccessPath | undefined> {
    const query = this.#query;
    for (const lookup of lookups) {
      const candidates = await Candidates.gather(
        this.#snapshot,
        lookup,
        query.range,
        maxRows,
        mayStream,
      );
      if (candidates === undefined) continue;
      const isShort = mayStream || (candidates.count ?? 0) <= FEW_ROWS;
      const keys = new LookupKeys(this.#snapshot, lookup, query.range, candidates);
      return {
        query,
        index: lookup.parts[0]?.index,
        pages: (rest) => keys.pages(rest),
        keys,
        isShort,
      };
    }
    return undefined;
  }

  /** The sort is left out, so every entry that it could be given must be one that it orders as the index does. */
  async #inOrder(
    { ordered }: Options,
    { order, stage }: NonNullable<Reading['sort']>,
    count: number,
  ): Promise<AccessPath | undefined> {
    const [query, snapshot] = [this.#query, this.#snapshot];
    const { seek, isPaged } = this.#demand;
    for (const { index, byKind, others } of ordered) {
      if (seek === null || (seek && seek.identity !== index.function.identity)) continue;
      if (order.reordersTies && !isPaged && !(index.unique && !index.function.isCompound)) continue;
      const kinds = [...byKind.values()];
      const pages = await snapshot.readIndex(
        [...kinds, ...others].map((range) => ({ span: index.spanOf(range), limit: 1 })),
      );
      const occupied = pages.flatMap(({ rows, rest }, at) => (rows.length > 0 || rest ? at : []));
      const indexKeys = kinds[occupied[0] ?? 0];
      if (occupied.length > 1 || indexKeys === undefined) continue;
      if (seek && (seek.indexKey < indexKeys.gte || seek.indexKey >= indexKeys.lt)) continue;
      const source = {
        index,
        indexKeys,
        descends: order.descends,
        reverse: query.range.reverse ?? false,
      };
      return {
        query: isPaged ? query : { ...query, stages: query.stages.toSpliced(stage, 1) },
        index,
        pages: (rest) => readSorted(snapshot, source, count, rest ? seekOf(rest) : seek),
        order: { indexKeys, sortStage: stage },
        isShort: count <= FEW_ROWS,
      };
    }
    return undefined;
  }
}

function hullOf(ranges: readonly Range[]): Range {
  const { reverse } = ranges[0] as Range;
  const [first, last] = reverse ? [ranges.at(-1), ranges[0]] : [ranges[0], ranges.at(-1)];
  return { gte: first?.gte, lt: last?.lt, reverse };
}
