import { paced } from '../../base/pacing.js';
import type { Entry } from '../../model/entry.js';
import { toSortKey } from '../../model/sort-key.js';
import type { SpanPage, SpanRead } from '../../model/spans.js';
import { decodeEntry } from '../entry-record.js';
import { damaged, isDamage, unavailable } from '../failures.js';
import { Followers } from '../followers.js';
import type { StoreOptions } from '../options.js';
import { rewind, snapshotOf } from '../rewind.js';
import { isStoreFull, type StoreFull } from '../room.js';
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
import type { ChainParts, CheckpointChain } from './checkpoint-chain.js';
import type { Database } from './database.js';
import type { DiskRoom } from './disk-room.js';
import { type MaintainedStore, Maintenance, type ReplayPoint } from './maintenance.js';
import type { TableName } from './map-record.js';
import { MapView, tableOf } from './map-view.js';
import { isNoSpace } from './medium.js';
import { DamagedPage } from './pages.js';
import type { WriteAheadLog } from './wal.js';
import { type CommitSize, encodeMessage, sizeOf, weightOf } from './wal-message.js';
import { WAL_START } from './wal-replay.js';

/** A commit that finds too little room waits for this many checkpoints at most. */
const MAX_WAITS = 8;
/** So many checkpoints' worth may be in memory, while deletions try to free a stuck one. */
const MAX_CHECKPOINTS_STUCK = 6;

const TABLE_CONTENTS: Record<TableName, string> = {
  entries: 'entries',
  expiries: 'expiry times',
  log: 'logged changes',
  indexRows: 'index rows',
};

export interface StoreParts extends ChainParts {
  readonly chain: CheckpointChain;
  readonly wal: WriteAheadLog | undefined;
}

/** The store of a folder, or of memory. All its maps are one group. */
export class EmbeddedStore implements Store, LocalReads, MaintainedStore {
  readonly id: string;
  readonly secret: string;
  readonly local: LocalReads = this;
  readonly isOneGroup = true;
  /** Once set, the store takes no more writes: they could only make a recovery harder. */
  damage: Error | undefined;
  readonly #parts: StoreParts;
  readonly #database: Database;
  readonly #room: DiskRoom;
  readonly #maintenance: Maintenance;
  readonly #options: StoreOptions;
  readonly #followers: Followers;
  readonly #committingMaps = new Set<string>();
  /** The commits under way, oldest first, each with a point at or before its message. */
  readonly #unapplied = new Map<Promise<unknown>, ReplayPoint>();
  #closing: Promise<void> | undefined;

  constructor(parts: StoreParts, options: StoreOptions) {
    this.id = parts.database.id;
    this.secret = parts.chain.saved.secret;
    this.#parts = parts;
    this.#database = parts.database;
    this.#room = parts.room;
    this.#maintenance = new Maintenance(parts, parts.chain, this, options);
    this.#options = options;
    this.#followers = new Followers((message) => options.warn(message));
  }

  get deletionBytes(): number {
    return this.#room.commitBytes;
  }

  head(map: string): Head | undefined {
    return this.#database.maps.peekHead(map);
  }

  peek(map: string, key: string): Entry | null | undefined {
    const { maps, pages } = this.#database;
    const row = maps.find(map).tables.entries.peek(pages, toSortKey(key));
    return row && decodeEntry(row);
  }

  peekSpan(map: string, read: SpanRead): SpanPage | undefined {
    const { maps, pages } = this.#database;
    return maps.find(map).tables[tableOf(read.span)].view(pages).peekSpan(read);
  }

