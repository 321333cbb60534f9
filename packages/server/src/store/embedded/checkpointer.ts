import { paced } from '../../base/pacing.js';
import { numberKey, type SortKey } from '../../model/sort-key.js';
import type { CheckpointChain } from './checkpoint-chain.js';
import type { Database } from './database.js';
import { type ByTable, byTable, type MapSummary, TABLE_NAMES } from './map-record.js';
import type { PageRef } from './page.js';
import { NO_VALUE, type StoredMap } from './stored-map.js';
import type { Table } from './table.js';
import { TableView } from './table-view.js';
import { TOMBSTONE } from './tree-cursor.js';
import { oneTree, type Trees } from './tree-reader.js';
import { freeTree, rewriteTree, type TreeChanges } from './tree-writer.js';
import type { WalPosition } from './wal-record.js';

/** A tree takes changes directly only if it has at most this many rows for each of them. */
const LAYER_RATIO = 8;
/** A delta tree is merged this many rows at a time. */
const MERGE_ROWS = 32 * 1024;

interface FrozenMap {
  readonly map: StoredMap;
  readonly summary: MapSummary;
  readonly isPast: boolean;
  readonly views: ByTable<TableView>;
}

/** A table's trees by height: 0 is the root, and 1 the oldest delta. */
function layerOf({ root, deltas }: Trees, layer: number): PageRef | undefined {
  return layer === 0 ? root : deltas[layer - 1];
}

function withLayer({ root, deltas }: Trees, layer: number, tree: PageRef | undefined): Trees {
  if (layer === 0) return { root: tree, deltas };
  return { root, deltas: deltas.toSpliced(layer - 1, 1, ...(tree ? [tree] : [])) };
}

/**
 * Moves the memtables into the trees while commits go on. A step may end inside a table. Its trees are
 * then ahead of their map's head, which does no harm: the memtables still cover them, and after a crash
 * the write-ahead log brings the same rows again.
 */
export class Checkpointer {
  readonly #database: Database;
  readonly #chain: CheckpointChain;
  readonly #betweenSteps: () => Promise<void>;

  constructor(database: Database, chain: CheckpointChain, betweenSteps: () => Promise<void>) {
    this.#database = database;
    this.#chain = chain;
    this.#betweenSteps = betweenSteps;
  }

  /**
   * Every message that starts before `replayFrom` must have been applied. It installs its last step
   * and leaves the saving to the caller. Resolves to the maps whose rows it deleted.
   */
  async run(replayFrom: WalPosition): Promise<StoredMap[]> {
    const database = this.#database;
    const { pages, receipts, loggedBytes, growth } = database;
    const dirty = [...database.maps.loaded.values()].filter(({ isDirty }) => isDirty);
    const frozen = dirty.map((map): FrozenMap => {
      const views = byTable((name) => map.tables[name].freeze(pages));
      return { map, summary: map.summary, isPast: map.isPast, views };
    });
    // Later receipts may get in too. Their commits are in the log, so a replay brings those.
    await paced(receipts.writeRows());
    const receiptsView = receipts.table.freeze(pages);

    for (const each of frozen) await this.#mergeMap(each);
    await this.#mergeTable(receipts.table, receiptsView, undefined);
    this.#chain.step.noteMerged(receipts.table, receiptsView);
    await this.#chain.install(replayFrom);
    database.loggedBytes -= loggedBytes;
    database.growth -= growth;
    return frozen.flatMap(({ map, isPast }) => (isPast ? map : []));
  }

