import type { StoreOptions } from '../options.js';
import type { ChainParts, CheckpointChain } from './checkpoint-chain.js';
import { TABLE_NAMES } from './map-record.js';
import { isNoSpace } from './medium.js';
import type { PageRef } from './page.js';
import { type PageFile, totalOf } from './page-files.js';
import { chooseFiles, Relocation } from './relocation.js';
import type { StoredMap } from './stored-map.js';
import type { Table } from './table.js';

/** Once it has begun, it goes well below the limit, since each pass walks the branches. */
const GOAL_SHARE = 3 / 4;

function garbageIn(files: readonly PageFile[]): number {
  return totalOf(files, 'bytes') - totalOf(files, 'liveBytes');
}

/** Gives the room of dead pages back, by moving the live ones out of their files. */
export class Reclaimer {
  readonly #parts: ChainParts;
  readonly #chain: CheckpointChain;
  readonly #unloadMaps: () => void;

  constructor(parts: ChainParts, chain: CheckpointChain, unloadMaps: () => void) {
    this.#parts = parts;
    this.#chain = chain;
    this.#unloadMaps = unloadMaps;
  }

  /** Only between two steps. */
  async run(onPass: StoreOptions['onReclaim']): Promise<void> {
    const { pageFiles, database, room } = this.#parts;
    let before = { garbage: Number.POSITIVE_INFINITY, ofLeaves: Number.POSITIVE_INFINITY };
    for (let share = 1; ; share = GOAL_SHARE) {
      const files = [...pageFiles.current.values()];
      const garbage = garbageIn(files);
      // Moving leaves makes garbage of their branches, which a later pass takes.
      const ofLeaves = garbageIn(files.filter(({ kind }) => kind !== 'branches'));
      if (garbage >= before.garbage && ofLeaves >= before.ofLeaves) return;
      before = { garbage, ofLeaves };
      const limit = room.garbageLimit;
      // Copying out of a file that a long reader keeps would only take more room.
      const { isHeldUp } = room;
      const chosen = chooseFiles(
        files.filter(({ born }) => !isHeldUp || !database.readers.hasAny(born)),
        room,
        garbage > share * limit ? garbage - GOAL_SHARE * limit : 0,
      );
      if (chosen.length === 0) return;
      const onEnd = onPass?.();
      await this.#emptyWhatFits(chosen);
      onEnd?.();
    }
  }

  /** How many branches have to move with the leaves is not known beforehand. */
  async #emptyWhatFits(chosen: readonly PageFile[]): Promise<void> {
    for (let count = chosen.length; count > 0; count >>= 1) {
      try {
        return await this.#empty(chosen.slice(0, count));
      } catch (error) {
        if (!isNoSpace(error)) throw error;
        await this.#chain.abandon();
      }
    }
  }

  async #empty(chosen: readonly PageFile[]): Promise<void> {
    const { pageFiles, database } = this.#parts;
    const { maps, receipts } = database;
    const relocation = new Relocation(pageFiles, chosen);
    for (const map of [...maps.loaded.values()]) await this.#moveMap(relocation, map);
    await this.#moveTable(relocation, receipts.table, undefined);
    const mayConcernLogs = maps.dormant.count > 0 && chosen.some(({ kind }) => kind !== 'leaves');
    for await (const rows of mayConcernLogs ? maps.unloadedRows('') : []) {
      const concerned = rows.filter(([, { trees }]) => relocation.concerns(trees.log.root));
      const names = concerned.map(([name]) => name);
      for (const map of await maps.withLoaded(names, () => names.map((name) => maps.find(name))))
        await this.#moveMap(relocation, map);
      if (this.#chain.step.isSpent) await this.#endStep();
    }
    const { step } = this.#chain;
    step.catalog &&= await relocation.move(step.writer, step.catalog);
    await this.#endStep();
  }

  async #moveMap(relocation: Relocation, map: StoredMap): Promise<void> {
    for (const name of TABLE_NAMES) await this.#moveTable(relocation, map.tables[name], map);
  }

  async #moveTable(relocation: Relocation, table: Table, owner?: StoredMap): Promise<void> {
    const { step } = this.#chain;
    const { root, deltas } = step.treesOf(table);
    const moved = new Map<PageRef, PageRef>();
    for (const ref of root ? [root, ...deltas] : deltas)
      if (relocation.concerns(ref)) moved.set(ref, await relocation.move(step.writer, ref));
    if (step.writer.mustPause) await step.writer.pauseIfDue();
    if ([...moved].every(([from, to]) => from === to)) return;
    const after = (ref: PageRef): PageRef => moved.get(ref) ?? ref;
    step.setTrees(table, { root: root && after(root), deltas: deltas.map(after) }, owner);
  }

  async #endStep(): Promise<void> {
    await this.#chain.install();
    await this.#chain.save();
    this.#unloadMaps();
  }
}
