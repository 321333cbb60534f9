// What a job of calls knows of one map, and how one run of a call reads that.
import { SojournError } from '@sojourn/serializer/runtime';
import type { CallsJob, Fetch, Fetched, MapUse, PackedEntries } from '../../model/call-jobs.js';
import type { Place, ReadRange } from '../../model/calls.js';
import type { Entry, KeyedValue } from '../../model/entry.js';
import type { MapSource } from '../../semantics/call-runtime.js';
import { fetchFromServer } from './host.js';
import { END_OF_DISCOVERY } from './stand-in.js';

/** A discovery run names at most four times the keys that are known, within these bounds. */
const MIN_MISSES = 1024;
const MAX_MISSES = 32_768;
const KEYS_A_FETCH = 4096;

/** The first entries of a range, in order. */
interface KnownRange {
  readonly rows: (Place & { readonly entry: Entry | null })[];
  isWhole: boolean;
}

function entryAt({ values, expiries }: PackedEntries, row: number): Entry | null {
  const value = values[row];
  return value ? { value, expiresAt: expiries[row] ?? 0 } : null;
}

/** The entries that a job came with or has fetched, after the writes of its calls so far. */
export class KnownMap {
  readonly name: string;
  size: number | null;
  readonly entries = new Map<string, Entry | null>();
  readonly #ranges = new Map<string, KnownRange>();

  constructor(packed: CallsJob['maps'][number]) {
    this.name = packed.map;
    this.size = packed.size;
    this.#add(packed);
  }

  range(id: string): KnownRange {
    const range = this.#ranges.get(id) ?? { rows: [], isWhole: false };
    this.#ranges.set(id, range);
    return range;
  }

  /** The key must be known, or the size could not follow. */
  put(key: string, entry: Entry | null): void {
    if (this.size !== null) this.size += Number(entry !== null) - Number(!!this.entries.get(key));
    this.entries.set(key, entry);
  }

  learn(fetched: Fetched): void {
    if (fetched.kind === 'size') this.size = fetched.size;
    if (fetched.kind !== 'entries') return;
    const { keys, page } = fetched;
    if (page === null) return void this.#add(fetched);
    // A row that was read ahead stays out of `entries` until a run reaches it. A `get` of its key
    // must go to the server, which then has that key in the read set.
    const range = this.range(page.rangeId);
    for (const [row, key] of keys.entries())
      range.rows.push({ indexKey: page.indexKeys[row] ?? '', key, entry: entryAt(fetched, row) });
    range.isWhole = page.isLast;
  }

  #add(packed: PackedEntries): void {
    for (let row = 0; row < packed.keys.length; row++)
      this.entries.set(packed.keys[row] as string, entryAt(packed, row));
  }
}

/** Whether one run has gone on without something that it read. Its maps share this. */
export class Discovery {
  isActive = false;
  wantsScan = false;
  missCount = 0;
  standIn: unknown;
}

export class KnownMapReader implements MapSource {
  readonly name: string;
  readonly writesBlind: boolean;
  readonly known: KnownMap;
  readonly #discovery: Discovery;
  readonly #mayFetch: boolean;
  #missed: Set<string> | undefined;
  /** How many rows of each range the run has taken. One more than all means that it saw the end. */
  #taken: Map<string, number> | undefined;
  #usedSize = false;
  readonly #usedKeys: Set<string> | undefined;
  /** The key of the last row that a range gave, which that range covers. */
  #keyOfRow: string | undefined;

  constructor(
    known: KnownMap,
    discovery: Discovery,
    isolated: CallsJob['isolated'],
    notesKeys: boolean,
  ) {
    this.#usedKeys = notesKeys ? new Set() : undefined;
    this.name = known.name;
    this.writesBlind = isolated !== null;
    this.known = known;
    this.#discovery = discovery;
    this.#mayFetch = isolated?.onMiss === 'fetch';
  }

  get dropsWrites(): boolean {
    return this.#discovery.isActive;
  }

  get use(): MapUse {
    const ranges = Array.from(this.#taken ?? [], ([rangeId, count]) => {
      const row = this.known.range(rangeId).rows[count - 1];
      return { rangeId, last: row ? { indexKey: row.indexKey, key: row.key } : null };
    });
    const usedKeys = this.#usedKeys ? [...this.#usedKeys] : null;
    return { missed: [...(this.#missed ?? [])], usedKeys, usedSize: this.#usedSize, ranges };
  }

  entry(key: string): Entry | null | undefined {
    if (key !== this.#keyOfRow) this.#usedKeys?.add(key);
    const entry = this.known.entries.get(key);
    if (entry !== undefined) return entry;
    this.#miss([key]);
    return this.known.entries.get(key);
  }

  size(keys: readonly string[]): number {
    const { known, name: map } = this;
    this.#usedSize = true;
    if (known.size === null) this.#fetch({ kind: 'size', map });
    const unknown = keys.filter((key) => !known.entries.has(key));
    for (let start = 0; start < unknown.length; start += KEYS_A_FETCH)
      this.#miss(unknown.slice(start, start + KEYS_A_FETCH));
    return known.size ?? 0;
  }

  *places(range: ReadRange): Generator<Place, void> {
    const rangeId = JSON.stringify([range.keys, range.index]);
    const known = this.known.range(rangeId);
    this.#taken ??= new Map();
    for (let at = 0; ; at++) {
      if (at >= (this.#taken.get(rangeId) ?? 0)) this.#taken.set(rangeId, at + 1);
      while (at >= known.rows.length && !known.isWhole)
        this.#fetch({ kind: 'page', map: this.name, rangeId, range });
      const row = known.rows[at];
      if (row === undefined) return;
      this.known.entries.set(row.key, row.entry);
      this.#keyOfRow = row.key;
      yield row;
    }
  }

  placesOf(range: ReadRange, entries: readonly KeyedValue[]): Place[] {
    const fetched = this.#fetch({ kind: 'places', map: this.name, range, entries });
    return fetched.kind === 'places' ? fetched.places : [];
  }

  #miss(keys: readonly string[]): void {
    if (this.#mayFetch) return void this.#fetch({ kind: 'keys', map: this.name, keys });
    const discovery = this.#discovery;
    const most = Math.min(MAX_MISSES, Math.max(MIN_MISSES, 4 * this.known.entries.size));
    discovery.isActive = true;
    this.#missed ??= new Set();
    for (const key of keys) {
      if (discovery.missCount++ >= most) throw END_OF_DISCOVERY;
      this.#missed.add(key);
    }
  }

  #fetch(fetch: Fetch): Fetched {
    const discovery = this.#discovery;
    discovery.wantsScan ||= fetch.kind !== 'keys';
    const fetched = this.#mayFetch && !discovery.isActive ? fetchFromServer(fetch) : undefined;
    if (fetched?.kind === 'invalid') throw new SojournError(fetched.code, fetched.message);
    if (fetched === undefined || fetched.kind === 'refused') {
      discovery.isActive = true;
      throw END_OF_DISCOVERY;
    }
    this.known.learn(fetched);
    return fetched;
  }
}
