import { required } from '../base/invariant.js';
import {
  type Head,
  type MapRead,
  type MapReadResult,
  type Snapshot,
  samePosition,
} from '../store/store.js';
import { STALE } from '../transaction/loaded-maps.js';
import { MapState } from '../transaction/map-state.js';
import { deleteDue, loadEntries } from '../transaction/pipeline.js';
import { type ReadSource, spansOf } from '../transaction/staged-spans.js';
import { Workspace } from '../transaction/workspace.js';
import type { Answer } from './answer.js';
import { Batch } from './batch.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import { mapsToReadAlong, requireFacts } from './facts-check.js';
import { replaysOf } from './replays.js';

const EXPIRY_PAGE = 1000;
export const LEASE_MS = 250;
export const LONG_LEASE_MS = 10_000;

/**
 * Some calls that are loaded, run and staged together, under the locks of their maps.
 *
 * A shared round builds on whatever is staged, and joins the shared batch. A private round starts
 * from what is durable, asks the store for heads, receipts and due entries, and commits by itself.
 */
export class Round extends Workspace {
  readonly context: EngineContext;
  /** On a shared store: where the maps of its calls' facts were at the moment of the read, if it could tell. */
  headsOfFacts: Head[] | undefined;
  #ownBatch: Batch | undefined;
  #replays: Map<Call, Answer> | undefined;

  constructor(
    context: EngineContext,
    maps: readonly MapState[],
    kind: 'shared' | 'private',
    now = Date.now(),
  ) {
    super(context, maps, now);
    this.context = context;
    this.#ownBatch = kind === 'private' ? new Batch() : undefined;
  }

  get batch(): Batch {
    return this.#ownBatch ?? this.context.committer.shared;
  }

  get hasOwnBatch(): boolean {
    return this.#ownBatch !== undefined;
  }

  /**
   * Readies the maps for these calls, and loads what `sources` name, which are the calls unless given.
   * Resolves to how many of the sources were loaded within `maxBytes`.
   */
  async open(
    calls: readonly Call[],
    maxBytes: number,
    sources: readonly ReadSource[] = calls,
  ): Promise<number> {
    const { committer, store } = this.context;
    if (this.hasOwnBatch) {
      await this.#startFromStore(calls, store.local ? [] : sources, maxBytes);
      // A second read of a shared store could be of a later moment.
      if (!store.local) return this.countLoaded(sources);
    } else {
      while (committer.shared.isFull) await committer.nextSharedCommit();
      const loading = this.openCatalogs();
      if (loading !== undefined) await loading;
    }
    const spans = spansOf(sources);
    if (spans !== undefined) await this.loadSpans(spans);
    return loadEntries(this, sources, maxBytes);
  }

  /** On a shared store, takes leases that keep other servers from committing. Every server takes them in one order. */
  async claim(ms: number, contended = false): Promise<void> {
    const { store } = this.context;
    if (store.local) return;
    for (const map of this.maps.map(({ name }) => name).sort())
      await store.claim(map, ms, contended);
  }

  /** For a private round with nothing staged: the state that it builds on. */
  async snapshotOf(map: MapState): Promise<Snapshot> {
    const snapshot = await this.context.store.snapshot(map.name);
    if (samePosition(snapshot.head, map.head)) return snapshot;
    snapshot.close();
    await this.claim(LONG_LEASE_MS, true);
    throw STALE;
  }

  /** Opens the round for one call, and checks its user's facts for the time since `beginRead`. It may throw `STALE`. */
  async openFor(call: Call): Promise<void> {
    const startedAt = performance.now();
    await this.open([call], 0, []);
    const read = { ms: performance.now() - startedAt, headsOfFacts: this.headsOfFacts };
    await requireFacts(call, read, this.context.limits);
    call.caller.signal.throwIfAborted();
  }

  /** The answer of a call that must not run, such as one that has a receipt. */
  replayOf(call: Call): Answer | undefined {
    return this.#replays?.get(call) ?? call.delivery.earlyAnswer;
  }

  /** A read is answered at once, unless a commit that fails could change its answer. */
  answer(call: Call, answer: Answer): void {
    this.check(call.maps);
    if (call.writes || call.maps.some((map) => mayBeUndone(call, map)))
      this.batch.hold(call, answer);
    else call.finish(answer);
  }

