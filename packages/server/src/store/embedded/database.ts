import { crc32 } from 'node:zlib';
import { CostMeter } from '../../base/cost.js';
import { atOnce, paced, type Steps } from '../../base/pacing.js';
import { fromSortKey } from '../../model/sort-key.js';
import { LogExpander } from '../log-expander.js';
import { follows } from '../store.js';
import type { Checkpoint } from './checkpoint-record.js';
import { Garbage } from './garbage.js';
import type { LogFiles } from './medium.js';
import { Memtable } from './memtable.js';
import type { Pages } from './pages.js';
import { ReceiptTable } from './receipt-table.js';
import { byTable, decodeMapRecord, NEW_MAP, StoredMap, TABLE_NAMES } from './stored-map.js';
import { TableView } from './table-view.js';
import type { Subtree } from './tree-reader.js';
import type { TreeShape } from './tree-writer.js';
import type { Tuning } from './tuning.js';
import { decodeMessage, type LoggedCommit, type WalMessage, weightOf } from './wal-message.js';
import { replayWal, type WalEnd } from './wal-replay.js';

export const CATALOG_SHAPE: TreeShape = { leafBytes: 4096, isVital: true, isHot: false };

export function saltOf(storeId: string): number {
  return crc32(storeId);
}

/** As in `from "a" to before "b"`. */
export function describeSpan({ gte, lt }: Subtree): string {
  const shown = (key: string): string => JSON.stringify(fromSortKey(key));
  const from = gte === undefined ? 'the first' : shown(gte);
  return `from ${from} to ${lt === undefined ? 'the last' : `before ${shown(lt)}`}`;
}

/** Throws to stop, or returns to go on without what is lost. */
export type ReportDamage = (what: string) => void;

/** The embedded store's state: the trees of the last checkpoint, and the commits since. */
export class Database {
  readonly id: string;
  readonly pages: Pages;
  readonly tuning: Tuning;
  readonly garbage: Garbage;
  /** Every map that has a commit. */
  readonly maps = new Map<string, StoredMap>();
  readonly receipts: ReceiptTable;
  readonly expander = new LogExpander();
  /** Maps that have changed since a checkpoint last took them. */
  dirty = new Set<StoredMap>();
  /** The weight of the messages that no finished checkpoint holds. */
  loggedBytes = 0;
  /** Stands for every map that has no commit. */
  readonly #unwritten: StoredMap;

  constructor(checkpoint: Checkpoint, pages: Pages, tuning: Tuning) {
    this.id = checkpoint.storeId;
    this.pages = pages;
    this.tuning = tuning;
    this.garbage = new Garbage(checkpoint.nextPageId, checkpoint.garbage);
    this.receipts = new ReceiptTable(checkpoint.receipts);
    this.#unwritten = new StoredMap('', NEW_MAP, tuning);
  }

  async load({ catalog }: Checkpoint, report: ReportDamage): Promise<void> {
    const lost = (subtree: Subtree): void =>
      report(`the catalog of the maps ${describeSpan(subtree)} is unreadable`);
    for await (const { keys, values } of new TableView(this.pages, catalog, []).scan(
      {},
      { onDamage: lost },
    )) {
      for (const [index, key] of keys.entries()) {
        const name = fromSortKey(key);
        const record = decodeMapRecord(values[index] as Uint8Array);
        this.maps.set(name, new StoredMap(name, record, this.tuning));
      }
    }
    await this.receipts.load(this.pages, () =>
      report('the receipts of recent writes are unreadable'),
    );
  }

  /** Applies what the write-ahead log has beyond the checkpoint. */
  replay(files: LogFiles, { replayFrom }: Checkpoint, report: ReportDamage): Promise<WalEnd> {
    const isNew = ({ map, commit }: LoggedCommit): boolean => {
      const { head } = this.find(map);
      const { revision } = commit.head;
      if (revision <= head.revision) return false;
      if (!follows(commit, head)) {
        const lost = `after revision ${head.revision} and before ${revision}`;
        report(`the commits of the map ${JSON.stringify(map)} ${lost} are lost`);
      }
      return true;
    };
    const message = async (bytes: Buffer): Promise<void> => {
      const { commits, receipts } = await paced(decodeMessage(bytes));
      // Copied, or each would keep a whole log file in memory.
      const owned = receipts.map((each) => ({ ...each, outcomes: new Uint8Array(each.outcomes) }));
      this.apply({ bytes, commits: commits.filter(isNew), receipts: owned });
    };
    return replayWal(files, saltOf(this.id), replayFrom, { message, damage: report });
  }

  find(map: string): StoredMap {
    return this.maps.get(map) ?? this.#unwritten;
  }

  /** Shows a message that is durable. */
  apply(message: WalMessage): void {
    const meter = new CostMeter();
    for (const logged of message.commits) {
      const map = this.#findOrAdd(logged.map);
      atOnce(map.writeRows(logged, map.tables, meter));
    }
    this.#advance(message);
  }

  /** For a message that is too large to apply in one go. The result shows all of it at once. */
  *prepare(message: WalMessage): Steps<() => void> {
    const meter = new CostMeter();
    const prepared = message.commits.map((logged) => {
      return { logged, memtables: byTable(() => new Memtable()) };
    });
    for (const { logged, memtables } of prepared) {
      yield* this.find(logged.map).writeRows(logged, memtables, meter);
    }
    return () => {
      for (const { logged, memtables } of prepared) {
        const { tables } = this.#findOrAdd(logged.map);
        for (const name of TABLE_NAMES) tables[name].add(memtables[name]);
      }
      this.#advance(message);
    };
  }

  #advance(message: WalMessage): void {
    for (const logged of message.commits) {
      const map = this.#findOrAdd(logged.map);
      map.advance(logged);
      this.dirty.add(map);
    }
    for (const receipts of message.receipts) this.receipts.add(receipts);
    this.loggedBytes += weightOf(message);
  }

  #findOrAdd(name: string): StoredMap {
    let map = this.maps.get(name);
    if (map === undefined) {
      map = new StoredMap(name, NEW_MAP, this.tuning);
      this.maps.set(name, map);
    }
    return map;
  }
}
