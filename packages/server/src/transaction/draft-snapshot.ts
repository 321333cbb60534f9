// One map of a draft as a snapshot, from which a trigger in the sandbox fetches as any transaction does.

import { fetchEntries } from '../indexes/scan.js';
import type { Entry } from '../model/entry.js';
import type { Range } from '../model/key-range.js';
import { keyOfRow, type Span, type SpanPage, type SpanRead, spanOfKeys } from '../model/spans.js';
import { FIRST_PAGE_ROWS, nextPageRows } from '../store/pages.js';
import type { Head, Rows, Snapshot } from '../store/store.js';
import { type Draft, POSTPONED } from './draft.js';
import type { MapState } from './map-state.js';

/** The draft must take no write while this is read. */
export class DraftSnapshot implements Snapshot {
  readonly head: Head;
  readonly #draft: Draft;
  readonly #map: MapState;

  constructor(draft: Draft, map: MapState) {
    this.head = { ...map.head, size: draft.sizeOf(map) };
    this.#draft = draft;
    this.#map = map;
  }

  async get(keys: readonly string[], maxBytes: number): Promise<(Entry | undefined)[]> {
    const [draft, map] = [this.#draft, this.#map];
    const isComplete = await draft.load([{ maps: map.alone, keysIn: () => keys }], maxBytes);
    const entries: (Entry | undefined)[] = [];
    let room = maxBytes;
    for (const key of keys) {
      const entry = room > 0 ? draft.peek(map, key) : undefined;
      if (entry === undefined && room > 0 && !isComplete) throw POSTPONED;
      if (entry === undefined) break;
      entries.push(entry ?? undefined);
      room -= entry?.value.length ?? 0;
    }
    return entries;
  }

  async *scan(range: Range): AsyncGenerator<Rows> {
    const whole = spanOfKeys(range);
    let limit = FIRST_PAGE_ROWS;
    for (let span: Span | undefined = whole; span !== undefined; limit = nextPageRows(limit)) {
      const { rows, rest }: SpanPage = await this.#read({ span, limit });
      yield* fetchEntries(
        this,
        rows.map((row) => keyOfRow(whole, row)),
      );
      span = rest;
    }
  }

  async readIndex(reads: readonly SpanRead[]): Promise<SpanPage[]> {
    const pages: SpanPage[] = [];
    for (const read of reads) pages.push(await this.#read(read));
    return pages;
  }

  close(): void {}

  async #read(read: SpanRead): Promise<SpanPage> {
    const [draft, map] = [this.#draft, this.#map];
    for (;;) {
      const page = draft.peekSpan(map, read);
      if (page !== undefined) return page;
      if (draft.hasStaleRows) await draft.updateRows();
      else await draft.load([{ maps: map.alone, keysIn: () => [], spansIn: () => [read] }], 0);
    }
  }
}
