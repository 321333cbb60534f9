// The maps as a trigger reads them: what is staged, with writes laid over it that may yet be undone.
import { SojournError } from '@sojourn/serializer';
import { Pacer, paced } from '../base/pacing.js';
import type { Catalog, Index } from '../indexes/catalog.js';
import { findIndexRows } from '../indexes/entry-keys.js';
import type { Entry } from '../model/entry.js';
import { toSortKey } from '../model/sort-key.js';
import { RowChanges, type SpanPage, type SpanRead } from '../model/spans.js';
import type { MapView } from './loaded-maps.js';
import type { MapState, MapWrite } from './map-state.js';
import { deleteDue } from './pipeline.js';
import { type ReadSource, spansOf } from './staged-spans.js';
import type { Workspace } from './workspace.js';

/** Thrown or given for work that must wait until some timers have fired. */
export const POSTPONED = new SojournError('STORE_UNAVAILABLE', 'Timers must fire first.');

const WRITES_A_STEP = 256;

interface DraftPart {
  /** The last write of each key, with the staged entry as its `before`. */
  readonly latest: Map<string, MapWrite>;
  growth: number;
  /** How many writes it has. */
  version: number;
  // Rows are kept only once a range has been read.
  keyRows: RowChanges | undefined;
  indexRows: RowChanges | undefined;
  /** For each index that was read: the keys whose rows are out of date, with the entries that those rows are of. */
  stale: Map<Index, Map<string, Entry | undefined>> | undefined;
}

export class Draft implements MapView {
  readonly workspace: Workspace;
  /** Every write, in order. */
  readonly log: MapWrite[] = [];
  /** A speculative run only names what it needs, so it may read index rows that are out of date. */
  isSpeculative = false;
  /** How long its triggers have waited for a sandbox process, which no limit counts. */
  queuedMs = 0;
  /** The trigger of a timer sees the timers that are due and have not fired yet. A call's trigger must not. */
  readonly showsTimers: boolean;
  readonly #parts = new Map<MapState, DraftPart>();
  #hasIndexRows = false;

  constructor(workspace: Workspace, showsTimers: boolean) {
    this.workspace = workspace;
    this.showsTimers = showsTimers;
  }

  /** `before` is the entry as the draft has it now. */
  write(write: MapWrite): void {
    this.log.push(write);
    this.#apply(write, 1);
  }

  /** Undoes the writes from this position in the log on. */
  rollBack(position: number): void {
    for (const { map, key, before, after } of this.log.splice(position).reverse())
      this.#apply({ map, key, before: after, after: before }, -1);
  }

  versionOf(map: MapState): number {
    return this.#parts.get(map)?.version ?? 0;
  }

  sizeOf(map: MapState): number {
    return map.size + (this.#parts.get(map)?.growth ?? 0);
  }

  catalogOf(map: MapState): Catalog {
    return this.workspace.catalogOf(map);
  }

  hasDueEntries(map: MapState): boolean {
    const isShown = this.showsTimers && this.catalogOf(map).triggers.length > 0;
    return !isShown && this.workspace.hasDueEntries(map);
  }

  peek(map: MapState, key: string): Entry | null | undefined {
    const written = this.#parts.get(map)?.latest.get(key);
    return written === undefined ? this.workspace.peek(map, key) : (written.after ?? null);
  }

  /** Undefined if the span has to be loaded, or if `updateRows` must come first. */
  peekSpan(map: MapState, read: SpanRead): SpanPage | undefined {
    const part = this.#parts.get(map);
    const rows = part && this.#rowsOf(map, part, read);
    const page = part && !rows ? undefined : this.workspace.peekSpan(map, read);
    return page && rows ? rows.applyTo(read.span, page) : page;
  }

  get hasStaleRows(): boolean {
    if (!this.#hasIndexRows) return false;
    for (const { stale } of this.#parts.values())
      for (const keys of stale?.values() ?? []) if (keys.size > 0) return true;
    return false;
  }

  /** Runs the function of each index that was read on the entries that were written since. */
  async updateRows(): Promise<void> {
    const { runner } = this.workspace.services;
    const pacer = new Pacer();
    for (const { latest, stale = [], indexRows } of this.#parts.values()) {
      for (const [index, keys] of stale) {
        const writes = Array.from(keys, ([key, before]) => {
          return { key, before, after: latest.get(key)?.after };
        }).filter(({ before, after }) => before !== after);
        keys.clear();
        while (writes.length > 0) {
          const found = await findIndexRows(runner, index, writes.splice(-WRITES_A_STEP));
          // Where the function fails, the write is refused later.
          for (const [before = [], after = []] of found) {
            for (const row of before) indexRows?.set(row, false);
            for (const row of after) indexRows?.set(row, true);
          }
          if (pacer.isDue) await pacer.pause();
        }
      }
      if (indexRows !== undefined) await paced(indexRows.sort(), pacer);
    }
  }

  /** Loads what the sources name. Resolves to false if some of that is a timer which must fire first. */
  async load(sources: readonly ReadSource[], maxBytes: number): Promise<boolean> {
    const { workspace } = this;
    const spans = spansOf(sources);
    if (spans !== undefined) await workspace.loadSpans(spans);
    await workspace.fetch(sources, maxBytes);
    const timers = await deleteDue(workspace);
    if (this.showsTimers) workspace.showTimers(timers);
    else workspace.hastenTimers(timers);
    return this.showsTimers || timers.length === 0;
  }

  #rowsOf(map: MapState, part: DraftPart, read: SpanRead): RowChanges | undefined {
    if (read.span.of === 'keys') {
      if (part.keyRows !== undefined) return part.keyRows;
      part.keyRows = new RowChanges();
      for (const { key, after } of part.latest.values())
        part.keyRows.set(toSortKey(key), after !== undefined);
      return part.keyRows;
    }
    this.#hasIndexRows = true;
    part.indexRows ??= new RowChanges();
    part.stale ??= new Map();
    for (const index of this.catalogOf(map).readBy([read])) {
      const keys =
        part.stale.get(index) ??
        new Map(Array.from(part.latest, ([key, { before }]) => [key, before]));
      part.stale.set(index, keys);
      if (keys.size > 0 && !this.isSpeculative) return undefined;
    }
    return part.indexRows;
  }

  #apply(write: MapWrite, step: 1 | -1): void {
    const { map, key, before, after } = write;
    let part = this.#parts.get(map);
    if (part === undefined) {
      part = {
        latest: new Map(),
        growth: 0,
        version: 0,
        keyRows: undefined,
        indexRows: undefined,
        stale: undefined,
      };
      this.#parts.set(map, part);
    }
    const first = part.latest.get(key);
    part.latest.set(key, first ? { map, key, before: first.before, after } : write);
    part.growth += Number(after !== undefined) - Number(before !== undefined);
    part.version += step;
    part.keyRows?.set(toSortKey(key), after !== undefined);
    if (part.stale !== undefined)
      for (const keys of part.stale.values()) if (!keys.has(key)) keys.set(key, before);
  }
}
