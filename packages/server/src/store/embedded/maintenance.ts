import { reasonOf } from '../../base/errors.js';
import { paced } from '../../base/pacing.js';
import { isDamage } from '../failures.js';
import type { StoreOptions } from '../options.js';
import { isStoreFull } from '../room.js';
import type { ChainParts, CheckpointChain } from './checkpoint-chain.js';
import { Checkpointer } from './checkpointer.js';
import type { ReadGuard } from './map-view.js';
import { Reclaimer } from './reclaimer.js';
import type { StoredMap } from './stored-map.js';
import { LogTrimmer } from './trim.js';
import type { WalPosition } from './wal-record.js';

const RETRY_MS = 1000;
/** A checkpoint that lacks room waits this often and this long for the readers that hold it. */
const READER_WAITS = 60;
const READER_WAIT_MS = 50;
/** Commits wait once this many checkpoints' worth is logged and in no checkpoint. */
const MAX_CHECKPOINTS_BEHIND = 2;

/** A place in the write-ahead log. The first `messageCount` messages lie before it, and are applied. */
export interface ReplayPoint {
  readonly position: WalPosition;
  readonly messageCount: number;
}

export interface MaintainedStore extends ReadGuard {
  /** Set once the store has met damage. Nothing is written after that. */
  readonly damage: Error | undefined;
  /** At or before every message that is not applied yet. */
  replayPoint(): ReplayPoint;
  /** Whether a commit or a follower depends on the map's head. */
  isInUse(map: string): boolean;
  /** Turns what reading or writing `what` threw into the store's error. */
  failure(cause: unknown, what: string): Error;
}

/** Trims the change logs, checkpoints and reclaims room, one run at a time. */
export class Maintenance {
  /** Why the last run failed. */
  failure: Error | undefined;
  /** The part of the database's `loggedBytes` that came in large commits. */
  largeBytes = 0;
  readonly #parts: ChainParts;
  readonly #chain: CheckpointChain;
  readonly #store: MaintainedStore;
  readonly #options: StoreOptions;
  readonly #trimmer: LogTrimmer;
  readonly #reclaimer: Reclaimer;
  readonly #checkpointer: Checkpointer;
  #running: Promise<void> | undefined;
  #failedAt = Number.NEGATIVE_INFINITY;
  /** A replay would bring none of the messages up to this one. */
  #settledMessages = 0;
  #loggedAtLastTrim = 0;
  #wasHeldUp = false;
  #isClosed = false;
  /** As of the last `trim`. */
  #now = Number.NEGATIVE_INFINITY;

  constructor(
    parts: ChainParts,
    chain: CheckpointChain,
    store: MaintainedStore,
    options: StoreOptions,
  ) {
    this.#parts = parts;
    this.#chain = chain;
    this.#store = store;
    this.#options = options;
    this.#trimmer = new LogTrimmer(parts.database, store, (map) => store.isInUse(map));
    this.#reclaimer = new Reclaimer(parts, chain, () => this.#unloadMaps());
    this.#checkpointer = new Checkpointer(parts, chain, () => this.#makeRoom());
  }

  /** Small commits do not wait for the backlog of large ones, which wait for all of it. */
  isFarBehind(isLarge: boolean): boolean {
    const { database, room } = this.#parts;
    const backlog = database.loggedBytes - (isLarge ? 0 : this.largeBytes);
    return backlog > MAX_CHECKPOINTS_BEHIND * room.checkpointBytes;
  }

