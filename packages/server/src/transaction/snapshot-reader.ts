// One map as a transaction reads it without the locks: a snapshot, less the entries that the user may
// not see. All that is read goes into the transaction's read set.

import { SojournError } from '@sojourn/serializer';
import { tooLarge } from '../base/errors.js';
import { invariant } from '../base/invariant.js';
import { checkKinds } from '../indexes/bound-kinds.js';
import type { Index, NamedRange } from '../indexes/catalog.js';
import { requireIndexKeys } from '../indexes/entry-keys.js';
import { type IndexedRows, placesWithin, readIndexed, spanUpTo } from '../indexes/scan.js';
import type { Fetch, Fetched, FetchedEntries, MapUse } from '../model/call-jobs.js';
import type { ReadRange } from '../model/calls.js';
import { earlierExpiry } from '../model/entry.js';
import type { IndexRange } from '../model/index-range.js';
import type { ReadSet } from '../model/read-set.js';
import { type Span, spanOfKeys, WHOLE_MAP } from '../model/spans.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import { emptyRows } from '../store/entry-record.js';
import { countEntries, FilteredSnapshot } from '../store/filtered-snapshot.js';
import type { Head, Rows, Snapshot } from '../store/store.js';
import type { MapState } from './map-state.js';
import type { Services } from './services.js';
import type { Transaction } from './transaction.js';

const ROW_OVERHEAD = 32;

/** What the readers of one run have read together. Scans count apart, since they read ahead. */
export interface ReadBytes {
  byKey: number;
  byScan: number;
}

interface OpenRange {
  readonly span: Span;
  readonly index: Index | undefined;
  readonly pages: AsyncIterator<Rows | IndexedRows>;
}

export class SnapshotReader {
  readonly map: MapState;
  readonly head: Head;
  readonly reads: ReadSet;
  /** When the first of the entries that were read expires, or 0. */
  expiresAt = 0;
  readonly #services: Services;
  readonly #snapshot: Snapshot;
  readonly #isUnderRule: boolean;
  readonly #bytes: ReadBytes;
  readonly #wayOut: string;
  readonly #ranges = new Map<string, OpenRange>();

  constructor(
    services: Services,
    transaction: Transaction,
    map: MapState,
    whole: Snapshot,
    bytes: ReadBytes,
  ) {
    const visibility = transaction.policyOf(map)?.visibility;
    this.map = map;
    this.head = whole.head;
    this.reads = transaction.readsOf(map);
    this.#services = services;
    // A second run holds the maps' locks, so the rule gets no more time than the call.
    const { principal } = transaction;
    this.#snapshot = visiblePart(services.runner, whole, visibility, principal, 'callMs');
    this.#isUnderRule = visibility !== undefined;
    this.#bytes = bytes;
    this.#wayOut = transaction.wayOut;
  }

  /** Null if the entries have to be counted. */
  get size(): number | null {
    return this.#snapshot instanceof FilteredSnapshot ? null : this.head.size;
  }

