import { reasonOf } from '../../base/errors.js';
import { Pacer, paced } from '../../base/pacing.js';
import type { Entry } from '../../model/entry.js';
import { toSortKey } from '../../model/sort-key.js';
import type { SpanPage, SpanRead } from '../../model/spans.js';
import { decodeEntry } from '../entry-record.js';
import { damaged, isDamage, unavailable } from '../failures.js';
import { Followers } from '../followers.js';
import type { StoreOptions } from '../options.js';
import { rewind, snapshotOf } from '../rewind.js';
import {
  type Commit,
  type Head,
  type Health,
  type LocalReads,
  type LogPage,
  type MapChange,
  type MapRead,
  type MapReadResult,
  type Position,
  type Snapshot,
  type Store,
  samePosition,
} from '../store.js';
import type { Checkpointer } from './checkpointer.js';
import type { Database } from './database.js';
import { MapView, type ReadGuard, tableOf } from './map-view.js';
import type { Medium } from './medium.js';
import { DamagedPage } from './pages.js';
import type { TableName } from './stored-map.js';
import { trimChangeLog } from './trim.js';
import type { WriteAheadLog } from './wal.js';
import { encodeMessage, estimateWeight, weightOf } from './wal-message.js';
import type { WalPosition } from './wal-record.js';
import { WAL_START } from './wal-replay.js';

/** Commits wait once this many checkpoints' worth is logged and in no checkpoint. */
const MAX_CHECKPOINTS_BEHIND = 2;
const CHECKPOINT_RETRY_MS = 1000;

const TABLE_CONTENTS: Record<TableName, string> = {
  entries: 'entries',
  expiries: 'expiry times',
  log: 'logged changes',
  indexRows: 'index rows',
};

export interface StoreParts {
  readonly medium: Medium;
  readonly database: Database;
  readonly checkpointer: Checkpointer;
  readonly wal: WriteAheadLog | undefined;
  readonly secret: string;
}

/** The store of a folder, or of memory. All its maps are one group. */
export class EmbeddedStore implements Store, LocalReads, ReadGuard {
  readonly id: string;
  readonly secret: string;
  readonly local: LocalReads = this;
  readonly #medium: Medium;
  readonly #database: Database;
  readonly #checkpointer: Checkpointer;
  readonly #wal: WriteAheadLog | undefined;
  readonly #options: StoreOptions;
  readonly #followers: Followers;
  readonly #committingMaps = new Set<string>();
  /** The commits under way, oldest first, each with a position at or before its message. */
  readonly #unapplied = new Map<Promise<unknown>, WalPosition>();
  /** Checkpoints and the collection of their garbage, one at a time. */
  #maintenance: Promise<void> | undefined;
  #checkpointFailure: { readonly error: Error; readonly at: number } | undefined;
  /** Once set, the store takes no more writes: they could only make a recovery harder. */
  #damage: Error | undefined;
  /** The part of the database's `loggedBytes` that came in large commits. */
  #largeBytes = 0;
  #trimmedBytes = 0;
  #loggedAtLastTrim = 0;
  #trimming: Promise<unknown> = Promise.resolve();
  #closing: Promise<void> | undefined;

  constructor({ medium, database, checkpointer, wal, secret }: StoreParts, options: StoreOptions) {
    this.id = database.id;
    this.secret = secret;
    this.#medium = medium;
    this.#database = database;
    this.#checkpointer = checkpointer;
    this.#wal = wal;
    this.#options = options;
    this.#followers = new Followers((message) => options.warn(message));
  }

  head(map: string): Head {
    return this.#database.find(map).head;
  }

  peek(map: string, key: string): Entry | null | undefined {
    const database = this.#database;
    const row = database.find(map).tables.entries.peek(database.pages, toSortKey(key));
    return row && decodeEntry(row);
  }

  peekSpan(map: string, read: SpanRead): SpanPage | undefined {
    const database = this.#database;
    return database.find(map).tables[tableOf(read.span)].view(database.pages).peekSpan(read);
  }

