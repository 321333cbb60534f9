// How the interpreter reads the maps of a watched view: with no lock, at one moment, and noting all of it.
import type { Index } from '../indexes/catalog.js';
import { spanUpTo } from '../indexes/scan.js';
import type { Place, ReadRange } from '../model/calls.js';
import { type Entry, earlierExpiry } from '../model/entry.js';
import { ReadSet } from '../model/read-set.js';
import { type Span, spanOfKeys } from '../model/spans.js';
import { readAhead } from '../store/pages.js';
import type { Head, LocalReads } from '../store/store.js';
import { LoadedMaps } from './loaded-maps.js';
import type { MapState } from './map-state.js';
import { StagedReader } from './staged-reader.js';
import type { Transaction } from './transaction.js';

/** More than the interpreter has the steps to read. */
const MAX_LOADED_BYTES = 2 * 1024 * 1024;
/** So that a range which grows by a row or two is still loaded whole. */
const SPARE_ROWS = 4;

/** Its maps are the view's own `MapState`s, on which nothing is ever staged. */
export class ViewMaps extends LoadedMaps {
  /** For a run that follows with no pause, and so sees one moment. False if a head or a catalog is not at hand. */
  openAtOnce(local: LocalReads): boolean {
    for (const map of this.maps) {
      const head = local.head(map.name);
      if (head === undefined) return false;
      map.rebase(head);
    }
    const loading = this.openCatalogs();
    if (loading !== undefined) void readAhead(loading);
    return loading === undefined;
  }

  /** Reads the heads, and what the transaction is known to need, at one moment. False if that is too much. */
  async load(transaction: Transaction): Promise<boolean> {
    const reads = this.maps.map((map) => {
      const [keys, spans] = [[...transaction.keysIn(map)], [...(transaction.spansIn(map) ?? [])]];
      return [map, { keys, spans }] as const;
    });
    for (const [map, { head }] of await this.readStore(new Map(reads), MAX_LOADED_BYTES))
      map.rebase(head);
    await this.openCatalogs();
    return this.countLoaded([transaction]) > 0;
  }
}

interface Scan {
  readonly span: Span;
  readonly index: Index | undefined;
  rows: number;
  /** Null once it has seen the span's end. */
  last: Place | null | undefined;
}

export class ViewReader extends StagedReader {
  readonly map: MapState;
  readonly head: Head;
  /** When the first of the entries that were read expires, or 0. */
  expiresAt = 0;
  readonly #reads = new ReadSet();
  readonly #scans: Scan[] = [];
  /** Keys that a scan asks for are within its span. */
  #isScanning = false;
  #keyOfRow: string | undefined;

  constructor(loaded: ViewMaps, transaction: Transaction, map: MapState) {
    super(loaded, transaction, map);
    this.map = map;
    this.head = map.head;
  }

  override entry(key: string): Entry | null | undefined {
    if (!this.#isScanning && key !== this.#keyOfRow) this.#reads.keys.add(key);
    const entry = super.entry(key);
    if (entry) this.expiresAt = earlierExpiry(this.expiresAt, entry.expiresAt);
    return entry;
  }

  override size(): number {
    this.#reads.usesSize = true;
    return super.size();
  }

  override places(range: ReadRange): Iterator<Place, void> {
    const named = this.resolve(range);
    const span = named
      ? named.index.spanOf(named.indexKeys, range.keys.reverse)
      : spanOfKeys(range.keys);
    const scan: Scan = { span, index: named?.index, rows: 0, last: undefined };
    const places = super.places(range);
    this.#scans.push(scan);
    return {
      next: () => {
        this.#isScanning = true;
        const step = places.next();
        this.#isScanning = false;
        scan.rows++;
        scan.last = step.done ? null : step.value;
        this.#keyOfRow = scan.last?.key;
        return step;
      },
    };
  }

  /** After the run. */
  get reads(): ReadSet {
    for (const { span, index, last } of this.#scans)
      if (last !== undefined) this.#reads.addSpan(spanUpTo(span, index, last));
    return this.#reads;
  }

  /** Adds what the run read to what the next one loads. */
  addTo(wanted: ReadSet): void {
    for (const key of this.#reads.keys) wanted.keys.add(key);
    for (const { span, rows } of this.#scans)
      wanted.addSpan(span, Math.max(wanted.limitOf(span) ?? 0, rows + SPARE_ROWS));
  }
}
