import { required } from '../base/invariant.js';
import { nextTurn } from '../base/pacing.js';
import { isDue } from '../model/entry.js';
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
import { keysOf, type ReadSource, spansOf } from '../transaction/staged-spans.js';
import { Workspace } from '../transaction/workspace.js';
import type { Answer } from './answer.js';
import { Batch } from './batch.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import { mapsToReadAlong, requireFacts } from './facts-check.js';
import { mapsWithReach, OUT_OF_REACH } from './linked-maps.js';
import { replaysOf } from './replays.js';
import { changesOnlyCatalog } from './request.js';
import { commitExpiries, takeHastened } from './round-timers.js';

const EXPIRY_PAGE = 1000;
const NO_SOURCE: ReadSource = { maps: [], keysIn: () => [] };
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
  #leasedUntil = 0;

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
      await this.#startFromStore(calls, sources, maxBytes);
      // A second read of a shared store could be of a later moment.
      if (!store.local) return this.countLoaded(sources);
    } else {
      while (committer.shared.isFull) await committer.nextSharedCommit();
      const loading = this.openCatalogs();
      if (loading !== undefined) await loading;
      this.checkReach(mapsWrittenBy(calls));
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

  /** Throws `OUT_OF_REACH` unless the round has the maps of every trigger that its timers, or writes to these maps, may fire. */
  checkReach(written: Iterable<MapState>): void {
    const { links } = this.context;
    if (!this.hasTriggers && links.isEmpty) return;
    for (const map of this.maps) links.note(map.name, this.catalogOf(map).triggerMaps);
    if (!this.hasTriggers) return;
    const expiring = this.maps.filter(({ head }) => isDue(head.nextExpiry, this.now));
    const reach = links.reachOf([...new Set(written), ...expiring].map(({ name }) => name));
    for (const { name } of this.maps) reach.delete(name);
    if (reach.size > 0) throw OUT_OF_REACH;
  }

  async extendLeases(contended = false): Promise<void> {
    if (performance.now() < this.#leasedUntil && !contended) return;
    this.#leasedUntil = performance.now() + LONG_LEASE_MS / 2;
    await this.claim(LONG_LEASE_MS, contended);
  }

  mapsReachedBy(maps: readonly MapState[]): string[] {
    return mapsWithReach(this.context, maps).map(({ name }) => name);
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
    this.check(this.hasTriggers ? this.maps : call.maps);
    if (call.writes || call.maps.some((map) => mayBeUndone(call, map)))
      this.batch.hold(call, answer);
    else call.finish(answer);
  }

  /** Commits a private round's batch, and throws `STALE` if that fails. The round may go on. */
  async commit(): Promise<void> {
    const batch = required(this.#ownBatch, 'only a private round commits by itself');
    this.#ownBatch = new Batch();
    this.#leasedUntil = 0;
    this.forgetLoaded();
    await this.context.committer.commitOwn(batch);
  }

  /** A private round on one more map, whose lock it takes. With `takesBatch` it commits what this round has staged too. */
  inRoundOf(
    map: MapState,
    takesBatch: boolean,
    work: (round: Round) => Promise<void>,
  ): Promise<void> {
    const open = async (round: Round): Promise<void> => {
      if (takesBatch) [round.#ownBatch, this.#ownBatch] = [this.#ownBatch, new Batch()];
      await round.open([], 0);
      await work(round);
    };
    return this.context.locks.holdLast(map, () => inPrivateRound(this.context, map.alone, open));
  }

  /** Gives up what a private round has staged and not committed, and its leases. */
  close(): void {
    if (this.#ownBatch === undefined) return;
    this.context.committer.discard(this.#ownBatch);
    for (const { name } of this.maps) this.context.store.release(name);
  }

  /** Reads the maps, and deletes or fires what is due, until nothing that the sources name is. */
  async #startFromStore(
    calls: readonly Call[],
    sources: readonly ReadSource[],
    maxBytes: number,
  ): Promise<void> {
    const { committer, store } = this.context;
    this.isExclusive = calls.length <= 1;
    await committer.settle(this.maps);
    this.check();
    const mayWrite = calls.length === 0 || calls.some(({ writes }) => writes);
    const writers = calls.filter((call) =>
      store.local ? call.delivery.mayHaveReceipt : call.writes,
    );
    const expires = !calls.some(({ request }) => changesOnlyCatalog(request));
    for (let takesPage = expires; ; await nextTurn()) {
      // Only what this round's own work needs may keep it here.
      const hastened = takesPage ? takeHastened(this.maps) : NO_SOURCE;
      // A folder's entries are loaded later, where they are at hand.
      const along = store.local ? [hastened] : [hastened, ...sources];
      if (mayWrite || this.maps.some((map) => map.lostLastCommit)) await this.claim(LEASE_MS);
      await this.#read(calls, writers, along, takesPage, maxBytes);
      await this.openCatalogs();
      if (expires) this.checkReach(mapsWrittenBy(calls));
      if (!expires || !this.hasTriggers) break;
      if (store.local && this.maps.some((map) => this.hasDueEntries(map)))
        await this.fetch(sources, maxBytes);
      if (this.due.length === 0) break;
      const refusal = this.timerRefusal(this.due.map(({ map }) => map));
      if (refusal !== undefined) throw refusal;
      const isPostponed = await commitExpiries(this, [hastened, ...sources]);
      if (calls.length + sources.length === 0) break;
      const drains =
        calls.some(({ backlog }) => backlog.isEndless) &&
        this.maps.some((map) => this.hasDueEntries(map));
      takesPage = (isPostponed || drains) && this.timerRefusal() === undefined;
    }
    if (this.hasTriggers) for (const { backlog } of calls) backlog.note(this.maps, this.now);
    if (this.due.length > 0) await deleteDue(this);
    this.#replays = await replaysOf(writers, this.context);
  }

  /** One read gives the heads, the first due entries, the clients' epochs and what `sources` name. */
  async #read(
    calls: readonly Call[],
    writers: readonly Call[],
    sources: readonly ReadSource[],
    takesPage: boolean,
    maxBytes: number,
  ): Promise<void> {
    const { store, mapLimit } = this.context;
    const due = takesPage ? { until: this.now, limit: EXPIRY_PAGE } : undefined;
    const spans = spansOf(sources);
    const reads = new Map<MapState, Omit<MapRead, 'map'>>();
    for (const [map, keys] of keysOf(this.maps, sources)) {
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
  }
}

function* mapsWrittenBy(calls: readonly Call[]): Generator<MapState> {
  for (const { writes, maps } of calls) if (writes) yield* maps;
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

/** Runs `work` with the locks of the maps, and of all that their triggers can reach. It gets those. */
export async function withReach<Result>(
  context: EngineContext,
  maps: readonly MapState[],
  work: (locked: readonly MapState[]) => Promise<Result>,
): Promise<Result> {
  for (;;) {
    const locked = mapsWithReach(context, maps);
    try {
      return await context.locks.hold(locked, () => work(locked));
    } catch (thrown) {
      if (thrown !== OUT_OF_REACH) throw thrown;
    }
  }
}

/** A private round, with the locks taken for it. */
export function inLockedRound<Result>(
  context: EngineContext,
  maps: readonly MapState[],
  work: (round: Round) => Promise<Result>,
): Promise<Result> {
  return withReach(context, maps, (locked) => inPrivateRound(context, locked, work));
}
