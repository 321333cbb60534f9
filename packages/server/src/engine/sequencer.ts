import { SojournError } from '@sojourn/serializer';
import { ABANDONED, expected } from '../base/errors.js';
import { isStoreFull } from '../store/room.js';
import { EMPTY_HEAD } from '../store/store.js';
import { STALE } from '../transaction/loaded-maps.js';
import { MapLimit } from '../transaction/map-limit.js';
import { MapState } from '../transaction/map-state.js';
import type { Services } from '../transaction/services.js';
import { TriggerLinks } from '../triggers/links.js';
import type { Batch } from './batch.js';
import type { Call } from './call.js';
import { Committer } from './committer.js';
import type { EngineContext } from './context.js';
import { runDetached } from './detached.js';
import { execute, roundBytes } from './execute.js';
import { formRounds } from './form-rounds.js';
import { type LinkedMaps, OUT_OF_REACH } from './linked-maps.js';
import { MapLocks } from './locks.js';
import { inPrivateRound, Round } from './round.js';
import { Selector } from './selection.js';

const MAX_ROUND_KEYS = 512;
const FIRST_BACKOFF_MS = 20;
const MAX_BACKOFF_MS = 500;
const MAX_TIMER_MS = 2 ** 31 - 1;

function isTransient({ code }: SojournError): boolean {
  return code === 'STORE_UNAVAILABLE' || code === 'OUTCOME_UNKNOWN';
}

/**
 * Gives calls their order. Once a turn of the event loop it selects the calls that can go, and runs
 * them in rounds.
 */
export class Sequencer {
  readonly context: EngineContext;
  readonly #wake = (): void => this.#schedule();
  readonly #selector = new Selector(this.#wake);
  readonly #maps = new Map<string, MapState>();
  readonly #tasks = new Set<Promise<void>>();
  /** Starts low, as the values may be large, and follows the largest that was seen lately. */
  #roundKeys = 32;
  #isScheduled = false;
  #failureLoggedAt = Number.NEGATIVE_INFINITY;
  #closed = false;

