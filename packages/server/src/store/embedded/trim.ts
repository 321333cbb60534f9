import { Pacer } from '../../base/pacing.js';
import { type SortKey, toSortKey } from '../../model/sort-key.js';
import { logShare } from '../room.js';
import type { Database } from './database.js';
import { oldestTimeOf } from './map-catalog.js';
import { type LogMark, logBytesOf } from './map-record.js';
import { MapView, type ReadGuard } from './map-view.js';
import type { StoredMap } from './stored-map.js';

/** So many dormant maps are loaded for one checkpoint. */
const WAKINGS_A_TRIM = 4096;
/** A search of the catalog for old logs rests this long for each dormant map, which bounds its cost. */
const REST_MS_A_MAP = 0.05;

interface Cut {
  /** Records from before this time go. */
  readonly time: number;
  /** What one log may keep. The logs of all dormant maps count as one. */
  readonly bytes: number;
}

/** Hides the change records that are past the retention, which the next checkpoint then drops. */
export class LogTrimmer {
  /** What was hidden since a checkpoint last began. */
  trimmedBytes = 0;
  /** Whether the last run found a map to forget. */
  hasPastMaps = false;
  readonly #database: Database;
  readonly #guard: ReadGuard;
  readonly #isInUse: (map: string) => boolean;
  /** Where the search of the dormant maps goes on, if one is under way. */
  #searchFrom: SortKey | undefined;
  #restsUntil = Number.NEGATIVE_INFINITY;

  constructor(database: Database, guard: ReadGuard, isInUse: (map: string) => boolean) {
    this.#database = database;
    this.#guard = guard;
    this.#isInUse = isInUse;
  }

  /** Resolves to whether it has loaded dormant maps, and must be called again after a checkpoint. */
  async run(now: number, logMs: number, budget: number): Promise<boolean> {
    const time = now - logMs;
    const { maps } = this.#database;
    const sizes = [maps.dormant.logBytes, ...Array.from(maps.loaded.values(), logBytesOf)];
    const cut = { time, bytes: logShare(sizes, budget) };
    const surplus = await this.#wakeDormant(cut);
    const pacer = new Pacer();
    this.hasPastMaps = false;
    for (const map of maps.loaded.values()) {
      const bytes = surplus?.has(map.name) ? 0 : cut.bytes;
      if (map.oldest && (map.oldest.time < time || logBytesOf(map) > bytes))
        await this.#trimLog(map, { time, bytes });
      const { size, catalog } = map.head;
      const isEmpty = size === 0 && catalog === undefined;
      // A follower that leaves gets nearly all of `logMs` to come back to its cursor.
      if (isEmpty && map.usedAt < now - logMs / 16 && this.#isInUse(map.name)) map.usedAt = now;
      map.isPast = isEmpty && !map.oldest && map.usedAt < time;
      this.hasPastMaps ||= map.isPast;
      if (pacer.isDue) await pacer.pause();
    }
    return surplus !== undefined;
  }

  /** Loads the next dormant maps that need trimming. Resolves to those whose whole logs must go, unless it found none. */
  async #wakeDormant({ time, bytes }: Cut): Promise<Set<string> | undefined> {
    const { maps } = this.#database;
    const { dormant } = maps;
    if (this.#searchFrom === undefined) {
      const hasOld = dormant.oldestTime < time && time >= this.#restsUntil;
      if (dormant.count === 0 || !(hasOld || dormant.logBytes > bytes)) return undefined;
      if (hasOld) this.#restsUntil = time + Math.floor(REST_MS_A_MAP * dormant.count);
    }
    const isWhole = this.#searchFrom === undefined || this.#searchFrom === '';
    const [names, surplus] = [[] as string[], new Set<string>()];
    let excess = dormant.logBytes - (3 / 4) * bytes;
    let oldestTime = Number.POSITIVE_INFINITY;
    const search = maps.unloadedRows(this.#searchFrom ?? '');
    this.#searchFrom = undefined;
    for await (const rows of search) {
      for (const [name, record] of rows) {
        if (excess > 0 && record.oldest) surplus.add(name);
        excess -= logBytesOf(record);
        if (surplus.has(name) || oldestTimeOf(record) < time) names.push(name);
        else oldestTime = Math.min(oldestTime, oldestTimeOf(record));
      }
      if (names.length < WAKINGS_A_TRIM) continue;
      this.#searchFrom = toSortKey(names.at(-1) as string);
      break;
    }
    await maps.withLoaded(names, () => {});
    // Only a search that saw every map may raise the bound. Otherwise one more follows after the rest.
    if (isWhole && this.#searchFrom === undefined) dormant.oldestTime = oldestTime;
    return names.length > 0 ? surplus : undefined;
  }

  async #trimLog(map: StoredMap, { time, bytes }: Cut): Promise<void> {
    const { head, logEnd, logStart } = map;
    const isPast = (mark: LogMark): boolean => mark.time < time || logEnd - mark.offset > bytes;
    const view = new MapView(this.#database, map, this.#guard);
    try {
      let kept: LogMark | undefined;
      let [low, high] = [logStart + 1, head.revision + 1];
      if (bytes === 0 || map.usedAt < time) low = high;
      while (low < high) {
        const middle = Math.floor((low + high) / 2);
        const mark = await view.logMark(middle);
        if (isPast(mark)) low = middle + 1;
        else [high, kept] = [middle, mark];
      }
      // Commits went on meanwhile. The first of them may now be the oldest, or may have ended the log.
      if (kept === undefined && map.head !== head) kept = { time: map.usedAt, offset: logEnd };
      if (map.logStart !== logStart) return;
      this.trimmedBytes += (kept?.offset ?? logEnd) - (map.oldest?.offset ?? 0);
      map.logStart = low;
      map.oldest = kept;
    } finally {
      view.close();
    }
  }
}
