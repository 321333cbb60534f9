import { paced } from '../../base/pacing.js';
import { lowerBound, numberKey } from '../../model/sort-key.js';
import type { ChainParts, CheckpointChain } from './checkpoint-chain.js';
import type { Database } from './database.js';
import type { DiskRoom } from './disk-room.js';
import { type ByTable, byTable, type MapSummary, TABLE_NAMES } from './map-record.js';
import type { StoredMap } from './stored-map.js';
import { type MergeContext, TableMerger } from './table-merger.js';
import type { TableView } from './table-view.js';
import type { WalPosition } from './wal-record.js';

interface FrozenMap {
  readonly map: StoredMap;
  readonly summary: MapSummary;
  readonly isPast: boolean;
  readonly views: ByTable<TableView>;
}

/**
 * Moves the memtables into the trees while commits go on. A step may end inside a table. Its trees are
 * then ahead of their map's head, which does no harm: the memtables still cover them, and after a crash
 * the write-ahead log brings the same rows again.
 */
export class Checkpointer implements MergeContext {
  readonly database: Database;
  readonly chain: CheckpointChain;
  mayRepeat = true;
  readonly #room: DiskRoom;
  readonly #betweenSteps: () => Promise<void>;
  #isAdding = false;
  /** The last process may have been killed in a checkpoint. */
  #isUnfinished = true;

  constructor(parts: ChainParts, chain: CheckpointChain, betweenSteps: () => Promise<void>) {
    this.database = parts.database;
    this.chain = chain;
    this.#room = parts.room;
    this.#betweenSteps = betweenSteps;
  }

  /**
   * Every message that starts before `replayFrom` must have been applied. It installs its last step
   * and leaves the saving to the caller. Resolves to the maps whose rows it deleted.
   */
  async run(replayFrom: WalPosition): Promise<StoredMap[]> {
    const { database, chain } = this;
    const { pages, receipts, loggedBytes, growth } = database;
    this.mayRepeat = this.#isUnfinished;
    this.#isUnfinished = true;
    const dirty = [...database.maps.loaded.values()].filter(({ isDirty }) => isDirty);
    const frozen = dirty.map((map): FrozenMap => {
      const views = byTable((name) => map.tables[name].freeze(pages));
      return { map, summary: map.summary, isPast: map.isPast, views };
    });
    // Later receipts may get in too. Their commits are in the log, so a replay brings those.
    await paced(receipts.writeRows());
    const receiptsView = receipts.table.freeze(pages);

    // Where room is scarce, all that gives some back goes first.
    const deletesFirst = this.#room.isScarce;
    this.#isAdding = false;
    for (const each of deletesFirst ? frozen : []) await this.#mergeDeletions(each);
    if (deletesFirst && chain.step.writer.hasFreed) await this.endStep();
    this.#isAdding = true;
    for (const each of frozen) await this.#mergeMap(each, deletesFirst ? false : undefined);
    const merger = new TableMerger(this, receipts.table, receiptsView, undefined);
    await merger.merge(await merger.keys());
    chain.step.noteMerged(receipts.table, receiptsView);
    await chain.install(replayFrom);
    this.#isUnfinished = false;
    database.loggedBytes -= loggedBytes;
    database.growth -= growth;
    return frozen.flatMap(({ map, isPast }) => (isPast ? map : []));
  }

  async endStep(): Promise<void> {
    // A checkpoint that cannot finish must leave the room in which a deletion can come to its help.
    if (this.#isAdding && !this.#room.canSpare(this.chain.step.writer.addedBytes))
      throw this.#room.refusal();
    await this.chain.install();
    await this.chain.save();
    await this.#betweenSteps();
  }

  async #mergeDeletions(frozen: FrozenMap): Promise<void> {
    const { entries, expiries, log, indexRows } = this.#mergersOf(frozen);
    await log.merge([], this.#cutLog(frozen));
    for (const merger of [entries, expiries]) await merger.merge(await merger.keys(true));
    await indexRows.mergeThroughDeltas(await indexRows.keys(true), frozen.summary.head.size === 0);
    await this.#afterMap();
  }

  /** `areDeleted` is as for `TableMerger.keys`. */
  async #mergeMap(frozen: FrozenMap, areDeleted: false | undefined): Promise<void> {
    const { map, summary, isPast, views } = frozen;
    const { entries, expiries, log, indexRows } = this.#mergersOf(frozen);
    const records = await log.keys();
    // An earlier step may have cut the tree already. The memtables still have the records that it dropped.
    const kept = records.slice(lowerBound(records, numberKey(summary.logStart)));
    await log.merge(kept, this.#cutLog(frozen));
    for (const merger of [entries, expiries]) await merger.merge(await merger.keys(areDeleted));
    await indexRows.mergeThroughDeltas(await indexRows.keys(areDeleted), summary.head.size === 0);
    const { step } = this.chain;
    for (const name of TABLE_NAMES) step.noteMerged(map.tables[name], views[name]);
    step.setSummary(map, summary);
    if (isPast) step.deleteRow(map);
    await this.#afterMap();
  }

  /** Returns the floor of the log's tree. The map's row must not claim what that drops, whichever step ends first. */
  #cutLog({ map, summary: { logStart, oldest } }: FrozenMap): string {
    if (logStart === map.stored.logStart) return '';
    this.chain.step.setSummary(map, { ...map.stored, logStart, oldest });
    return numberKey(logStart);
  }

  #mergersOf({ map, views }: FrozenMap): ByTable<TableMerger> {
    return byTable((name) => new TableMerger(this, map.tables[name], views[name], map));
  }

  async #afterMap(): Promise<void> {
    const { step } = this.chain;
    if (step.writer.mustPause) await step.writer.pauseIfDue();
    if (step.isSpent) await this.endStep();
  }
}