  constructor(services: Services, noteDroppedIndex: EngineContext['noteDroppedIndex']) {
    this.context = {
      ...services,
      noteDroppedIndex,
      mapNamed: (name) => this.#mapNamed(name),
      mapLimit: new MapLimit(services.limits),
      links: new TriggerLinks(),
      locks: new MapLocks((maps) => this.#revisit(maps)),
      committer: new Committer(services, {
        committed: (batch) => this.#committed(batch),
        undone: (batch, error) => this.#undone(batch, error),
      }),
    };
  }

  submit(call: Call): void {
    if (!call.writes) this.context.committer.noteRead();
    this.#selector.enqueue(call);
    this.#schedule();
  }

  dropIdleMaps(): void {
    for (const map of this.#maps.values()) this.#dropIfIdle(map);
  }

  expectExpiry(map: MapState, next: number): void {
    const at = Math.max(next, map.timersHeldUntil);
    if (next === 0 || this.#closed || (map.expiry !== undefined && map.expiry.at <= at)) return;
    clearTimeout(map.expiry?.timer);
    const fire = (): void => {
      map.expiry = undefined;
      map.mustExpire = true;
      this.#revisit(map.alone);
    };
    const delayMs = Math.min(Math.max(0, at - Date.now() + 1), MAX_TIMER_MS);
    map.expiry = { at, timer: setTimeout(fire, delayMs) };
  }

  /** The callers must be closed first. */
  async close(): Promise<void> {
    const maps = [...this.#maps.values()];
    this.#closed = true;
    while (this.#tasks.size > 0) await Promise.all(this.#tasks);
    await this.context.committer.settle(maps);
    for (const map of maps) {
      clearTimeout(map.expiry?.timer);
      clearTimeout(map.backoff?.timer);
      for (const call of this.#selector.callsOf(map))
        if (call.state === 'queued') call.abandon(ABANDONED);
    }
  }

  #mapNamed(name: string): MapState {
    const known = this.#maps.get(name);
    if (known !== undefined) return known;
    const map = new MapState(name);
    this.#maps.set(name, map);
    return map;
  }

  #dropIfIdle(map: MapState): void {
    const isIdle = map.isIdle && this.#selector.callsOf(map).length === 0;
    // A stale `MapState` must not delete a newer one of the same name.
    if (isIdle && this.#maps.get(map.name) === map) this.#maps.delete(map.name);
  }

  #revisit(maps: readonly MapState[]): void {
    for (const map of maps) {
      if (map.mustExpire || this.#selector.hasQueuedCalls(map)) this.#selector.add(map);
      // A map that has been written is kept until a sweep, since it is likely to be used again.
      else if (this.#selector.callsOf(map).length === 0 && map.head.revision === 0)
        this.#dropIfIdle(map);
    }
    this.#schedule();
  }

  #schedule(): void {
    if (this.#isScheduled || !this.#selector.hasReadyMaps) return;
    this.#isScheduled = true;
    // After the poll phase, so that the calls from every socket that had any share a round.
    setImmediate(() => {
      this.#isScheduled = false;
      if (!this.#closed) this.#dispatch();
    });
  }

  #dispatch(): void {
    const { calls, detached, expiring } = this.#selector.select(this.#roundKeys);
    const now = Date.now();
    for (const { kind, ...linked } of formRounds(this.context, calls, expiring, now))
      this.#track(this.#runRound(linked, kind, now));
    for (const call of detached) this.#track(this.#runDetached(call));
    // Calls that were left for their caller's share may be on maps that no round has locked.
    if (calls.length + detached.length > 0) this.#schedule();
  }

  #track(task: Promise<void>): void {
    this.#tasks.add(task);
    void task.then(() => this.#tasks.delete(task));
  }

  async #runRound(
    { maps, calls }: LinkedMaps,
    kind: 'shared' | 'private',
    now: number,
  ): Promise<void> {
    const { context } = this;
    let usedSandbox = false;
    let syncsLater = false;
    const run = async (round: Round): Promise<void> => {
      ({ usedSandbox } = await execute(round, calls));
      const fitting = Math.floor(
        roundBytes(context.limits.transactionBytes) / (round.largestValue + 1),
      );
      this.#roundKeys = Math.max(1, Math.min(MAX_ROUND_KEYS, 2 * this.#roundKeys, fitting));
    };
    await context.locks.hold(maps, async () => {
      try {
        if (kind === 'shared') await run(new Round(context, maps, kind, now));
        else if (await this.#areInOneGroup(calls)) await inPrivateRound(context, maps, run);
      } catch (error) {
        // The fault may have struck between two writes of one call.
        if (kind === 'shared' && !(error instanceof SojournError))
          context.committer.discardShared();
        this.#failed(maps, calls, error);
      }
      for (const call of calls) if (call.state === 'running') call.moveTo('queued');
      for (const map of maps)
        if (map.isSettled && !map.backoff?.timer) this.expectExpiry(map, map.nextExpiry);
      // A sync holds this thread, so whatever can work meanwhile gets its work first: the sandbox
      // its next round, and the clients their answers. The writes of that round share the sync.
      const hasAnswered = calls.some(({ state }) => state === 'done');
      if (usedSandbox || hasAnswered) syncsLater = true;
      else context.committer.flush();
    });
    if (syncsLater) setImmediate(() => context.committer.flush());
  }

  /** Ends the calls whose maps cannot commit together. */
  async #areInOneGroup(calls: readonly Call[]): Promise<boolean> {
    const checks = calls.map(async (call) => {
      if (call.maps.length > 1) await this.context.store.checkGroup(call.mapNames);
    });
    for (const [index, check] of (await Promise.allSettled(checks)).entries()) {
      if (check.status === 'fulfilled') continue;
      if (check.reason?.code !== 'INVALID_ARGUMENT') throw check.reason;
      calls[index]?.abandon(check.reason);
    }
    return calls.every(({ state }) => state === 'running');
  }

  async #runDetached(call: Call): Promise<void> {
    try {
      await runDetached(this.context, call);
    } catch (error) {
      this.#failed(call.maps, [call], error);
    }
    if (call.state === 'detached') call.moveTo('queued');
    // The visitors of the call's account may have been paused until it ended.
    if (call.escalation.isolation !== undefined) this.#selector.resume();
    this.#revisit(call.maps);
  }

  #failed(maps: readonly MapState[], calls: readonly Call[], thrown: unknown): void {
    if (thrown === STALE || thrown === OUT_OF_REACH || thrown === ABANDONED) return;
    const error = expected(thrown, this.context.monitor);
    const unfinished = calls.filter(({ state }) => state !== 'staged' && state !== 'done');
    for (const call of unfinished) if (call.state !== 'queued') call.moveTo('queued');
    if (isTransient(error)) this.#backOff(maps, calls, error);
    else if (calls.length > 1) for (const call of unfinished) call.runAlone();
    else {
      unfinished[0]?.abandon(error);
      this.#giveUpExpiry(maps);
    }
  }

  #committed({ parts }: Batch): void {
    for (const { map } of parts) {
      this.context.mapLimit.note(map);
      this.expectExpiry(map, map.head.nextExpiry);
    }
    this.#revisit(parts.map(({ map }) => map));
  }

  #undone({ parts, calls }: Batch, error: SojournError | undefined): void {
    const maps = parts.map(({ map }) => map);
    const { local } = this.context.store;
    for (const map of maps) {
      // Only an empty map's head can be out of reach, and the map's next round reads it again.
      if (local && map.isSettled) map.rebase(local.head(map.name) ?? EMPTY_HEAD);
      this.context.mapLimit.note(map);
      // The batch may have been an expiry's, which no call would repeat.
      map.mustExpire ||= calls.length === 0 || map.nextExpiry > 0;
    }
    if (error !== undefined && isTransient(error)) this.#backOff(maps, calls, error);
    else if (error !== undefined) {
      for (const call of calls) call.abandon(error);
      this.#giveUpExpiry(maps);
    }
    this.#revisit(maps);
  }

  /** Trying again at once would fail the same way. The next call on the map does try, and timers do by themselves. */
  #giveUpExpiry(maps: readonly MapState[]): void {
    for (const map of maps) {
      map.mustExpire = false;
      if (this.context.links.has(map.name) && map.head.nextExpiry > 0)
        this.expectExpiry(map, Math.max(map.head.nextExpiry, Date.now() + MAX_BACKOFF_MS));
      map.nextExpiry = 0;
    }
  }