  async #mergeMap({ map, summary, isPast, views }: FrozenMap): Promise<void> {
    const { tables, stored } = map;
    const { logStart, oldest } = summary;
    // The row must not claim records that the tree has lost, whichever step ends first.
    this.#chain.step.setSummary(map, { ...stored, logStart, oldest });
    const floor = logStart > stored.logStart ? numberKey(logStart) : '';
    await this.#mergeTable(tables.log, views.log, map, floor);
    await this.#mergeTable(tables.entries, views.entries, map);
    await this.#mergeTable(tables.expiries, views.expiries, map);
    await this.#mergeIndexRows(tables.indexRows, views.indexRows, map, summary.head.size === 0);
    const { step } = this.#chain;
    for (const name of TABLE_NAMES) step.noteMerged(tables[name], views[name]);
    step.setSummary(map, summary);
    if (isPast) step.deleteRow(map);
    if (step.writer.mustPause) await step.writer.pauseIfDue();
    if (step.isSpent) await this.#endStep();
  }

  async #mergeTable(table: Table, view: TableView, owner?: StoredMap, floor = ''): Promise<void> {
    if (view.memtables.length === 0 && floor === '') return;
    const keys = await paced(view.writtenKeys(), this.#chain.step.writer.pacer);
    const valueAt = (key: SortKey): Uint8Array | null => view.written(key) ?? null;
    await this.#rewrite(table, 0, { keys, valueAt, floor }, owner);
  }

  /**
   * Index rows change all over their tree, so a large tree gets them through deltas, each several times
   * smaller than the one below. A row is then written a few times, and no checkpoint rewrites every leaf.
   */
  async #mergeIndexRows(
    table: Table,
    view: TableView,
    owner: StoredMap,
    mergesAll: boolean,
  ): Promise<void> {
    const layers = (): Trees => this.#chain.step.treesOf(table);
    const rowsOf = (layer: number): number => layerOf(layers(), layer)?.rows ?? 0;
    const keys = await paced(view.writtenKeys(), this.#chain.step.writer.pacer);
    if (keys.length > 0) {
      const top = layers().deltas.length;
      const count = Math.max(keys.length, this.#database.tuning.deltaRows);
      const layer = rowsOf(top) > LAYER_RATIO * count ? top + 1 : top;
      const deleted = layer === 0 ? null : TOMBSTONE;
      const valueAt = (key: SortKey): Uint8Array | null => view.written(key) ?? deleted;
      await this.#rewrite(table, layer, { keys, valueAt }, owner);
    }
    for (let top = layers().deltas.length; top > 0; top--) {
      if (!mergesAll && LAYER_RATIO * rowsOf(top) < rowsOf(top - 1)) break;
      await this.#mergeDown(table, top, owner);
    }
  }

  /** The delta stays whole until the tree below has all of it. */
  async #mergeDown(table: Table, layer: number, owner: StoredMap): Promise<void> {
    const delta = (): PageRef => layerOf(this.#chain.step.treesOf(table), layer) as PageRef;
    const deleted = layer === 1 ? null : TOMBSTONE;
    for (let gte: SortKey | undefined = ''; gte !== undefined; ) {
      const [keys, values]: [SortKey[], (Uint8Array | null)[]] = [[], []];
      // The end of a step may move the delta's pages, so each part is a scan of its own.
      await this.#chain.step.writer.makeReadable(delta());
      const view = new TableView(this.#database.pages, oneTree(delta()), []);
      for await (const rows of view.scan({ gte }, { firstRows: 1024 })) {
        keys.push(...rows.keys);
        for (const { length } of rows.values) values.push(length === 0 ? NO_VALUE : deleted);
        if (keys.length >= MERGE_ROWS) break;
      }
      gte = keys.length >= MERGE_ROWS ? `${keys.at(-1)}\0` : undefined;
      const valueAt = (_key: SortKey, index: number): Uint8Array | null => values[index] ?? null;
      await this.#rewrite(table, layer - 1, { keys, valueAt }, owner);
    }
    const { step } = this.#chain;
    await freeTree(step.writer, delta());
    step.setTrees(table, withLayer(step.treesOf(table), layer, undefined), owner);
  }

  async #rewrite(
    table: Table,
    layer: number,
    changes: TreeChanges,
    owner?: StoredMap,
  ): Promise<void> {
    for (let { floor = '' } = changes, from = 0; ; floor = '') {
      const { step } = this.#chain;
      const trees = step.treesOf(table);
      const part = { ...changes, floor, from, mayStop: true };
      const { root, next } = await rewriteTree(
        step.writer,
        table.shape,
        layerOf(trees, layer),
        part,
      );
      step.setTrees(table, withLayer(trees, layer, root), owner);
      if (next >= changes.keys.length) return;
      from = next;
      await this.#endStep();
    }
  }

  async #endStep(): Promise<void> {
    await this.#chain.install();
    await this.#chain.save();
    await this.#betweenSteps();
  }
}
