// One map as a transaction reads it with no waiting: what is loaded, with the pending writes laid over
// it, less the entries that the user may not see.
import { kindError, kindReads } from '../indexes/bound-kinds.js';
import type { NamedRange } from '../indexes/catalog.js';
import { indexKeyOfRow, placesWithin } from '../indexes/scan.js';
import { giveUp, spend } from '../interpreter/budget.js';
import type { Place, ReadRange } from '../model/calls.js';
import type { Entry, KeyedValue } from '../model/entry.js';
import { isHidden } from '../model/index-key.js';
import { idOfSpan, keyOfRow, type Span, spanOfKeys } from '../model/spans.js';
import type { MapSource } from '../semantics/call-runtime.js';
import type { MapView } from './loaded-maps.js';
import type { MapState } from './map-state.js';
import type { PendingWrites } from './pending-writes.js';
import type { Transaction } from './transaction.js';

const FIRST_ROWS = 4;
const MAX_ROWS = 256;
const MAX_LOADED_ROWS = 2048;

export class StagedReader implements MapSource {
  readonly name: string;
  readonly writesBlind = false;
  readonly dropsWrites = false;
  /** The run lacked something, which is now in the transaction's read set. */
  hasMissed = false;
  /** The run was ended because it read what a pending call may write, or a size that counts expired entries. */
  waitsFor: 'entry' | 'range' | 'expiry' | undefined;
  /** Null once it has read a range or the size. */
  keysRead: string[] | null = [];
  readonly #loaded: MapView;
  readonly #transaction: Transaction;
  readonly #map: MapState;
  readonly #pending: PendingWrites | undefined;
  readonly #isFiltered: boolean;
  /** By their ids. A run that misses a span many times asks for more rows only once. */
  #missedSpans: Set<string> | undefined;

  constructor(loaded: MapView, transaction: Transaction, map: MapState, pending?: PendingWrites) {
    this.name = map.name;
    this.#loaded = loaded;
    this.#transaction = transaction;
    this.#map = map;
    this.#pending = pending;
    this.#isFiltered =
      transaction.isFiltered && transaction.policyOf(map)?.visibility !== undefined;
  }

  entry(key: string): Entry | null | undefined {
    const map = this.#map;
    this.keysRead?.push(key);
    const pending = this.#pending?.entryOf(map, key);
    if (pending === 'unknown') return this.#waitFor('entry');
    const entry = pending === undefined ? this.#loaded.peek(map, key) : pending;
    if (entry === null) return null;
    const isVisible = entry && (!this.#isFiltered || this.#transaction.isVisible(map, key, entry));
    if (isVisible !== undefined) return isVisible ? entry : null;
    this.hasMissed = true;
    this.#transaction.readsOf(map).keys.add(key);
    return undefined;
  }

  size(): number {
    this.keysRead = null;
    if (this.#isFiltered) giveUp('budget');
    if (this.#loaded.hasDueEntries(this.#map)) this.#waitFor('expiry');
    return this.#pending?.touch(this.#map)
      ? this.#waitFor('entry')
      : this.#loaded.sizeOf(this.#map);
  }

  places(range: ReadRange): Iterator<Place, void> {
    this.keysRead = null;
    if (this.#pending?.touch(this.#map)) this.#waitFor('range');
    const named = this.resolve(range);
    const limit = Math.max(1, Math.min(MAX_ROWS, range.limit ?? FIRST_ROWS));
    if (named === undefined) return this.#placesIn(spanOfKeys(range.keys), limit);
    const places = this.#placesIn(named.index.spanOf(named.indexKeys, range.keys.reverse), limit);
    const isChecked = !this.#isFiltered && named.parts.length > 0;
    return isChecked ? this.#withKindsChecked(named, places) : places;
  }

  placesOf(range: ReadRange, entries: readonly KeyedValue[]): Place[] {
    const { index, indexKeys } = this.resolve(range) ?? giveUp('operation');
    return entries.flatMap(({ key, value }) =>
      placesWithin(indexKeys, key, index.function.keyFunction.indexKeysOf(value, key).indexKeys),
    );
  }

  *#placesIn(whole: Span, firstLimit: number): Generator<Place, void> {
    // A row may stand for an entry that is hidden, or that has expired.
    const checksEntries = this.#isFiltered || this.#loaded.hasDueEntries(this.#map);
    let limit = firstLimit;
    for (let span: Span | undefined = whole; span !== undefined; ) {
      spend(100 + 4 * limit);
      const page = this.#loaded.peekSpan(this.#map, { span, limit });
      if (page === undefined) return this.#missSpan(whole);
      for (const row of page.rows) {
        spend(20 + (row.length >> 3));
        const indexKey = whole.of === 'keys' ? '' : indexKeyOfRow(row);
        if (isHidden(indexKey)) continue;
        const key = keyOfRow(whole, row);
        if (!checksEntries || this.entry(key)) yield { indexKey, key };
      }
      span = page.rest;
      limit = Math.min(MAX_ROWS, 4 * limit);
    }
  }

  /** The sandbox words the refusal. */
  *#withKindsChecked(
    { index, parts }: NamedRange,
    places: Generator<Place, void>,
  ): Generator<Place, void> {
    const first = places.next();
    const open = first.done ? parts : parts.slice(1);
    const pages = kindReads(index, open).flatMap((read) => {
      spend(100);
      const page = this.#loaded.peekSpan(this.#map, read);
      if (page === undefined) this.#missSpan(read.span);
      return page ?? [];
    });
    if (!this.hasMissed && kindError(index, open, pages)) giveUp('operation');
    if (first.done) return;
    yield first.value;
    yield* places;
  }

  protected resolve({ index }: ReadRange): NamedRange | undefined {
    return index ? this.#loaded.catalogOf(this.#map).resolve(this.name, index) : undefined;
  }

  #missSpan(span: Span): void {
    this.hasMissed = true;
    this.#missedSpans ??= new Set();
    if (this.#missedSpans.size === this.#missedSpans.add(idOfSpan(span)).size) return;
    const reads = this.#transaction.readsOf(this.#map);
    reads.addSpan(span, Math.min(MAX_LOADED_ROWS, 8 * (reads.limitOf(span) ?? 1)));
  }

  #waitFor(what: StagedReader['waitsFor']): never {
    this.waitsFor = what;
    return giveUp('operation');
  }
}
