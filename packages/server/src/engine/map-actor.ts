import { setTimeout as pause } from 'node:timers/promises';
import { SojournError } from '@sojourn/serializer';
import { Up } from '@sojourn/serializer/protocol';
import { ABANDONED, expected } from '../errors.js';
import type { Services } from '../services.js';
import type { Snapshot } from '../store/store.js';
import { Backlog } from './backlog.js';
import { runBatch } from './batch.js';
import { Journal, UNDONE } from './journal.js';
import type { MapCensus } from './map-census.js';
import { type Operation, SNAPSHOT } from './operation.js';
import { type MapContext, Round } from './round.js';
import { runSlowCall, type Turns } from './slow-call.js';
import { clearMap, freshSnapshot } from './snapshots.js';
import type { ValueCache } from './value-cache.js';

const MAX_ROUND_KEYS = 512;
const ROUND_BYTES = 8 * 1024 * 1024;
const FIRST_BACKOFF_MS = 20;
const MAX_BACKOFF_MS = 500;
const MAX_TIMER_MS = 2 ** 31 - 1;

/** Gives one map's calls their order: it runs them in rounds, one round at a time. */
export class MapActor implements Turns {
  readonly #context: MapContext;
  readonly #census: MapCensus;
  readonly #onIdle: () => void;
  readonly #wake = (): void => this.#start();
  readonly #backlog = new Backlog(this.#wake);
  readonly #chores: (() => Promise<void>)[] = [];
  #working: Promise<void> | undefined;
  /** Starts low, as the values may be large, and follows the largest that was seen lately. */
  #roundKeys = 32;
  #backoffMs = 0;
  #backsOff = false;
  #failedAt = Number.NEGATIVE_INFINITY;
  #lostLastCommit = false;
  #expiry: { readonly at: number; readonly timer: NodeJS.Timeout } | undefined;
  #expiryIsDue = false;
  #closed = false;

  constructor(
    services: Services,
    map: string,
    shared: { cache: ValueCache | undefined; census: MapCensus; onIdle: () => void },
  ) {
    const journal = new Journal(services, map, shared.cache, {
      committed: (head) => {
        this.#lostLastCommit = false;
        shared.census.note(map, head.size);
        this.expectExpiry(head.nextExpiry);
      },
      failed: (operations, error) => {
        this.#backlog.restore(operations);
        this.#lostLastCommit = true;
        if (error === undefined) services.monitor.conflicts.inc();
        else this.#noteFailure(error);
        // The commit may have been an expiry's, which no call would repeat.
        this.#expiryIsDue ||= journal.nextExpiry > 0 || operations.length === 0;
        this.#start();
      },
    });
    this.#context = { ...services, map, journal };
    this.#census = shared.census;
    this.#onIdle = shared.onIdle;
  }

  /** An idle actor holds nothing that a new one would not find in the store. */
  get isIdle(): boolean {
    const quiet = this.#working === undefined && this.#backlog.isEmpty;
    return quiet && this.#expiry === undefined && this.#context.journal.isSettled;
  }

  submit(operation: Operation): void {
    this.#backlog.add(operation);
    this.#start();
  }