  afterCommit(hasDeleted: boolean): void {
    const { room } = this.#parts;
    if (hasDeleted && room.isStuck) this.#failedAt = Number.NEGATIVE_INFINITY;
    room.updateAdmission();
    if (this.#running === undefined && (this.#isDue || room.isStale || room.isStuck))
      void this.run(false);
  }

  /** Never rejects. A call while a run is under way only waits for that run. */
  run(mustCheckpoint: boolean): Promise<void> {
    if (this.#running) return this.#running;
    if (this.#isClosed) return Promise.resolve();
    if (this.failure && performance.now() - this.#failedAt < RETRY_MS) return Promise.resolve();
    return this.#start(mustCheckpoint, undefined);
  }

  async trim(now: number): Promise<void> {
    while (this.#running) await this.#running;
    this.#store.checkOpen();
    const { database, room } = this.#parts;
    // A busy store waits until a checkpoint is due, or would free enough.
    const isQuiet = database.loggedBytes === this.#loggedAtLastTrim;
    // A reader that has kept a full store from new data for a whole sweep gives way.
    const isHeldUp = room.admission.isFull && room.isHeldUp;
    if (isHeldUp && this.#wasHeldUp) database.readers.revokeEarlier();
    this.#wasHeldUp = isHeldUp;
    await this.#start(isQuiet || room.admission.isFull, now);
    this.#loggedAtLastTrim = database.loggedBytes;
  }

  /** Leaves nothing to replay. If that fails, the write-ahead log still has everything. */
  async close(): Promise<void> {
    this.#isClosed = true;
    while (this.#running) await this.#running;
    if (this.#parts.medium.logFiles !== undefined) await this.#start(true, undefined);
  }

  get #isDue(): boolean {
    const { database, room } = this.#parts;
    const freedBytes = this.#trimmer.trimmedBytes - database.growth;
    return Math.max(database.loggedBytes, freedBytes) > room.checkpointBytes;
  }

  #start(mustCheckpoint: boolean, now: number | undefined): Promise<void> {
    if (this.#store.damage !== undefined) return Promise.resolve();
    this.#running = this.#work(mustCheckpoint, now)
      .catch((cause) => this.#fail(cause))
      .finally(() => {
        this.#running = undefined;
      });
    return this.#running;
  }

  async #work(mustCheckpoint: boolean, now: number | undefined): Promise<void> {
    const { database, room } = this.#parts;
    const { logMs, logBytes, receiptMs } = this.#options.retention;
    // What the last run could not save may be waiting for the ballast's room.
    if (this.failure !== undefined) await room.measure();
    await this.#chain.save();
    if (now !== undefined) {
      this.#now = now;
      database.expander.dropPassed();
      await paced(database.receipts.dropOlderThan(now - receiptMs));
    }
    const isUrgent = mustCheckpoint || room.isStuck;
    for (let goesOn = isUrgent || now !== undefined || this.#isDue; goesOn; ) {
      goesOn = await this.#trimmer.run(this.#now, logMs, room.logBudget(logBytes));
      const isWanted = goesOn || isUrgent || this.#isDue || this.#trimmer.hasPastMaps;
      const isDirty = (): boolean => [...database.maps.loaded.values()].some((map) => map.isDirty);
      if (isWanted && (database.loggedBytes > 0 || isDirty())) await this.#checkpoint();
      this.#unloadMaps();
      await this.#reclaim();
    }
    this.failure = undefined;
    room.isStuck = false;
  }

  async #checkpoint(): Promise<void> {
    const { database, room } = this.#parts;
    if (room.isScarce) await this.#makeRoom();
    const { position, messageCount } = this.#store.replayPoint();
    const { largeBytes } = this;
    const onEnd = this.#options.onCheckpoint?.();
    this.#trimmer.trimmedBytes = 0;
    const deleted = await this.#checkpointer.run(position);
    this.largeBytes -= largeBytes;
    room.noteCheckpoint();
    database.readers.limitMemory(database.tuning.snapshotBytes);
    await this.#chain.save();
    this.#settledMessages = messageCount;
    // A map that cannot go keeps its head, and the next checkpoint writes its row again.
    for (const map of deleted) if (map.isPast && this.#mayGo(map)) database.maps.forget(map);
    onEnd?.();
  }

  /** Before a step. When the room runs out, deletions matter more than a reader that takes long. */
  async #makeRoom(): Promise<void> {
    const { database, pageFiles, room } = this.#parts;
    for (
      let waits = 0;
      room.isScarce && pageFiles.retiredBytes > 0 && waits <= READER_WAITS;
      waits++
    ) {
      if (waits === READER_WAITS) database.readers.revokeEarlier();
      else await new Promise((resolve) => setTimeout(resolve, READER_WAIT_MS));
      await this.#chain.save();
    }
    await this.#reclaim();
  }

  #reclaim(): Promise<void> {
    return this.#reclaimer.run(this.#options.onReclaim);
  }

  #unloadMaps(): void {
    this.#parts.database.maps.unload((map) => this.#mayGo(map));
  }

  /** A replay must never meet the commits of a forgotten map beside those of its successor. */
  #mayGo(map: StoredMap): boolean {
    return map.lastMessage <= this.#settledMessages && !this.#store.isInUse(map.name);
  }

  async #fail(cause: unknown): Promise<void> {
    const error = this.#store.failure(cause, 'some pages');
    if (this.failure === undefined && !isDamage(error)) {
      const { name } = this.#parts.medium;
      this.#options.warn(`${name} could not be checkpointed: ${reasonOf(cause)}.`);
    }
    this.failure = error;
    this.#parts.room.isStuck ||= isStoreFull(error);
    this.#failedAt = performance.now();
    // The next run tries both again.
    await this.#chain.abandon().catch(() => {});
    await this.#parts.room.measure().catch(() => {});
  }
}
