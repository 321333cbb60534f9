import { SojournError } from '@sojourn/serializer';
import { tooLarge } from '../errors.js';
import { readKindError } from '../indexes/bound-kinds.js';
import type { NamedRange } from '../indexes/catalog.js';
import { type IndexedRows, readIndexed } from '../indexes/scan.js';
import { requireTokens } from '../indexes/tokens.js';
import { covers, type IndexRange } from '../ordering/index-range.js';
import type { Visibility } from '../rules/visibility.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import type { Fetch, Fetched, FetchedEntries } from '../sandbox/jobs.js';
import { encodeMessage } from '../sandbox/message.js';
import type { ReadRange } from '../sandbox/transaction-range.js';
import { TRANSACTION_WAY_OUT } from '../sandbox/transaction-writes.js';
import type { Services } from '../services.js';
import type { Entry, Head, Rows, Snapshot } from '../store/store.js';
import type { Call } from './call.js';
import type { MapState } from './map-state.js';
import type { Snapshots } from './snapshots.js';

const ROW_OVERHEAD = 32;
const KEYS_A_READ = 2048;

/** What a call has read of one map. */
export interface MapReads {
  readonly map: MapState;
  readonly head: Head;
  /** An entry that it hides counts as missing. */
  readonly visibility: Visibility | undefined;
  /** By key. A range's entries are not among them. */
  readonly entries: Map<string, Entry | undefined>;
  /** The rest of each range that it has begun. */
  readonly ranges: Map<string, AsyncIterator<Rows | IndexedRows>>;
}

/** Reads snapshots for one isolated call, within `transactionBytes`, and remembers what it read. */
export class SnapshotReads {
  /** In the order of the call's maps. */
  readonly maps: readonly MapReads[];
  /** The entries so far, encoded, so that another run can start with them. */
  readonly fetched: Uint8Array[] = [];
  readonly #snapshots = new Map<string, Snapshot>();
  readonly #services: Services;
  // Apart, since a scan reads ahead, and the call may never ask for those rows.
  #keyBytes = 0;
  #scanBytes = 0;

