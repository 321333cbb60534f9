import { type SortKey, toSortKey } from '../../model/sort-key.js';
import type { Database } from './database.js';
import { CATALOG_SHAPE } from './map-catalog.js';
import { byTable, encodeMapRecord, type MapSummary } from './map-record.js';
import type { PageRef } from './page.js';
import type { PageFile } from './page-files.js';
import type { PageWriter } from './page-writer.js';
import type { StoredMap } from './stored-map.js';
import type { Table } from './table.js';
import type { TableView } from './table-view.js';
import type { Trees } from './tree-reader.js';
import { rewriteTree } from './tree-writer.js';

/** A step keeps its maps in memory. */
const MAX_MAPS = 4096;

/** New trees for some tables, which take the place of the old ones all at once, or not at all. */
export class CheckpointStep {
  readonly writer: PageWriter;
  catalog: PageRef | undefined;
  readonly #database: Database;
  readonly #trees = new Map<Table, Trees>();
  readonly #summaries = new Map<StoredMap, MapSummary>();
  readonly #deleted = new Set<StoredMap>();
  readonly #merged: [Table, TableView][] = [];

  constructor(database: Database, writer: PageWriter) {
    this.#database = database;
    this.writer = writer;
    this.catalog = database.maps.root;
  }

  get isSpent(): boolean {
    return this.writer.isSpent || this.#summaries.size >= MAX_MAPS;
  }

  treesOf(table: Table): Trees {
    return this.#trees.get(table) ?? table.trees;
  }

  /** `owner` is the table's map, whose row is then written anew. */
  setTrees(table: Table, trees: Trees, owner: StoredMap | undefined): void {
    this.#trees.set(table, trees);
    if (owner && !this.#summaries.has(owner)) this.#summaries.set(owner, owner.stored);
  }

  setSummary(map: StoredMap, summary: MapSummary): void {
    this.#summaries.set(map, summary);
  }

  deleteRow(map: StoredMap): void {
    this.#deleted.add(map);
  }

  /** The table's new trees hold all of `frozen`. */
  noteMerged(table: Table, frozen: TableView): void {
    if (frozen.memtables.length > 0) this.#merged.push([table, frozen]);
  }

  /** Writes the catalog, and makes all the pages durable. Resolves as `PageWriter.finish` does. */
  async finish(): Promise<PageFile[]> {
    const maps = new Map([...this.#summaries.keys()].map((map) => [toSortKey(map.name), map]));
    const valueAt = (key: SortKey): Uint8Array | null => {
      const map = maps.get(key) as StoredMap;
      const summary = this.#deleted.has(map) ? undefined : this.#summaries.get(map);
      const trees = byTable((name) => this.treesOf(map.tables[name]));
      return summary ? encodeMapRecord(summary, trees) : null;
    };
    const changes = { keys: [...maps.keys()].sort(), valueAt };
    this.catalog = (await rewriteTree(this.writer, CATALOG_SHAPE, this.catalog, changes)).root;
    return this.writer.finish();
  }

  install(): void {
    for (const [table, trees] of this.#trees) table.trees = trees;
    for (const [table, frozen] of this.#merged) table.release(frozen);
    for (const [map, summary] of this.#summaries) {
      map.stored = summary;
      map.lacksRow = this.#deleted.has(map);
    }
    this.#database.maps.root = this.catalog;
    this.writer.uncacheFreed();
  }
}