  /** Commits a private round's batch, and throws `STALE` if that fails. The round may go on. */
  async commit(): Promise<void> {
    const batch = required(this.#ownBatch, 'only a private round commits by itself');
    this.#ownBatch = new Batch();
    this.forgetLoaded();
    await this.context.committer.commitOwn(batch);
  }

  /** Gives up what a private round has staged and not committed, and its leases. */
  close(): void {
    if (this.#ownBatch === undefined) return;
    this.context.committer.discard(this.#ownBatch);
    for (const { name } of this.maps) this.context.store.release(name);
  }

  /** One read gives the heads, the first due entries, the clients' epochs and what `sources` name. */
  async #startFromStore(
    calls: readonly Call[],
    sources: readonly ReadSource[],
    maxBytes: number,
  ): Promise<void> {
    const { committer, store, mapLimit } = this.context;
    this.isExclusive = calls.length <= 1;
    await committer.settle(this.maps);
    this.check();
    const mayWrite = calls.length === 0 || calls.some(({ writes }) => writes);
    if (mayWrite || this.maps.some((map) => map.lostLastCommit)) await this.claim(LEASE_MS);

    const writers = calls.filter((call) =>
      store.local ? call.delivery.mayHaveReceipt : call.writes,
    );
    // An index that keeps entries from expiring must not keep itself from being dropped.
    const expires = calls[0]?.request.kind !== 'dropIndex';
    const due = expires ? { until: this.now, limit: EXPIRY_PAGE } : undefined;
    const spans = spansOf(sources);
    const wanted = new Map(this.maps.map((map) => [map, new Set<string>()]));
    for (const source of sources) {
      for (const map of source.maps)
        for (const key of source.keysIn(map)) wanted.get(map)?.add(key);
    }
    const reads = new Map<MapState, Omit<MapRead, 'map'>>();
    for (const [map, keys] of wanted) {
      const clients = new Set(
        writers.flatMap((call) => (call.map === map ? call.caller.client : [])),
      );
      reads.set(map, { keys: [...keys], spans: spans?.get(map), clients: [...clients], due });
    }
    const signIn = calls.find(({ factsCheck }) => factsCheck)?.caller.signIn;
    const mapsOfFacts = mapsToReadAlong(store, signIn)?.map(
      (name) => this.maps.find((map) => map.name === name) ?? new MapState(name),
    );
    for (const map of mapsOfFacts ?? []) if (!reads.has(map)) reads.set(map, { keys: [] });
    const results = await this.readStore(reads, maxBytes);
    const resultOf = (map: MapState): MapReadResult =>
      required(results.get(map), 'each map was read');
    this.headsOfFacts = mapsOfFacts?.map((map) => resultOf(map).head);
    for (const map of this.maps) {
      const result = resultOf(map);
      map.rebase(result.head);
      map.mustExpire = false;
      mapLimit.note(map);
      if (result.due !== undefined) this.batch.moveExpiry(map, result.due.next);
      for (const { caller } of writers) {
        const epoch = result.epochs[reads.get(map)?.clients?.indexOf(caller.client) ?? -1] ?? 0;
        // The client has sent its calls again through a newer connection, perhaps to another server.
        if (epoch > caller.epoch) caller.supersede();
      }
    }
    await this.openCatalogs();
    if (this.due.length > 0) await deleteDue(this);
    this.#replays = await replaysOf(writers, this.context);
  }
}

/** Whether the read saw a write that is not durable, or follows one whose keys are not certain yet. */
function mayBeUndone({ keys, caller }: Call, map: MapState): boolean {
  const { open, committing } = map;
  if (map.isSettled) return false;
  if (open?.undecided?.has(caller) || committing?.undecided?.has(caller)) return true;
  if (keys === null) return Boolean(open?.latest.size || committing?.latest.size);
  return keys.some((key) => map.staged(key) !== undefined);
}

/** Runs `work` in a private round, and commits it. The caller must hold the maps' locks. */
export async function inPrivateRound<Result>(
  context: EngineContext,
  maps: readonly MapState[],
  work: (round: Round) => Promise<Result>,
  now?: number,
): Promise<Result> {
  const round = new Round(context, maps, 'private', now);
  try {
    const result = await work(round);
    await round.commit();
    return result;
  } finally {
    round.close();
  }
}

/** The same, with the locks taken for it. */
export function inLockedRound<Result>(
  context: EngineContext,
  maps: readonly MapState[],
  work: (round: Round) => Promise<Result>,
): Promise<Result> {
  return context.locks.hold(maps, () => inPrivateRound(context, maps, work));
}
