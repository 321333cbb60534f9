// Reads spans of one map for a round, with all that is staged laid over them.

import { NO_INTERVALS } from '../model/intervals.js';
import { lowerBound, PAST_SORT_KEYS, type SortKey } from '../model/sort-key.js';
import {
  idOfSpan,
  isEmptySpan,
  type Span,
  type SpanPage,
  type SpanRead,
  spanAfter,
} from '../model/spans.js';
import type { LocalReads } from '../store/store.js';
import type { MapState, StagedWrites } from './map-state.js';

const MAX_SPAN_ROWS = 4096;

/** What to load before a run. */
export interface ReadSource {
  readonly maps: readonly MapState[];
  keysIn(map: MapState): Iterable<string>;
  spansIn?(map: MapState): Iterable<SpanRead> | undefined;
}

interface LoadedSpan {
  readonly span: Span;
  /** Rising, whatever the direction. */
  readonly rows: readonly SortKey[];
  readonly rest: Span | undefined;
}

/** Equal for a span and for what is left of it. */
function endOf({ of, gte, lt, reverse }: Span): string {
  return reverse ? `${of} down to ${gte}` : `${of} up ${lt === undefined ? '' : `to ${lt}`}`;
}

export class StagedSpans {
  readonly #map: MapState;
  readonly #local: LocalReads | undefined;
  readonly #loaded = new Map<string, LoadedSpan[]>();
  /** Oldest first. A part that is committed meanwhile stays, since a loaded span may be older. */
  readonly #parts = new Set<StagedWrites>();
  /** So that the hundredth call on the head of a queue does not step over what the others took. */
  readonly #gaps = { keys: NO_INTERVALS, indexRows: NO_INTERVALS };

  constructor(map: MapState, local: LocalReads | undefined) {
    this.#map = map;
    this.#local = local;
    this.#noteParts();
  }

  /** For a page that the store gave after this object was made. */
  keep(span: Span, { rows, rest }: SpanPage): void {
    const loaded = { span, rows: span.reverse ? rows.toReversed() : rows, rest };
    this.#loaded.set(endOf(span), [loaded, ...(this.#loaded.get(endOf(span)) ?? [])]);
  }

  noteWrite(of: Span['of'], row: SortKey, isPresent: boolean): void {
    this.#noteParts();
    if (isPresent) this.#gaps[of] = this.#gaps[of].without(row);
  }

  /** Undefined if it has to be loaded. */
  peek({ span: whole, limit }: SpanRead): SpanPage | undefined {
    const { gte = '', lt } = this.#gaps[whole.of].clip(whole);
    const span = { ...whole, gte, lt };
    if (isEmptySpan(span)) return { rows: [], rest: undefined };
    const read = { span, limit };
    let page = this.#fromLoaded(read) ?? this.#local?.peekSpan(this.#map.name, read);
    if (page === undefined) return undefined;
    const [firstStored] = page.rows;
    for (const part of this.#parts) page = part.changesOf(span.of).applyTo(span, page);
    if (firstStored !== undefined && firstStored !== page.rows[0])
      this.#gaps[span.of] = this.#gaps[span.of].before(whole, page);
    return page;
  }

  #noteParts(): void {
    const { committing, open } = this.#map;
    if (committing) this.#parts.add(committing);
    if (open) this.#parts.add(open);
  }

  #fromLoaded({ span, limit }: SpanRead): SpanPage | undefined {
    const start = span.reverse ? (span.lt ?? PAST_SORT_KEYS) : span.gte;
    const holdsStart = ({ span: own, rest }: LoadedSpan): boolean =>
      span.reverse
        ? start <= (own.lt ?? PAST_SORT_KEYS) &&
          (rest === undefined || start > (rest.lt as SortKey))
        : start >= own.gte && (rest === undefined || start < rest.gte);
    const loaded = this.#loaded.get(endOf(span))?.find(holdsStart);
    if (loaded === undefined) return undefined;
    const at = lowerBound(loaded.rows, start);
    const rows = span.reverse
      ? loaded.rows.slice(Math.max(0, at - limit), at).reverse()
      : loaded.rows.slice(at, at + limit);
    const hasMore = span.reverse ? at > limit : at + limit < loaded.rows.length;
    return { rows, rest: hasMore ? spanAfter(span, rows.at(-1) as SortKey) : loaded.rest };
  }
}

/** Calls on the head of one queue each take a row of it, so equal spans add up. */
export function spansOf(sources: readonly ReadSource[]): Map<MapState, SpanRead[]> | undefined {
  let byMap: Map<MapState, Map<string, SpanRead>> | undefined;
  for (const source of sources) {
    for (const map of source.maps) {
      for (const { span, limit } of source.spansIn?.(map) ?? []) {
        byMap ??= new Map();
        const reads = byMap.get(map) ?? new Map<string, SpanRead>();
        const sum = limit + (reads.get(idOfSpan(span))?.limit ?? 0);
        byMap.set(map, reads.set(idOfSpan(span), { span, limit: Math.min(MAX_SPAN_ROWS, sum) }));
      }
    }
  }
  return byMap && new Map(Array.from(byMap, ([map, reads]) => [map, [...reads.values()]]));
}

/** For each of the maps, all the keys that the sources name. */
export function keysOf(
  maps: readonly MapState[],
  sources: readonly ReadSource[],
): Map<MapState, Set<string>> {
  const keys = new Map(maps.map((map) => [map, new Set<string>()]));
  for (const source of sources)
    for (const map of source.maps) for (const key of source.keysIn(map)) keys.get(map)?.add(key);
  return keys;
}