  async maps(): Promise<Map<string, Head>> {
    this.checkOpen();
    return new Map(Array.from(this.#database.maps, ([name, { head }]) => [name, head]));
  }

  async checkGroup(): Promise<void> {}

  async read(requests: readonly MapRead[], maxBytes: number): Promise<MapReadResult[]> {
    this.checkOpen();
    const { receipts } = this.#database;
    const views = requests.map(({ map }) => this.#view(map));
    const results: MapReadResult[] = [];
    let room = maxBytes;
    try {
      for (const [index, { keys, spans, clients = [], due }] of requests.entries()) {
        const view = views[index] as MapView;
        const { head } = view;
        const { entries } = await view.get(keys, room);
        for (const entry of entries) room -= entry?.value.length ?? 0;
        if (entries.length < keys.length) room = 0;
        const epochs = clients.map((each) => receipts.epochOf(each));
        const result = {
          head,
          entries,
          epochs,
          ...(spans && { spans: await view.readSpans(spans) }),
        };
        const isDue = due !== undefined && head.nextExpiry > 0 && head.nextExpiry <= due.until;
        results.push(isDue ? { ...result, due: await view.due(due.until, due.limit) } : result);
      }
      return results;
    } finally {
      for (const view of views) view.close();
    }
  }

  async *receipts(_map: string, client: string, fromId: number): AsyncIterable<Uint8Array[]> {
    this.checkOpen();
    const { receipts, pages, garbage } = this.#database;
    const unpin = garbage.pin();
    try {
      yield* receipts.outcomes(pages, client, fromId);
    } catch (error) {
      throw this.#explain(error, 'the receipts of recent writes');
    } finally {
      unpin();
    }
  }

  async snapshot(map: string): Promise<Snapshot> {
    return snapshotOf(this.#view(map));
  }

  async snapshots(maps: readonly string[] | 'all'): Promise<Map<string, Snapshot>> {
    const names = maps === 'all' ? [...this.#database.maps.keys()] : maps;
    return new Map(names.map((map) => [map, snapshotOf(this.#view(map))]));
  }

  async snapshotAt(map: string, position: Position): Promise<Snapshot | undefined> {
    return rewind(this.#view(map), position);
  }

  admit(): undefined {}

  async commit(changes: readonly MapChange[], besideReads = false): Promise<boolean> {
    this.#checkWritable();
    const isLarge = estimateWeight(changes) > this.#database.tuning.largeCommitBytes;
    while (this.#isFarBehind(isLarge)) await this.#catchUp(isLarge);
    const committing = this.#committingMaps;
    for (const { map, from } of changes) {
      if (committing.has(map) || !samePosition(from, this.head(map))) return false;
    }
    for (const { map } of changes) committing.add(map);
    const applied = this.#logAndApply(changes, isLarge, besideReads);
    this.#unapplied.set(applied, this.#wal?.position ?? WAL_START);
    try {
      await applied;
    } finally {
      this.#unapplied.delete(applied);
      for (const { map } of changes) committing.delete(map);
    }
    for (const { map, commit } of changes) if (commit) this.#followers.notify(map, commit);
    const { loggedBytes, tuning } = this.#database;
    if (loggedBytes >= tuning.checkpointBytes) void this.#maintain(true);
    return true;
  }

  async readLog(map: string, revision: number, maxBytes: number): Promise<LogPage> {
    const view = this.#view(map);
    return this.#database.expander.read(map, view, revision, maxBytes).finally(view.close);
  }

  follow(map: string, listener: (commit?: Commit) => void): () => void {
    return this.#followers.add(map, listener);
  }

  // With one server, no lease is needed.
  async claim(): Promise<void> {}
  release(): void {}

  trim(now: number): Promise<void> {
    const run = this.#trimming.then(() => this.#trim(now));
    this.#trimming = run.catch(() => {});
    return run;
  }

  async health(): Promise<Health> {
    if (this.#damage !== undefined) return 'damaged';
    const isStuck = this.#isFarBehind(false) && this.#checkpointFailure !== undefined;
    return this.#closing || this.#wal?.problem !== undefined || isStuck ? 'unavailable' : 'ready';
  }

  close(): Promise<void> {
    this.#closing ??= (async () => {
      await Promise.allSettled([...this.#unapplied.keys(), this.#trimming]);
      await this.#maintenance;
      // Leaves nothing to replay. If it fails, the write-ahead log still has everything.
      this.#checkpointFailure = undefined;
      if (this.#wal !== undefined) await this.#maintain(this.#hasChanges);
      await this.#wal?.close();
      await this.#medium.blobs.close();
    })();
    return this.#closing;
  }

  checkOpen(): void {
    if (this.#closing) throw unavailable('it is closed');
  }

  explain(error: unknown, map: string, table: TableName): Error {
    return this.#explain(error, `some ${TABLE_CONTENTS[table]} of the map ${JSON.stringify(map)}`);
  }

  /** Small commits do not wait for the backlog of large ones, which wait for all of it. */
  #isFarBehind(isLarge: boolean): boolean {
    const { loggedBytes, tuning } = this.#database;
    const backlog = isLarge ? loggedBytes : loggedBytes - this.#largeBytes;
    return backlog >= MAX_CHECKPOINTS_BEHIND * tuning.checkpointBytes;
  }

  get #hasChanges(): boolean {
    return this.#database.loggedBytes > 0 || this.#database.dirty.size > 0;
  }

  #view(map: string): MapView {
    this.checkOpen();
    return new MapView(this.#database, this.#database.find(map), this);
  }

  #checkWritable(): void {
    this.checkOpen();
    if (this.#damage !== undefined) throw this.#damage;
  }

  #explain(cause: unknown, what: string): Error {
    const { name, remedy } = this.#medium;
    const where = `in ${name.replace('The', 'the')}, ${what} are missing or fail their checksum`;
    const error = cause instanceof DamagedPage ? damaged(where, remedy) : unavailable(cause);
    if (isDamage(error) && this.#damage === undefined) {
      this.#damage = error;
      this.#options.warn(`${error.message} Until then it takes no writes.`);
    }
    return error;
  }

  async #logAndApply(
    changes: readonly MapChange[],
    isLarge: boolean,
    besideReads: boolean,
  ): Promise<void> {
    const database = this.#database;
    const message = await paced(encodeMessage(changes, true));
    const publish = isLarge ? await paced(database.prepare(message)) : undefined;
    await this.#wal?.append(message.bytes, !besideReads);
    if (publish === undefined) database.apply(message);
    else publish();
    if (isLarge) this.#largeBytes += weightOf(message);
  }

  async #catchUp(isLarge: boolean): Promise<void> {
    await this.#maintain(true);
    this.#checkWritable();
    if (this.#isFarBehind(isLarge) && this.#checkpointFailure) throw this.#checkpointFailure.error;
  }

  /** Never rejects. A call while it is under way waits for that run. */
  #maintain(checkpoint: boolean): Promise<void> {
    const failedAt = this.#checkpointFailure?.at ?? Number.NEGATIVE_INFINITY;
    if (this.#damage !== undefined || performance.now() - failedAt < CHECKPOINT_RETRY_MS) {
      return Promise.resolve();
    }
    this.#maintenance ??= this.#runMaintenance(checkpoint).finally(() => {
      this.#maintenance = undefined;
    });
    return this.#maintenance;
  }

  async #runMaintenance(checkpoint: boolean): Promise<void> {
    const { name, blobs } = this.#medium;
    try {
      if (checkpoint) {
        const [replayFrom = this.#wal?.position ?? WAL_START] = this.#unapplied.values();
        this.#trimmedBytes = 0;
        const onEnd = this.#options.onCheckpoint?.();
        const largeBytes = this.#largeBytes;
        await this.#checkpointer.run(replayFrom);
        this.#largeBytes -= largeBytes;
        await this.#wal?.removeBefore(replayFrom);
        onEnd?.();
      }
      await this.#database.garbage.collect(blobs);
      this.#checkpointFailure = undefined;
    } catch (cause) {
      const error = this.#explain(cause, 'some pages');
      if (this.#checkpointFailure === undefined && !isDamage(error)) {
        this.#options.warn(`${name} could not be checkpointed: ${reasonOf(cause)}.`);
      }
      this.#checkpointFailure = { error, at: performance.now() };
    }
  }

  async #trim(now: number): Promise<void> {
    this.checkOpen();
    if (this.#damage !== undefined) return;
    const database = this.#database;
    const { retention } = this.#options;
    database.expander.dropPassed();
    const pacer = new Pacer();
    for (const map of database.maps.values()) {
      const bytes = await trimChangeLog(database, map, this, retention, now);
      this.#trimmedBytes += bytes;
      if (pacer.isDue) await pacer.pause();
    }
    await paced(database.receipts.dropOlderThan(now - retention.receiptMs), pacer);

    // A busy store waits until a checkpoint is due, or would free enough.
    const isQuiet = database.loggedBytes === this.#loggedAtLastTrim;
    const isWorthIt = isQuiet || this.#trimmedBytes >= database.tuning.checkpointBytes;
    await this.#maintain(isWorthIt && this.#hasChanges);
    this.#loggedAtLastTrim = database.loggedBytes;
    await this.#medium.blobs.reclaim(this.#checkpointer.last.liveBytes);
  }
}