  async answer(fetch: Fetch): Promise<Fetched> {
    if (fetch.kind === 'keys') return this.#get(fetch.keys);
    if (fetch.kind === 'size')
      return { kind: 'size', map: this.map.name, size: await countEntries(this.#snapshot) };
    const named = fetch.range.index && (await this.#resolve(fetch.range.index));
    if (named instanceof SojournError) {
      // The refusal may rest on entries outside the range, so any write conflicts with it.
      this.reads.addSpan(WHOLE_MAP);
      this.reads.lacksIndex = true;
      return { kind: 'invalid', code: named.code, message: named.message };
    }
    if (fetch.kind === 'page') return this.#nextPage(fetch.rangeId, fetch.range, named);
    invariant(named !== null, 'only a range of an index has places to find');
    const found = await requireIndexKeys(this.#services.runner, named.index, fetch.entries);
    const places = fetch.entries.flatMap(({ key }, at) =>
      placesWithin(named.indexKeys, key, found[at] ?? []),
    );
    return { kind: 'places', places };
  }

  /** Completes the read set with what only the run knows: whether it used the size, and how much of each range. */
  noteUse({ usedKeys, usedSize, ranges }: MapUse): void {
    if (usedKeys !== null) this.reads.keys.clear();
    for (const key of usedKeys ?? []) this.reads.keys.add(key);
    // Under a rule, any write may hide an entry or show one.
    if (usedSize && this.#isUnderRule) this.reads.addSpan(WHOLE_MAP);
    this.reads.usesSize ||= usedSize;
    for (const { rangeId, last } of ranges) {
      const { span, index } = this.#ranges.get(rangeId) ?? {};
      if (span !== undefined) this.reads.addSpan(spanUpTo(span, index, last));
    }
  }

  async #resolve(range: IndexRange): Promise<NamedRange | SojournError> {
    const catalog = await this.#services.catalogs.load(this.head.catalog);
    try {
      const named = catalog.resolve(this.map.name, range);
      if (!this.#isUnderRule) await checkKinds(this.#snapshot, named.index, named.parts);
      return named;
    } catch (error) {
      if (error instanceof SojournError && !error.code.startsWith('STORE_')) return error;
      throw error;
    }
  }

  async #get(keys: readonly string[]): Promise<FetchedEntries> {
    const room = this.#services.limits.transactionBytes - this.#bytes.byKey;
    const entries = await this.#snapshot.get(keys, room + 1);
    for (const [at, key] of keys.entries()) {
      this.#bytes.byKey += weigh(key, entries[at]?.value);
      this.reads.keys.add(key);
    }
    if (entries.length < keys.length || this.#isPast(this.#bytes.byKey)) throw this.#tooLarge();
    const values = entries.map((entry) => entry?.value ?? null);
    const expiries = entries.map((entry) => entry?.expiresAt ?? 0);
    this.expiresAt = expiries.reduce(earlierExpiry, this.expiresAt);
    return { kind: 'entries', map: this.map.name, keys: [...keys], values, expiries, page: null };
  }

  async #nextPage(
    rangeId: string,
    range: ReadRange,
    named: NamedRange | null,
  ): Promise<FetchedEntries> {
    const open = this.#ranges.get(rangeId) ?? this.#open(range, named);
    this.#ranges.set(rangeId, open);
    if (this.#isPast(this.#bytes.byScan)) throw this.#tooLarge();
    const next = await open.pages.next();
    const rows: Rows & { indexKeys?: string[] } = next.done ? emptyRows() : next.value;
    let count = 0;
    for (const key of rows.keys) {
      this.#bytes.byScan += weigh(key, rows.values[count]);
      if (this.#isPast(this.#bytes.byScan)) break;
      count++;
    }
    const first = <Item>(items: Item[]): Item[] => items.slice(0, count);
    this.expiresAt = rows.expiries.reduce(earlierExpiry, this.expiresAt);
    const indexKeys = first(rows.indexKeys ?? []);
    return {
      ...{ kind: 'entries', map: this.map.name },
      ...{ keys: first(rows.keys), values: first(rows.values), expiries: first(rows.expiries) },
      page: { rangeId, indexKeys, isLast: next.done === true },
    };
  }

  #open({ keys, limit }: ReadRange, named: NamedRange | null): OpenRange {
    const span = named ? named.index.spanOf(named.indexKeys, keys.reverse) : spanOfKeys(keys);
    const pages = named
      ? readIndexed(this.#snapshot, span, limit ?? Number.POSITIVE_INFINITY)
      : this.#snapshot.scan(keys);
    return { span, index: named?.index, pages: pages[Symbol.asyncIterator]() };
  }

  #isPast(bytes: number): boolean {
    return bytes > this.#services.limits.transactionBytes;
  }

  #tooLarge(): SojournError {
    const { limits } = this.#services;
    return tooLarge('What the transaction reads', 'transactionBytes', limits, this.#wayOut);
  }
}

function weigh(key: string, value: Uint8Array | undefined): number {
  return key.length + (value?.length ?? 0) + ROW_OVERHEAD;
}
