import { SojournError } from '@sojourn/serializer';
import { invariant, required } from '../base/invariant.js';
import { Pacer } from '../base/pacing.js';
import { Catalog } from '../indexes/catalog.js';
import { type Entry, isDue } from '../model/entry.js';
import type { SpanPage, SpanRead } from '../model/spans.js';
import { entriesOf } from '../store/entry-record.js';
import type { MapRead, MapReadResult, Store } from '../store/store.js';
import type { MapState, MapWrite } from './map-state.js';
import type { Services } from './services.js';
import { type ReadSource, StagedSpans } from './staged-spans.js';

/** Thrown out of work that was built on a state which no longer holds. The work has only to run again. */
export const STALE = new SojournError('STORE_UNAVAILABLE', 'The map changed under the call.');

/** What is held of one map. */
interface MapPart {
  /** The map's, when the loading began. */
  readonly generation: number;
  /** Null for a missing key. */
  readonly entries: Map<string, Entry | null>;
  spans: StagedSpans | undefined;
  catalog: Catalog;
}

/** Where the entries come from. */
export type EntrySource = Pick<Store, 'local' | 'read'>;

/** What a run that never waits can ask of its maps. Each `peek` gives undefined for what has to be loaded. */
export interface MapView {
  peek(map: MapState, key: string): Entry | null | undefined;
  peekSpan(map: MapState, read: SpanRead): SpanPage | undefined;
  sizeOf(map: MapState): number;
  catalogOf(map: MapState): Catalog;
  hasDueEntries(map: MapState): boolean;
}

/** Some maps as they are after all that is staged, with the entries that transactions need at hand. */
export abstract class LoadedMaps implements MapView {
  readonly services: Services;
  readonly maps: readonly MapState[];
  readonly now: number;
  /** Of the entries that were loaded or written. */
  largestValue = 0;
  loadedBytes = 0;
  // Whether any of the maps has one.
  hasIndexes = false;
  hasTriggers = false;
  /** Entries that were loaded past their time. They read as missing, and `deleteDue` must follow. */
  readonly due: MapWrite[] = [];
  readonly #source: EntrySource;
  readonly #parts = new Map<MapState, MapPart>();

