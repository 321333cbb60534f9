import { encodeCommit } from '../commit-record.js';
import { encodeEntry } from '../entry-record.js';
import { unavailable } from '../failures.js';
import { Followers } from '../followers.js';
import { netWrites } from '../net-writes.js';
import type { StoreOptions } from '../options.js';
import { rewind, snapshotOf } from '../rewind.js';
import {
  type Commit,
  follows,
  type Head,
  type LogPage,
  type Position,
  type ReadRequest,
  type ReadResult,
  type Receipts,
  type Retention,
  type Snapshot,
  type Store,
} from '../store.js';
import type { MapState } from './catalog.js';
import { Database } from './database.js';
import { encodeMap, expiryKey, logKey, MAPS } from './layout.js';
import type { Operation } from './level.js';
import { MapReader } from './map-reader.js';
import { trim } from './trim.js';

const NO_BYTES = new Uint8Array(0);

export async function openLevelStore(location: string, options: StoreOptions): Promise<Store> {
  const medium =
    location === 'memory'
      ? (await import('./memory.js')).memoryMedium()
      : await (await import('./folder.js')).folderMedium(location);
  const warn = (message: string): void => options.warn(message);
  const followers = new Followers(warn);
  const database = await Database.open(medium, { warn, reopened: () => followers.notifyAll() });
  return new LevelStore(database, followers, options.retention);
}

class LevelStore implements Store {
  readonly id: string;
  readonly shared = false;
  readonly #database: Database;
  readonly #followers: Followers;
  readonly #retention: Retention;
  #trimming: Promise<unknown> = Promise.resolve();

  constructor(database: Database, followers: Followers, retention: Retention) {
    this.id = database.id;
    this.#database = database;
    this.#followers = followers;
    this.#retention = retention;
  }

  async maps(): Promise<Map<string, Head>> {
    const heads = new Map<string, Head>();
    for (const [name, { head }] of this.#database.opened.catalog.maps) {
      if (head.revision > 0) heads.set(name, head);
    }
    return heads;
  }

  async read(map: string, { keys, clients = [], due }: ReadRequest): Promise<ReadResult> {
    const { view, catalog } = this.#database.opened;
    const state = catalog.find(map);
    const reader = new MapReader(view, state);
    const { head } = reader;
    try {
      const [{ entries }, ...records] = await Promise.all([
        reader.get(keys),
        ...clients.map((each) => catalog.receipts.read(view, state.id, each.client, each.outcomes)),
      ]);
      if (!due || head.nextExpiry === 0 || head.nextExpiry > due.until) {
        return { head, entries, clients: records };
      }
      return { head, entries, clients: records, due: await reader.due(due.until, due.limit) };
    } catch (error) {
      throw unavailable(error);
    } finally {
      reader.close();
    }
  }

  async snapshot(map: string): Promise<Snapshot> {
    return snapshotOf(this.#reader(map));
  }

  async snapshotAt(map: string, position: Position): Promise<Snapshot | undefined> {
    return rewind(this.#reader(map), position);
  }

  async commit(map: string, commit: Commit, receipts: readonly Receipts[]): Promise<boolean> {
    const opened = this.#database.opened;
    const { catalog } = opened;
    if (!follows(commit, catalog.find(map).head)) return false;
    const state = catalog.findOrAdd(map);
    if (state.committing) return false;

    const { head, time } = commit;
    const record = encodeCommit(commit);
    const mark = { revision: head.revision, time, offset: state.logEnd };
    const logEnd = state.logEnd + record.length;
    const operations = entryOperations(state, commit);
    operations.push(
      { type: 'put', key: logKey(state.log, mark), value: record },
      { type: 'put', key: MAPS.gte + map, value: encodeMap({ id: state.id, head, logEnd }) },
    );
    if (head.revision === 1) {
      for (const key of [
        state.entries.start,
        state.entries.end,
        state.expiries.end,
        state.log.end,
      ]) {
        operations.push({ type: 'put', key, value: NO_BYTES });
      }
    }
    const origin = { mapId: state.id, revision: head.revision, time };
    const indexReceipts = receipts.map((each) => catalog.receipts.add(operations, origin, each));

    // A failed write discards the whole catalog, and this flag with it.
    state.committing = true;
    await this.#database.write(opened, operations, () => {
      state.head = head;
      state.logEnd = logEnd;
      state.committing = false;
      for (const apply of indexReceipts) apply();
    });
    this.#followers.notify(map, commit);
    return true;
  }

  async readLog(map: string, revision: number, maxBytes: number): Promise<LogPage> {
    const reader = this.#reader(map);
    try {
      return { head: reader.head, commits: await reader.readLog(revision, maxBytes) };
    } catch (error) {
      throw unavailable(error);
    } finally {
      reader.close();
    }
  }

  follow(map: string, listener: (commit?: Commit) => void): () => void {
    return this.#followers.add(map, listener);
  }

  // With one server, it is always this server's turn.
  async claim(): Promise<void> {}
  release(): void {}

  async trim(now: number): Promise<void> {
    const run = this.#trimming.then(() => trim(this.#database, this.#retention, now));
    this.#trimming = run.catch(() => {});
    try {
      await run;
    } catch (error) {
      // Whether a deletion was kept is of no concern to the caller, so no OUTCOME_UNKNOWN.
      throw unavailable(error instanceof Error ? (error.cause ?? error) : error);
    }
  }

  async healthy(): Promise<boolean> {
    return this.#database.isOpen;
  }

  close(): Promise<void> {
    return this.#database.close();
  }

  #reader(map: string): MapReader {
    const { view, catalog } = this.#database.opened;
    return new MapReader(view, catalog.find(map));
  }
}

function entryOperations({ entries, expiries }: MapState, commit: Commit): Operation[] {
  const operations: Operation[] = [];
  for (const { key, before, after } of netWrites(commit.writes)) {
    const stored = entries.prefix + key;
    if (after) operations.push({ type: 'put', key: stored, value: encodeEntry(after) });
    else if (before) operations.push({ type: 'del', key: stored });
    const from = before?.expiresAt ?? 0;
    const to = after?.expiresAt ?? 0;
    if (from === to) continue;
    if (from) operations.push({ type: 'del', key: expiryKey(expiries, from, key) });
    if (to) operations.push({ type: 'put', key: expiryKey(expiries, to, key), value: NO_BYTES });
  }
  return operations;
}