  async maps(): Promise<Map<string, Head>> {
    this.checkOpen();
    return new Map(Array.from(this.#database.maps.loaded, ([name, { head }]) => [name, head]));
  }

  async checkGroup(): Promise<void> {}

  async read(requests: readonly MapRead[], maxBytes: number): Promise<MapReadResult[]> {
    const { receipts } = this.#database;
    const views = await this.#views(requests.map(({ map }) => map));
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
    const { receipts, pages, readers } = this.#database;
    const unpin = readers.pin();
    try {
      yield* receipts.outcomes(pages, client, fromId);
    } catch (error) {
      throw this.failure(error, 'the receipts of recent writes');
    } finally {
      unpin();
    }
  }

  async snapshot(map: string): Promise<Snapshot> {
    return snapshotOf(await this.#view(map));
  }

  async snapshots(maps: readonly string[] | 'all'): Promise<Map<string, Snapshot>> {
    const names = maps === 'all' ? [...this.#database.maps.loaded.keys()] : maps;
    const views = await this.#views(names);
    return new Map(views.map((view, index) => [names[index] as string, snapshotOf(view)]));
  }

  async snapshotAt(map: string, position: Position): Promise<Snapshot | undefined> {
    return rewind(await this.#view(map), position);
  }

  admit(bytes: number): StoreFull | undefined {
    return this.#room.isStuck ? this.#room.refusal() : this.#room.admission.admit(bytes);
  }

  async commit(changes: readonly MapChange[], besideReads = false): Promise<boolean> {
    this.#checkWritable();
    const size = sizeOf(changes);
    const isLarge = size.weight > this.#database.tuning.largeCommitBytes;
    for (let waits = 0; !this.#mayCommit(size, isLarge); waits++)
      await this.#catchUp(isLarge, waits);
    const { maps } = this.#database;
    const committing = this.#committingMaps;
    if (changes.some(({ map }) => committing.has(map))) return false;
    for (const { map } of changes) committing.add(map);
    const need = Math.ceil(this.#room.needOf(size));
    this.#room.promisedBytes += need;
    let applied: Promise<void> | undefined;
    try {
      if (changes.some(({ map }) => !maps.loaded.has(map))) {
        await this.#withLoaded(
          changes.map(({ map }) => map),
          () => {},
        );
        this.#checkWritable();
      }
      if (changes.some(({ map, from }) => !samePosition(from, maps.find(map).head))) return false;
      applied = this.#logAndApply(changes, size, isLarge, besideReads);
      this.#unapplied.set(applied, this.#endOfLog());
      await applied;
    } finally {
      this.#room.promisedBytes -= need;
      if (applied !== undefined) this.#unapplied.delete(applied);
      for (const { map } of changes) committing.delete(map);
    }
    for (const { map, commit } of changes) if (commit) this.#followers.notify(map, commit);
    this.#maintenance.afterCommit(size.growth < 0);
    return true;
  }

  async readLog(map: string, revision: number, maxBytes: number): Promise<LogPage> {
    const view = await this.#view(map);
    return this.#database.expander.read(map, view, revision, maxBytes).finally(view.close);
  }

  follow(map: string, listener: (commit?: Commit) => void): () => void {
    return this.#followers.add(map, listener);
  }

  // With one server, no lease is needed.
  async claim(): Promise<void> {}
  release(): void {}

  trim(now: number): Promise<void> {
    return this.#maintenance.trim(now);
  }

  async health(): Promise<Health> {
    if (this.damage !== undefined) return 'damaged';
    if (this.#closing) return 'unavailable';
    const { failure } = this.#maintenance;
    const problem =
      this.#parts.wal?.problem ?? (this.#maintenance.isFarBehind(false) ? failure : undefined);
    if (problem !== undefined) return isStoreFull(problem) ? 'full' : 'unavailable';
    return this.#room.isStuck || this.#room.admission.isFull ? 'full' : 'ready';
  }

  close(): Promise<void> {
    const { wal, pageFiles, medium } = this.#parts;
    this.#closing ??= (async () => {
      await Promise.allSettled(this.#unapplied.keys());
      await this.#maintenance.close();
      await wal?.close();
      await pageFiles.close().finally(() => medium.close());
    })();
    return this.#closing;
  }

  checkOpen(): void {
    if (this.#closing) throw unavailable('it is closed');
  }

  replayPoint(): ReplayPoint {
    const [oldest = this.#endOfLog()] = this.#unapplied.values();
    return oldest;
  }

  isInUse(map: string): boolean {
    return this.#committingMaps.has(map) || this.#followers.has(map);
  }

  explain(error: unknown, map: string, table: TableName): Error {
    return this.failure(error, `some ${TABLE_CONTENTS[table]} of the map ${JSON.stringify(map)}`);
  }

  failure(cause: unknown, what: string): Error {
    if (isNoSpace(cause)) return this.#room.refusal();
    const { name, remedy } = this.#parts.medium;
    const where = `in ${name.replace('The', 'the')}, ${what} are missing or fail their checksum`;
    const error = cause instanceof DamagedPage ? damaged(where, remedy) : unavailable(cause);
    if (isDamage(error) && this.damage === undefined) {
      this.damage = error;
      this.#options.warn(`${error.message} Until then it takes no writes.`);
    }
    return error;
  }

  #endOfLog(): ReplayPoint {
    const position = this.#parts.wal?.position ?? WAL_START;
    return { position, messageCount: this.#database.messageCount };
  }

  async #view(map: string): Promise<MapView> {
    return (await this.#views([map]))[0] as MapView;
  }

  /** All of one moment. */
  #views(names: readonly string[]): Promise<MapView[]> {
    const database = this.#database;
    this.checkOpen();
    return this.#withLoaded(names, () =>
      names.map((name) => new MapView(database, database.maps.find(name), this)),
    );
  }

  #withLoaded<Result>(names: readonly string[], use: () => Result): Promise<Result> {
    return this.#database.maps.withLoaded(names, use).catch((error: unknown) => {
      throw this.failure(error, 'some rows of the catalog of maps');
    });
  }

  #checkWritable(): void {
    this.checkOpen();
    if (this.damage !== undefined) throw this.damage;
  }

  #mayCommit(size: CommitSize, isLarge: boolean): boolean {
    const { loggedBytes, tuning } = this.#database;
    // A checkpoint that is stuck may be waiting for this very deletion.
    if (this.#room.isStuck && size.growth < 0)
      return loggedBytes < MAX_CHECKPOINTS_STUCK * tuning.checkpointBytes;
    return !this.#maintenance.isFarBehind(isLarge) && this.#room.fits(size);
  }

  /** Waits for a checkpoint, or throws if the earlier `waits` have shown that none makes room. */
  async #catchUp(isLarge: boolean, waits: number): Promise<void> {
    const maintenance = this.#maintenance;
    if (waits > 0 && maintenance.failure !== undefined) throw maintenance.failure;
    // The first wait may have been for a run that began earlier. Other commits may keep the store busy.
    const isIdle = this.#unapplied.size === 0 && this.#database.loggedBytes === 0;
    if (waits > 1 && (isIdle || waits > MAX_WAITS) && !maintenance.isFarBehind(isLarge))
      throw this.#room.refusal();
    if (waits > 0) await Promise.allSettled(this.#unapplied.keys());
    await maintenance.run(true);
    this.#checkWritable();
  }

  async #logAndApply(
    changes: readonly MapChange[],
    size: CommitSize,
    isLarge: boolean,
    besideReads: boolean,
  ): Promise<void> {
    const database = this.#database;
    const message = await paced(encodeMessage(changes, this.#room.canLog(size)));
    const publish = isLarge ? await paced(database.prepare(message)) : undefined;
    await this.#parts.wal?.append(message.bytes, !besideReads);
    if (publish === undefined) database.apply(message);
    else publish();
    database.growth += size.growth;
    if (isLarge) this.#maintenance.largeBytes += weightOf(message);
  }
}
