import { paced } from '../../base/pacing.js';
import { numberKey, type SortKey, toSortKey } from '../../model/sort-key.js';
import { type Checkpoint, saveCheckpoint } from './checkpoint-record.js';
import { CATALOG_SHAPE, type Database } from './database.js';
import { type FreedPage, freedPage } from './garbage.js';
import type { Blobs } from './medium.js';
import type { PageRef } from './page.js';
import { PageWriter } from './page-writer.js';
import { FIRST_COPY, pageKey, SECOND_COPY } from './pages.js';
import { byTable, encodeMapRecord, type StoredMap, TABLE_NAMES } from './stored-map.js';
import type { Table } from './table.js';
import type { TableView } from './table-view.js';
import { rewriteTree } from './tree-writer.js';
import type { WalPosition } from './wal-record.js';

/** Deletes the pages of a checkpoint that did not finish. */
export async function discardPagesFrom(blobs: Blobs, id: number): Promise<void> {
  for (const copy of [FIRST_COPY, SECOND_COPY])
    await blobs.deleteRange(pageKey(copy, id), `${copy}~`);
}

/**
 * Moves the memtables into the trees while commits go on. It overwrites no page, and the new trees
 * count from one last write, so a crash at any step leaves the earlier checkpoint whole.
 */
export class Checkpointer {
  last: Checkpoint;
  readonly #database: Database;
  readonly #blobs: Blobs;
  /** No stored checkpoint has a page from this id on, not even one whose write seemed to fail. */
  #nextPageId: number;
  #number: number;
  #mayHaveStrayPages = true;
  /** Pages of a checkpoint that may have been stored. They are garbage once a later one is. */
  #doubtful: FreedPage[] = [];

  constructor(database: Database, blobs: Blobs, last: Checkpoint) {
    this.last = last;
    this.#database = database;
    this.#blobs = blobs;
    this.#nextPageId = last.nextPageId;
    this.#number = last.number;
  }

  /** One at a time. Every message that starts before `replayFrom` must have been applied. */
  async run(replayFrom: WalPosition): Promise<void> {
    const database = this.#database;
    const { pages, dirty, loggedBytes } = database;
    const frozen = [...dirty].map((map) => {
      const { head, logStart, logEnd } = map;
      const views = byTable((name) => map.tables[name].freeze(pages));
      return { map, views, record: { head, logStart, logEnd } };
    });
    database.dirty = new Set();
    const writer = new PageWriter(pages, this.#blobs, this.#nextPageId);
    const installs: (() => void)[] = [];
    const rewrite = async (
      table: Table,
      view: TableView,
      floor = '',
    ): Promise<PageRef | undefined> => {
      const keys = await paced(view.writtenKeys(), writer.pacer);
      const valueAt = (key: SortKey): Uint8Array | null => view.written(key) ?? null;
      const root = await rewriteTree(writer, table.shape, view.root, { keys, valueAt, floor });
      installs.push(() => table.replace(view, root));
      return root;
    };

    try {
      // Later receipts may get in too. Their commits are in the log, so a replay brings those.
      await paced(database.receipts.writeRows(), writer.pacer);
      const receiptsView = database.receipts.table.freeze(pages);
      if (this.#mayHaveStrayPages) await discardPagesFrom(this.#blobs, this.#nextPageId);
      this.#mayHaveStrayPages = true;
      const records = new Map<SortKey, Uint8Array>();
      for (const { map, views, record } of frozen) {
        const roots = byTable((name) => views[name].root);
        for (const name of TABLE_NAMES) {
          const floor = name === 'log' ? logFloor(map, record.logStart) : '';
          roots[name] = await rewrite(map.tables[name], views[name], floor);
        }
        installs.push(() => {
          map.storedLogStart = record.logStart;
        });
        records.set(toSortKey(map.name), encodeMapRecord({ ...record, roots }));
        if (writer.mustPause) await writer.pauseIfDue();
      }
      const receipts = await rewrite(database.receipts.table, receiptsView);
      const catalog = await rewriteTree(writer, CATALOG_SHAPE, this.last.catalog, {
        keys: [...records.keys()].sort(),
        valueAt: (key) => records.get(key) ?? null,
        floor: '',
      });
      await writer.flush();
      await this.#store(writer, { replayFrom, catalog, receipts });
    } catch (error) {
      for (const map of dirty) database.dirty.add(map);
      // The next attempt may give these ids to other pages.
      for (let id = this.#nextPageId; id < writer.nextPageId; id++) pages.cache.delete(id);
      throw error;
    }
    for (const install of installs) install();
    writer.uncacheFreed();
    database.garbage.addGeneration(writer.nextPageId, writer.freed.concat(this.#doubtful));
    database.loggedBytes -= loggedBytes;
    this.#doubtful = [];
  }

  async #store(
    writer: PageWriter,
    roots: Pick<Checkpoint, 'replayFrom' | 'catalog' | 'receipts'>,
  ): Promise<void> {
    const firstPageId = this.#nextPageId;
    const checkpoint: Checkpoint = {
      ...roots,
      storeId: this.last.storeId,
      number: ++this.#number,
      nextPageId: writer.nextPageId,
      liveBytes: this.last.liveBytes + writer.addedBytes,
      garbage: this.#database.garbage.all.concat(writer.freed, this.#doubtful),
    };
    this.#nextPageId = writer.nextPageId;
    this.#mayHaveStrayPages = false;
    try {
      await saveCheckpoint(this.#blobs, checkpoint);
    } catch (error) {
      for (let id = firstPageId; id < writer.nextPageId; id++)
        this.#doubtful.push(freedPage(id, true));
      throw error;
    }
    this.last = { ...checkpoint, garbage: [] };
  }
}

function logFloor({ storedLogStart }: StoredMap, logStart: number): SortKey {
  return logStart > storedLogStart ? numberKey(logStart) : '';
}
