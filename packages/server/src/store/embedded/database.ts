import { crc32 } from 'node:zlib';
import { CostMeter } from '../../base/cost.js';
import { atOnce, paced, type Steps } from '../../base/pacing.js';
import { fromSortKey } from '../../model/sort-key.js';
import { LogExpander } from '../log-expander.js';
import { EMPTY_HEAD, follows } from '../store.js';
import type { Checkpoint } from './checkpoint-record.js';
import { MapCatalog } from './map-catalog.js';
import { byTable, decodeMapRecord, NEW_MAP, TABLE_NAMES } from './map-record.js';
import type { LogFiles } from './medium.js';
import { Memtable } from './memtable.js';
import type { Pages } from './pages.js';
import { Readers } from './readers.js';
import { ReceiptTable } from './receipt-table.js';
import type { StoredMap } from './stored-map.js';
import type { Subtree } from './tree-reader.js';
import type { Tuning } from './tuning.js';
import {
  decodeMessage,
  type LoggedCommit,
  sizeOf,
  type WalMessage,
  weightOf,
} from './wal-message.js';
import type { WalPosition } from './wal-record.js';
import { replayWal, type WalEnd } from './wal-replay.js';

const LONG_MESSAGE_BYTES = 128 * 1024;
const LARGE_WRITE_BYTES = 8 * 1024;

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

export type Roots = Pick<Checkpoint, 'storeId' | 'number' | 'catalog' | 'receipts'>;

/** The embedded store's state: the trees of the last checkpoint, and the commits since. */
export class Database {
  readonly id: string;
  readonly pages: Pages;
  readonly tuning: Tuning;
  readonly readers: Readers;
  readonly maps: MapCatalog;
  readonly receipts: ReceiptTable;
  readonly expander = new LogExpander();
  /** The weight of the messages that no finished checkpoint holds. */
  loggedBytes = 0;
  /** About how much those messages add to the entries and index rows. Below 0 if they take away. */
  growth = 0;
  /** Of the messages that were applied or replayed since the store opened. */
  messageCount = 0;
  /** The running share of the messages that are long, or have large values. */
  bulkShare = 0;

  constructor(roots: Roots, pages: Pages, tuning: Tuning, decode = decodeMapRecord) {
    this.id = roots.storeId;
    this.pages = pages;
    this.tuning = tuning;
    this.readers = new Readers(roots.number);
    this.maps = new MapCatalog(roots.catalog, { pages, readers: this.readers, tuning, decode });
    this.receipts = new ReceiptTable(roots.receipts);
  }

  async load(report: ReportDamage): Promise<void> {
    await this.maps.open((subtree) =>
      report(`the catalog of the maps ${describeSpan(subtree)} is unreadable`),
    );
    await this.receipts.load(this.pages, () =>
      report('the receipts of recent writes are unreadable'),
    );
  }

  /** Applies what the write-ahead log has beyond the checkpoint. */
  replay(files: LogFiles, from: WalPosition, report: ReportDamage): Promise<WalEnd> {
    const isNew = ({ map: name, commit }: LoggedCommit): boolean => {
      const { revision } = commit.head;
      // A map may be written again while the checkpoint that forgets it is being stored.
      const head = { ...EMPTY_HEAD, revision: revision - 1, stamp: commit.previousStamp };
      const map =
        this.maps.loaded.get(name) ?? this.maps.add(name, { ...NEW_MAP, head, logStart: revision });
      map.lastMessage = this.messageCount + 1;
      if (revision <= map.head.revision) return false;
      if (!follows(commit, map.head)) {
        const lost = `after revision ${map.head.revision} and before ${revision}`;
        report(`the commits of the map ${JSON.stringify(name)} ${lost} are lost`);
      }
      return true;
    };
    const message = async (bytes: Buffer): Promise<void> => {
      const { commits, receipts } = await paced(decodeMessage(bytes));
      // Copied, or each would keep a whole log file in memory.
      const owned = receipts.map((each) => ({ ...each, outcomes: new Uint8Array(each.outcomes) }));
      const names = commits.map(({ map }) => map);
      const fresh = await this.maps.withLoaded(names, () => commits.filter(isNew));
      this.apply({ bytes, commits: fresh, receipts: owned });
      this.growth += sizeOf(fresh).growth;
    };
    return replayWal(files, saltOf(this.id), from, { message, damage: report });
  }

  /** Shows a message that is durable. None of its maps may be dormant. */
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
      yield* this.maps.find(logged.map).writeRows(logged, memtables, meter);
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
    let writeCount = 0;
    this.messageCount++;
    for (const logged of message.commits) {
      writeCount += logged.commit.writes.length;
      const map = this.#findOrAdd(logged.map);
      // An empty map stays in memory until a checkpoint, so many of them must bring one on.
      if (map.head.size === 0 && !map.isDirty) this.loggedBytes += this.tuning.leafBytes;
      map.advance(logged);
      map.lastMessage = this.messageCount;
    }
    for (const receipts of message.receipts) this.receipts.add(receipts);
    this.loggedBytes += weightOf(message);
    const bulkBytes = Math.min(LONG_MESSAGE_BYTES, LARGE_WRITE_BYTES * Math.max(1, writeCount));
    this.bulkShare += (Number(message.bytes.length > bulkBytes) - this.bulkShare) / 16;
  }

  #findOrAdd(name: string): StoredMap {
    return this.maps.loaded.get(name) ?? this.maps.add(name);
  }
}