  constructor(services: Services, source: EntrySource, maps: readonly MapState[], now: number) {
    this.services = services;
    this.#source = source;
    this.maps = maps;
    this.now = now;
    for (const map of maps) {
      const { generation } = map;
      this.#parts.set(map, {
        generation,
        entries: new Map(),
        spans: undefined,
        catalog: Catalog.EMPTY,
      });
    }
  }

  /** Throws `STALE` if staged writes that were seen here have been undone. That can happen at any `await`. */
  check(maps = this.maps): void {
    for (const map of maps) if (map.generation !== this.partOf(map).generation) throw STALE;
  }

  catalogOf(map: MapState): Catalog {
    return this.partOf(map).catalog;
  }

  sizeOf(map: MapState): number {
    return map.size;
  }

  /** Whether the map's size and rows still include entries that are past their time. */
  hasDueEntries(map: MapState): boolean {
    return isDue(map.nextExpiry, this.now);
  }

  /** Only for a key that is loaded. */
  read(map: MapState, key: string): Entry | undefined {
    const entry = this.partOf(map).entries.get(key);
    invariant(entry !== undefined, 'a call reads only keys that its round has loaded');
    return entry ?? undefined;
  }

  /** Loads a key if that needs no waiting. Null if it is missing, and undefined if it cannot be told. */
  peek(map: MapState, key: string): Entry | null | undefined {
    const known = this.partOf(map).entries.get(key);
    if (known !== undefined) return known;
    const entry = this.#atHand(map, key);
    if (entry === undefined || (entry && isDue(entry.expiresAt, this.now))) return undefined;
    this.#add(map, key, entry);
    return entry;
  }

  /** Undefined if the span has to be loaded. */
  peekSpan(map: MapState, read: SpanRead): SpanPage | undefined {
    return this.#spansOf(map).peek(read);
  }

  loadedEntries(map: MapState): ReadonlyMap<string, Entry | null> {
    return this.partOf(map).entries;
  }

  /**
   * Resolves to how many of the sources have all their keys loaded within `maxBytes`. On a shared
   * store these keys may be newer than the maps' heads, and the commit then fails.
   */
  async fetch(sources: readonly ReadSource[], maxBytes: number): Promise<number> {
    const pacer = new Pacer();
    const unknown = new Map<MapState, Set<string>>();
    let room = maxBytes;
    let steps = 0;
    loading: for (const source of sources) {
      for (const map of source.maps) {
        const { entries } = this.partOf(map);
        for (const key of source.keysIn(map)) {
          if (entries.has(key)) continue;
          if (room <= 0) break loading;
          const entry = this.#atHand(map, key);
          if (entry === undefined) unknown.set(map, (unknown.get(map) ?? new Set()).add(key));
          else room -= this.#add(map, key, entry);
          if (++steps % 128 === 0 && pacer.isDue) await pacer.pause();
        }
      }
    }
    if (unknown.size === 0) return room > 0 ? sources.length : this.countLoaded(sources);
    const reads = Array.from(unknown, ([map, keys]) => [map, { keys: [...keys] }] as const);
    await this.readStore(new Map(reads), Math.max(1, room));
    return this.countLoaded(sources);
  }

  /** On a shared store the spans may be newer than the maps' heads, as keys may. */
  async loadSpans(reads: ReadonlyMap<MapState, readonly SpanRead[]>): Promise<void> {
    const wanted = [...reads].filter(([, spans]) => spans.length > 0);
    if (wanted.length === 0) return;
    await this.readStore(new Map(wanted.map(([map, spans]) => [map, { keys: [], spans }])), 0);
  }

  /** Reads the maps at one moment, and keeps their entries and spans. Of other maps it can read only the heads. */
  protected async readStore(
    reads: ReadonlyMap<MapState, Omit<MapRead, 'map'>>,
    maxBytes: number,
  ): Promise<Map<MapState, MapReadResult>> {
    // Spans must know which parts were staged before the store was asked.
    for (const [map, { spans }] of reads) if (spans !== undefined) this.#spansOf(map);
    const requests = Array.from(reads, ([{ name }, read]) => ({ ...read, map: name }));
    const answers = await this.#source.read(requests, maxBytes);
    this.check();
    const results = new Map<MapState, MapReadResult>();
    for (const [map, { keys, spans = [] }] of reads) {
      const result = required(answers[results.size], 'the store answers for each map');
      results.set(map, result);
      for (const [at, entry] of result.entries.entries())
        this.#add(map, keys[at] as string, entry ?? null);
      for (const [at, { span }] of spans.entries())
        this.#spansOf(map).keep(span, required(result.spans?.[at], 'the store answers each span'));
      for (const rows of [result.spanEntries, result.due?.rows]) {
        for (const { key, ...entry } of rows ? entriesOf(rows) : [])
          if (!this.partOf(map).entries.has(key)) this.#add(map, key, entry);
      }
    }
    return results;
  }

  /** Reads the catalogs from the maps' heads. Gives a promise only if it has to wait. */
  protected openCatalogs(): Promise<unknown> | undefined {
    const { catalogs } = this.services;
    let loading: Promise<unknown>[] | undefined;
    for (const [{ head }, part] of this.#parts) {
      const known = catalogs.peek(head.catalog);
      if (known !== undefined) this.#setCatalog(part, known);
      else {
        loading ??= [];
        loading.push(catalogs.load(head.catalog).then((loaded) => this.#setCatalog(part, loaded)));
      }
    }
    return loading && Promise.all(loading);
  }

  /** How many of the sources, from the first on, have all their keys loaded. */
  countLoaded(sources: readonly ReadSource[]): number {
    const isLoaded = (source: ReadSource, map: MapState): boolean => {
      const { entries } = this.partOf(map);
      for (const key of source.keysIn(map)) if (!entries.has(key)) return false;
      return true;
    };
    const first = sources.findIndex((source) => !source.maps.every((map) => isLoaded(source, map)));
    return first === -1 ? sources.length : first;
  }

  /** After a commit, which other servers' commits may follow. */
  protected forgetLoaded(): void {
    for (const part of this.#parts.values()) {
      part.entries.clear();
      part.spans = undefined;
    }
  }

  protected partOf(map: MapState): MapPart {
    return required(this.#parts.get(map), 'only the maps that were named are read');
  }

  #setCatalog(part: MapPart, catalog: Catalog): void {
    part.catalog = catalog;
    this.hasIndexes ||= catalog.all.length > 0;
    this.hasTriggers ||= catalog.triggers.length > 0;
  }

  #spansOf(map: MapState): StagedSpans {
    const part = this.partOf(map);
    part.spans ??= new StagedSpans(map, this.#source.local);
    return part.spans;
  }

  #atHand(map: MapState, key: string): Entry | null | undefined {
    const staged = map.staged(key);
    return staged ? (staged.after ?? null) : this.#source.local?.peek(map.name, key);
  }

  /** Returns the entry's size. */
  #add(map: MapState, key: string, entry: Entry | null): number {
    const isPast = entry !== null && isDue(entry.expiresAt, this.now);
    if (isPast) this.due.push({ map, key, before: entry, after: undefined });
    this.partOf(map).entries.set(key, isPast ? null : entry);
    this.largestValue = Math.max(this.largestValue, entry?.value.length ?? 0);
    this.loadedBytes += entry?.value.length ?? 0;
    return entry?.value.length ?? 0;
  }
}