  expectExpiry(at: number): void {
    if (at === 0 || this.#closed || (this.#expiry !== undefined && this.#expiry.at <= at)) return;
    clearTimeout(this.#expiry?.timer);
    const fire = (): void => {
      this.#expiry = undefined;
      this.#expiryIsDue = true;
      this.#start();
    };
    this.#expiry = { at, timer: setTimeout(fire, Math.min(at - Date.now() + 1, MAX_TIMER_MS)) };
  }

  inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#chores.push(() => work().then(resolve, reject));
      this.#start();
    });
  }

  snapshot(): Promise<Snapshot> {
    return this.inTurn(() => freshSnapshot(this.#context));
  }

  async openRound(operations: Operation[]): Promise<Round> {
    const takeTurn = this.#lostLastCommit || operations.some(({ writes }) => writes);
    const round = await Round.open(this.#context, operations, takeTurn);
    const { journal, map } = this.#context;
    if (journal.size === 0) this.#census.vet(map, operations);
    return round;
  }

  /** Its callers must be closed first. */
  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#expiry?.timer);
    await this.#working;
    await this.#context.journal.settle().catch(() => {});
  }

  #start(): void {
    this.#working ??= this.#work();
  }

  async #work(): Promise<void> {
    // Lets the rest of the frame that is being read join the first round.
    await undefined;
    for (;;) {
      if (this.#backsOff && !this.#closed) await pause(this.#backoffMs);
      this.#backsOff = false;
      const { batch, solos } = this.#backlog.select(this.#roundKeys, this.#context.journal.staged);
      const chores = this.#chores.splice(0);
      const expires = this.#expiryIsDue && !this.#closed;
      if (batch.length + solos.length + chores.length === 0 && !expires) break;

      const { generation } = this.#context.journal;
      if (batch.length > 0 || expires) await this.#step(generation, () => this.#runRound(batch));
      for (const solo of solos) await this.#step(generation, () => this.#runSolo(solo));
      for (const chore of chores) await this.#step(this.#context.journal.generation, chore);
    }
    this.#working = undefined;
    if (this.#context.journal.head.revision === 0 && this.isIdle) this.#onIdle();
  }

  /** After an undo the calls that were put back come first, so a selection from before is void. */
  async #step(generation: number, work: () => Promise<void>): Promise<void> {
    const { journal, store, map, monitor } = this.#context;
    if (generation !== journal.generation) return;
    try {
      await work();
    } catch (error) {
      if (error !== UNDONE) this.#noteFailure(expected(error, monitor));
    }
    journal.flush();
    if (store.shared && journal.isSettled) store.release(map);
  }

  async #runRound(selected: Operation[]): Promise<void> {
    const { journal } = this.#context;
    const round = await this.openRound(selected);
    this.#expiryIsDue = false;
    const operations = selected.filter(
      ({ caller, state }) => !caller.closed && state === 'waiting',
    );
    await runBatch(operations, round, this.#context);
    const fitting = Math.max(1, Math.floor(ROUND_BYTES / (round.largestValue + 1)));
    this.#roundKeys = Math.min(MAX_ROUND_KEYS, 2 * this.#roundKeys, fitting);
    if (journal.isSettled) this.expectExpiry(journal.nextExpiry);
  }

  async #runSolo(operation: Operation): Promise<void> {
    const { call, caller } = operation;
    const { journal } = this.#context;
    if (operation.state !== 'waiting' || caller.closed) return;
    if (call[0] === Up.Clear) return clearMap(operation, this.#context);
    // What follows reads the store, which must hold the caller's earlier writes.
    if (journal.holds(caller)) await journal.settle();
    if (call[0] === SNAPSHOT) {
      const snapshot = await freshSnapshot(this.#context);
      // A commit that failed meanwhile may have ended it.
      if (operation.state !== 'waiting') return snapshot.close();
      operation.state = 'ended';
      call[3](snapshot);
    } else if (!caller.tenant.throttled) {
      operation.state = 'away';
      void this.#sendAway(operation);
    }
  }

  async #sendAway(operation: Operation): Promise<void> {
    try {
      await runSlowCall(operation, this.#context, this);
    } catch (error) {
      // A failure ends waiting calls, and outside a turn some of those are being run.
      await this.inTurn(async () => {
        operation.state = 'waiting';
        if (error !== UNDONE && error !== ABANDONED)
          this.#noteFailure(expected(error, this.#context.monitor));
      });
    }
    this.#start();
  }

  /** Calls wait for a failing store for `storeWaitMs`, and are tried again meanwhile. */
  #noteFailure(error: SojournError): void {
    const { limits, monitor, map } = this.#context;
    const now = performance.now();
    const isNew = now - this.#failedAt > limits.storeWaitMs;
    if (isNew) monitor.log.error({ map, reason: error.message }, 'the store failed');
    this.#backoffMs = isNew ? FIRST_BACKOFF_MS : Math.min(MAX_BACKOFF_MS, 2 * this.#backoffMs);
    this.#backsOff = true;
    this.#failedAt = now;
    for (const operation of this.#backlog.waiting()) {
      operation.failingSince ||= now;
      if (now - operation.failingSince >= limits.storeWaitMs) operation.abandon(unavailable(error));
    }
  }
}

function unavailable({ message }: SojournError): SojournError {
  return new SojournError('STORE_UNAVAILABLE', message);
}