  constructor(services: Services, call: Call, snapshots: Snapshots) {
    this.#services = services;
    this.maps = call.maps.map((map) => {
      const whole = snapshots.get(map.name) as Snapshot;
      const visibility = call.policyOf(map)?.visibility;
      // A second attempt holds the maps' locks, so the rule gets no more time than the call.
      this.#snapshots.set(
        map.name,
        visiblePart(services, whole, visibility, call.caller, 'callMs'),
      );
      return { map, head: whole.head, visibility, entries: new Map(), ranges: new Map() };
    });
  }

  async prefetch(map: number, keys: Iterable<string>): Promise<void> {
    const { entries } = this.maps[map] as MapReads;
    const missing = [...keys].filter((key) => !entries.has(key));
    for (let start = 0; start < missing.length; start += KEYS_A_READ) {
      await this.fetch({ kind: 'keys', map, keys: missing.slice(start, start + KEYS_A_READ) });
    }
  }

  /** Resolves to an encoded `Fetched`. */
  async fetch(fetch: Fetch): Promise<Uint8Array> {
    const fetched = await this.#answer(fetch, this.maps[fetch.map] as MapReads);
    const encoded = encodeMessage(fetched);
    if (fetched.kind === 'entries') await this.#services.code.admitValues(fetched.values);
    if (fetched.kind === 'entries' || fetched.kind === 'size') this.fetched.push(encoded);
    return encoded;
  }

  async #answer(fetch: Fetch, reads: MapReads): Promise<Fetched> {
    const snapshot = this.#snapshots.get(reads.map.name) as Snapshot;
    const common = { kind: 'entries', map: fetch.map } as const;
    if (fetch.kind === 'keys')
      return { ...common, ...(await this.#get(reads, snapshot, fetch.keys)) };
    if (fetch.kind === 'size') return { kind: 'size', map: fetch.map, size: await count(snapshot) };
    const { range } = fetch;
    const named = range.index && (await this.#resolve(reads, snapshot, range.index));
    if (named instanceof SojournError)
      return { kind: 'invalid', code: named.code, message: named.message };
    if (fetch.kind === 'page') {
      const pages = reads.ranges.get(fetch.rangeId) ?? scan(snapshot, range, named);
      reads.ranges.set(fetch.rangeId, pages);
      return { ...common, ...(await this.#nextPage(pages, fetch.rangeId)) };
    }
    const { index, tokens } = named as NamedRange;
    const entries = fetch.keys.map((key, at) => ({ key, value: fetch.values[at] as Uint8Array }));
    const found = await requireTokens(this.#services, index, entries);
    const places = entries.flatMap(({ key }, at) =>
      (found[at] ?? []).filter((token) => covers(tokens, token)).map((token) => ({ token, key })),
    );
    return { kind: 'places', places };
  }

  async #resolve(
    { map, head, visibility }: MapReads,
    snapshot: Snapshot,
    range: IndexRange,
  ): Promise<NamedRange | SojournError> {
    const catalog = await this.#services.catalogs.load(head.catalog);
    let named: NamedRange;
    try {
      named = catalog.resolve(map.name, range);
    } catch (error) {
      return error as SojournError;
    }
    if (visibility !== undefined) return named;
    return (await readKindError(snapshot, named.index, named.parts)) ?? named;
  }

  async #get(reads: MapReads, snapshot: Snapshot, keys: readonly string[]): Promise<Found> {
    const room = this.#services.limits.transactionBytes - this.#keyBytes;
    const entries = await snapshot.get(keys, room + 1);
    for (const [index, entry] of entries.entries()) {
      const key = keys[index] as string;
      this.#keyBytes += weigh(key, entry?.value);
      reads.entries.set(key, entry);
    }
    if (entries.length < keys.length || this.#isPast(this.#keyBytes)) throw this.#tooLarge();
    const values = entries.map((entry) => entry?.value ?? null);
    return { keys, values, expiries: entries.map((entry) => entry?.expiresAt ?? 0), page: null };
  }

  async #nextPage(pages: AsyncIterator<Rows | IndexedRows>, rangeId: string): Promise<Found> {
    if (this.#isPast(this.#scanBytes)) throw this.#tooLarge();
    const next = await pages.next();
    if (next.done)
      return { keys: [], values: [], expiries: [], page: { rangeId, tokens: [], isLast: true } };
    const { keys, values, expiries } = next.value;
    let count = 0;
    for (; count < keys.length; count++) {
      this.#scanBytes += weigh(keys[count] as string, values[count]);
      if (this.#isPast(this.#scanBytes)) break;
    }
    const tokens = 'tokens' in next.value ? next.value.tokens.slice(0, count) : [];
    const rows = {
      keys: keys.slice(0, count),
      values: values.slice(0, count),
      expiries: expiries.slice(0, count),
    };
    return { ...rows, page: { rangeId, tokens, isLast: false } };
  }

  #isPast(bytes: number): boolean {
    return bytes > this.#services.limits.transactionBytes;
  }

  #tooLarge(): SojournError {
    const { limits } = this.#services;
    return tooLarge('What the transaction reads', 'transactionBytes', limits, TRANSACTION_WAY_OUT);
  }
}

type Found = Omit<FetchedEntries, 'kind' | 'map'>;

function scan(
  snapshot: Snapshot,
  { keys, limit }: ReadRange,
  named: NamedRange | null,
): AsyncIterator<Rows | IndexedRows> {
  const pages = named
    ? readIndexed(
        snapshot,
        named.index.spanOf(named.tokens, keys.reverse),
        limit ?? Number.POSITIVE_INFINITY,
      )
    : snapshot.scan(keys);
  return pages[Symbol.asyncIterator]();
}

async function count(snapshot: Snapshot): Promise<number> {
  let size = 0;
  for await (const { keys } of snapshot.scan({})) size += keys.length;
  return size;
}

function weigh(key: string, value: Uint8Array | undefined): number {
  return key.length + (value?.length ?? 0) + ROW_OVERHEAD;
}
