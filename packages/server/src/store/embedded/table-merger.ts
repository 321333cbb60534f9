import { paced } from '../../base/pacing.js';
import type { SortKey } from '../../model/sort-key.js';
import type { CheckpointChain } from './checkpoint-chain.js';
import type { Database } from './database.js';
import type { PageRef } from './page.js';
import { NO_VALUE, type StoredMap } from './stored-map.js';
import type { Table } from './table.js';
import { TableView } from './table-view.js';
import { TOMBSTONE } from './tree-cursor.js';
import { oneTree, type Trees } from './tree-reader.js';
import { freeTree, rewriteTree, type TreeChanges } from './tree-writer.js';

/** A tree takes changes directly only if it has at most this many rows for each of them. */
const LAYER_RATIO = 8;
/** A delta tree is merged this many rows at a time. */
const MERGE_ROWS = 32 * 1024;

/** A table's trees by height: 0 is the root, and 1 the oldest delta. */
function layerOf({ root, deltas }: Trees, layer: number): PageRef | undefined {
  return layer === 0 ? root : deltas[layer - 1];
}

function withLayer({ root, deltas }: Trees, layer: number, tree: PageRef | undefined): Trees {
  if (layer === 0) return { root: tree, deltas };
  return { root, deltas: deltas.toSpliced(layer - 1, 1, ...(tree ? [tree] : [])) };
}

/** Puts the rows of one table's frozen memtables into its trees, in as many steps as that takes. */
export class TableMerger {
  readonly #context: MergeContext;
  readonly #database: Database;
  readonly #chain: CheckpointChain;
  readonly #table: Table;
  readonly #view: TableView;
  readonly #owner: StoredMap | undefined;

  constructor(context: MergeContext, table: Table, view: TableView, owner: StoredMap | undefined) {
    this.#context = context;
    this.#database = context.database;
    this.#chain = context.chain;
    this.#table = table;
    this.#view = view;
    this.#owner = owner;
  }

  /** The changed keys in order: the deleted ones, the others, or all if `areDeleted` is undefined. */
  async keys(areDeleted?: boolean): Promise<SortKey[]> {
    const view = this.#view;
    if (view.memtables.length === 0) return [];
    const isWanted = (key: SortKey): boolean => (view.written(key) === null) === areDeleted;
    const steps = view.writtenKeys(areDeleted === undefined ? undefined : isWanted);
    return paced(steps, this.#chain.step.writer.pacer);
  }

  /** For a table that is one tree. Every row before `floor` is dropped. */
  async merge(keys: readonly SortKey[], floor = ''): Promise<void> {
    if (keys.length === 0 && floor === '') return;
    await this.#rewrite(0, { keys, valueAt: (key) => this.#view.written(key) ?? null, floor });
  }

  /**
   * Index rows change all over their tree, so a large tree gets them through deltas, each several times
   * smaller than the one below. A row is then written a few times, and no checkpoint rewrites every leaf.
   */
  async mergeThroughDeltas(keys: readonly SortKey[], endsDeltas: boolean): Promise<void> {
    const rowsOf = (layer: number): number => layerOf(this.#trees, layer)?.rows ?? 0;
    if (keys.length > 0) {
      const top = this.#trees.deltas.length;
      const count = Math.max(keys.length, this.#database.tuning.deltaRows);
      const layer = rowsOf(top) > LAYER_RATIO * count ? top + 1 : top;
      const deleted = layer === 0 ? null : TOMBSTONE;
      await this.#rewrite(layer, { keys, valueAt: (key) => this.#view.written(key) ?? deleted });
    }
    for (let top = this.#trees.deltas.length; top > 0; top--) {
      if (!endsDeltas && LAYER_RATIO * rowsOf(top) < rowsOf(top - 1)) break;
      await this.#mergeDown(top);
    }
  }

  get #trees(): Trees {
    return this.#chain.step.treesOf(this.#table);
  }

  /** The delta stays whole until the tree below has all of it. */
  async #mergeDown(layer: number): Promise<void> {
    const delta = (): PageRef => layerOf(this.#trees, layer) as PageRef;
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
      await this.#rewrite(layer - 1, { keys, valueAt: (_key, index) => values[index] ?? null });
    }
    await freeTree(this.#chain.step.writer, delta());
    this.#setLayer(layer, undefined);
  }

  async #rewrite(layer: number, changes: TreeChanges): Promise<void> {
    for (let { floor = '' } = changes, from = 0; ; floor = '') {
      const part = { ...changes, floor, from, mayStop: true, mayRepeat: this.#context.mayRepeat };
      const old = layerOf(this.#trees, layer);
      const { root, next } = await rewriteTree(
        this.#chain.step.writer,
        this.#table.shape,
        old,
        part,
      );
      this.#setLayer(layer, root);
      if (next >= changes.keys.length) return;
      from = next;
      await this.#context.endStep();
    }
  }

  #setLayer(layer: number, tree: PageRef | undefined): void {
    this.#chain.step.setTrees(this.#table, withLayer(this.#trees, layer, tree), this.#owner);
  }
}

export interface MergeContext {
  readonly database: Database;
  readonly chain: CheckpointChain;
  /** Whether an earlier attempt may have merged some of the rows. */
  readonly mayRepeat: boolean;
  /** Ends a step that is not the checkpoint's last. */
  endStep(): Promise<void>;
}
