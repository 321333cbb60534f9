// One map of a round, as an interpreted call reads it.

import { kindError, kindReads } from '../indexes/bound-kinds.js';
import type { NamedRange } from '../indexes/catalog.js';
import { giveUp, spend } from '../interpreter/budget.js';
import type { MapSource } from '../interpreter/transaction.js';
import { covers } from '../ordering/index-range.js';
import { isHidden } from '../ordering/token.js';
import type { Place, ReadRange } from '../sandbox/transaction-range.js';
import { keyOfRow, prefixOfRow, type Span, spanOfKeys } from '../store/spans.js';
import type { Entry } from '../store/store.js';
import type { MapState } from './map-state.js';
import type { Round } from './round.js';

const FIRST_ROWS = 4;
const MAX_ROWS = 256;

/** The writes of the round's earlier calls that have not been concluded yet. */
export interface PendingWrites {
  touch(map: MapState): boolean;
  /** Undefined if they leave the key alone, and null if they delete it. */
  entryOf(map: MapState, key: string): Entry | null | undefined | 'unknown';
}

/** What a transaction asked for and its round did not have. */
export interface Miss {
  readonly map: MapState;
  readonly keys: string[];
  readonly spans: Span[];
  /** It had an entry, and not whether that is visible. */
  hasOpenVerdict: boolean;
}

/** Undefined if it cannot be told yet. */
export type EntryFilter = (key: string, entry: Entry) => boolean | undefined;

export class RoundSource implements MapSource {
  miss: Miss | undefined;
  /** What it read that a pending call may write. */
  dependsOn: 'entry' | 'range' | undefined;
  readonly #round: Round;
  readonly #map: MapState;
  readonly #pending: PendingWrites | undefined;
  readonly #isVisible: EntryFilter | undefined;

  constructor(
    round: Round,
    map: MapState,
    pending: PendingWrites | undefined,
    isVisible: EntryFilter | undefined,
  ) {
    this.#isVisible = isVisible;
    this.#round = round;
    this.#map = map;
    this.#pending = pending;
  }

  entry(key: string): Entry | undefined {
    const pending = this.#pending?.entryOf(this.#map, key);
    if (pending === 'unknown') return this.#depend('entry');
    const entry = pending === undefined ? this.#round.peek(this.#map, key) : pending;
    if (entry === null) return undefined;
    const isVisible = entry && (this.#isVisible === undefined || this.#isVisible(key, entry));
    if (isVisible !== undefined) return isVisible ? entry : undefined;
    const miss = this.#noteMiss();
    miss.keys.push(key);
    miss.hasOpenVerdict ||= entry !== undefined;
    return undefined;
  }

  size(): number {
    if (this.#isVisible !== undefined) giveUp('budget');
    return this.#pending?.touch(this.#map) ? this.#depend('entry') : this.#map.size;
  }

  places(range: ReadRange): Iterator<Place, void> {
    if (this.#pending?.touch(this.#map)) this.#depend('range');
    const named = this.#resolve(range);
    const limit = Math.max(1, Math.min(MAX_ROWS, range.limit ?? FIRST_ROWS));
    if (named === undefined) return this.#placesIn(spanOfKeys(range.keys), limit);
    const places = this.#placesIn(named.index.spanOf(named.tokens, range.keys.reverse), limit);
    const isChecked = this.#isVisible === undefined && named.parts.length > 0;
    return isChecked ? this.#withKindsChecked(named, places) : places;
  }

  tokensOf(range: ReadRange, key: string, value: Uint8Array): string[] {
    const { index, tokens } = this.#resolve(range) ?? giveUp('operation');
    const all = index.function.keyFunction.tokensOf(value, key).tokens;
    return all.filter((token) => covers(tokens, token));
  }

  *#placesIn(whole: Span, firstLimit: number): Generator<Place, void> {
    let limit = firstLimit;
    for (let span: Span | undefined = whole; span !== undefined; ) {
      spend(100 + 4 * limit);
      const page = this.#round.peekSpan(this.#map, { span, limit });
      if (page === undefined) return void this.#noteMiss().spans.push(whole);
      for (const row of page.rows) {
        spend(20 + (row.length >> 3));
        const token = whole.of === 'keys' ? '' : prefixOfRow(row).slice(1);
        if (isHidden(token)) continue;
        const key = keyOfRow(whole, row);
        if (this.#isVisible === undefined || this.entry(key) !== undefined) yield { token, key };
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
      const page = this.#round.peekSpan(this.#map, read);
      if (page === undefined) this.#noteMiss().spans.push(read.span);
      return page ?? [];
    });
    if (this.miss === undefined && kindError(index, open, pages)) giveUp('operation');
    if (first.done) return;
    yield first.value;
    yield* places;
  }

  #resolve({ index }: ReadRange): NamedRange | undefined {
    return index
      ? this.#round.indexer.catalogOf(this.#map).resolve(this.#map.name, index)
      : undefined;
  }

  #noteMiss(): Miss {
    this.miss ??= { map: this.#map, keys: [], spans: [], hasOpenVerdict: false };
    return this.miss;
  }

  #depend(on: 'entry' | 'range'): never {
    this.dependsOn = on;
    return giveUp('operation');
  }
}