  /**
   * Calls wait for a failing store for `storeWaitMs`, and are tried again meanwhile. The writes that `failed`
   * for lack of room do not wait. Those behind them get their own try, since they may be deletions.
   */
  #backOff(maps: readonly MapState[], failed: readonly Call[], error: SojournError): void {
    const { limits, monitor } = this.context;
    const now = performance.now();
    const refused = new Set(isStoreFull(error) ? failed : []);
    if (now - this.#failureLoggedAt > limits.storeWaitMs) {
      monitor.log.error({ map: maps[0]?.name, reason: error.message }, 'the store failed');
      this.#failureLoggedAt = now;
    }
    for (const map of maps) {
      const { ms = 0, failedAt = Number.NEGATIVE_INFINITY, timer } = map.backoff ?? {};
      const isNew = now - failedAt > Math.max(limits.storeWaitMs, 2 * MAX_BACKOFF_MS);
      const backoff = {
        ms: isNew ? FIRST_BACKOFF_MS : Math.min(MAX_BACKOFF_MS, 2 * ms),
        failedAt: now,
        timer,
      };
      map.backoff = backoff;
      clearTimeout(timer);
      backoff.timer = setTimeout(() => {
        backoff.timer = undefined;
        this.#revisit(map.alone);
      }, backoff.ms);
      for (const call of this.#selector.callsOf(map)) {
        const waitMs = refused.has(call) && call.writes ? 0 : limits.storeWaitMs;
        if (call.state !== 'queued' || call.delivery.noteStoreFailure(now) < waitMs) continue;
        call.giveUp(new SojournError('STORE_UNAVAILABLE', error.message));
        // Later calls of its caller may wait behind it on its other maps.
        this.#revisit(call.maps);
      }
    }
  }
}
