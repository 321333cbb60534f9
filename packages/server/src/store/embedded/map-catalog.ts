import { fromSortKey, type SortKey, toSortKey } from '../../model/sort-key.js';
import { EMPTY_HEAD, type Head } from '../store.js';
import { byTable, logBytesOf, type MapRecord, NEW_MAP, TABLE_NAMES } from './map-record.js';
import type { PageRef } from './page.js';
import { DamagedPage, type Pages } from './pages.js';
import type { Readers } from './readers.js';
import { StoredMap } from './stored-map.js';
import { TableView } from './table-view.js';
import { type OnDamage, oneTree, peekRow } from './tree-reader.js';
import type { TreeShape } from './tree-writer.js';
import type { Tuning } from './tuning.js';

export const CATALOG_SHAPE: TreeShape = { leafBytes: 4096, kind: 'branches', isHot: false };

/** An empty map with a longer log, in leaves, stays in memory and has its own share of the log budget. */
const DORMANT_LOG_LEAVES = 16;

export interface CatalogParts {
  readonly pages: Pages;
  readonly readers: Readers;
  readonly tuning: Tuning;
  decode(row: Uint8Array): MapRecord;
}

/**
 * The store's maps by name. One that is empty and has a short log is dormant: it is only a row of the
 * catalog's tree until it is used. All others are in memory.
 */
export class MapCatalog {
  readonly loaded = new Map<string, StoredMap>();
  /** No dormant map has a change record, or else its last use, from before `oldestTime`. */
  readonly dormant = { count: 0, logBytes: 0, oldestTime: Number.POSITIVE_INFINITY };
  root: PageRef | undefined;
  readonly #parts: CatalogParts;
  /** Stands for every map that has no rows. */
  readonly #blank: StoredMap;
  #unloadings = 0;
  /** Only `sojourn check` goes on after a loss. */
  #hasLostRows = false;

  constructor(root: PageRef | undefined, parts: CatalogParts) {
    this.root = root;
    this.#parts = parts;
    this.#blank = new StoredMap('', NEW_MAP, parts.tuning);
  }

  async open(onDamage: OnDamage): Promise<void> {
    const noteLoss: OnDamage = (subtree) => {
      this.#hasLostRows = true;
      onDamage(subtree);
    };
    for await (const rows of this.unloadedRows('', noteLoss)) {
      for (const [name, record] of rows) {
        if (this.#isDormant(record)) this.#countDormant(record, 1);
        else this.add(name, record);
      }
    }
  }

  /** For a dormant map, this has the right rows but not the right head: see `withLoaded`. */
  find(name: string): StoredMap {
    return this.loaded.get(name) ?? this.#blank;
  }

  /** The map must not be dormant. */
  add(name: string, record = NEW_MAP): StoredMap {
    const map = new StoredMap(name, record, this.#parts.tuning);
    this.loaded.set(name, map);
    return map;
  }

  /** Undefined if a page would have to be waited for. */
  peekHead(name: string): Head | undefined {
    const map = this.loaded.get(name);
    if (map !== undefined || this.dormant.count === 0) return map?.head ?? EMPTY_HEAD;
    const row = peekRow(this.#parts.pages, this.root, toSortKey(name));
    return row === null ? EMPTY_HEAD : row && this.#parts.decode(row).head;
  }

  /** Calls `use` at a moment when none of these maps is dormant, and at once if none can be. */
  async withLoaded<Result>(
    names: readonly string[],
    use: () => Result | Promise<Result>,
  ): Promise<Result> {
    while (this.dormant.count > 0) {
      const wanted = names.filter((name) => !this.loaded.has(name));
      if (wanted.length === 0) break;
      const unloadings = this.#unloadings;
      const rows = await this.#rowsOf(wanted);
      // A map may have been loaded, written and unloaded again meanwhile.
      if (unloadings !== this.#unloadings) continue;
      for (const [index, name] of wanted.entries()) {
        const row = rows[index];
        if (!row || this.loaded.has(name)) continue;
        const record = this.#parts.decode(row);
        this.#countDormant(record, -1);
        this.add(name, record);
      }
      break;
    }
    return use();
  }

  /** Pages of the rows of maps that are not in memory, from a name on. A map may be loaded meanwhile. */
  async *unloadedRows(gte: SortKey, onDamage?: OnDamage): AsyncGenerator<[string, MapRecord][]> {
    const unpin = this.#parts.readers.pin();
    try {
      for await (const { keys, values } of this.#view().scan({ gte }, onDamage && { onDamage })) {
        yield keys.flatMap((key, row): [string, MapRecord][] => {
          const name = fromSortKey(key);
          return this.loaded.has(name)
            ? []
            : [[name, this.#parts.decode(values[row] as Uint8Array)]];
        });
      }
    } finally {
      unpin();
    }
  }

  /** Lets those of the maps that are in the catalog's tree as they are become dormant. */
  unload(mayGo: (map: StoredMap) => boolean): void {
    for (const map of this.loaded.values()) {
      if (map.head.size > 0 || map.isDirty || !mayGo(map)) continue;
      const record = { ...map.stored, trees: byTable((name) => map.tables[name].trees) };
      if (!this.#isDormant(record)) continue;
      this.#countDormant(record, 1);
      this.forget(map);
    }
  }

  forget({ name }: StoredMap): void {
    this.loaded.delete(name);
    this.#unloadings++;
  }

  #isDormant(record: MapRecord): boolean {
    const { head, trees } = record;
    const isEmpty =
      head.catalog === undefined &&
      trees.indexRows.deltas.length === 0 &&
      TABLE_NAMES.every((name) => name === 'log' || trees[name].root === undefined);
    const isShort = logBytesOf(record) <= DORMANT_LOG_LEAVES * this.#parts.tuning.leafBytes;
    return head.size === 0 && isEmpty && isShort;
  }

  #countDormant(record: MapRecord, change: 1 | -1): void {
    const { dormant } = this;
    dormant.count += change;
    dormant.logBytes += change * logBytesOf(record);
    if (change > 0) dormant.oldestTime = Math.min(dormant.oldestTime, oldestTimeOf(record));
  }

  async #rowsOf(names: readonly string[]): Promise<(Uint8Array | null)[]> {
    const unpin = this.#parts.readers.pin();
    try {
      return await this.#view().get(names.map(toSortKey), Number.POSITIVE_INFINITY);
    } catch (error) {
      if (error instanceof DamagedPage && this.#hasLostRows) return [];
      throw error;
    } finally {
      unpin();
    }
  }

  #view(): TableView {
    return new TableView(this.#parts.pages, oneTree(this.root), []);
  }
}

export function oldestTimeOf({ oldest, usedAt }: MapRecord): number {
  return oldest?.time ?? usedAt;
}
