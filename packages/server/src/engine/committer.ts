import type { SojournError } from '@sojourn/serializer';
import { expected } from '../base/errors.js';
import { required } from '../base/invariant.js';
import { atOnce, paced, type Steps } from '../base/pacing.js';
import type { IndexChanges } from '../store/store.js';
import { STALE } from '../transaction/loaded-maps.js';
import type { MapState } from '../transaction/map-state.js';
import type { Services } from '../transaction/services.js';
import { Batch } from './batch.js';

/**
 * A sync on the main thread is quicker for its writers, and holds every reader up. It is left to the
 * thread pool once there were this many reads since the last commit, and more than twice its calls.
 */
const MANY_READS = 8;

function* indexChangesOf({ parts }: Batch): Steps<(IndexChanges | undefined)[]> {
  const changes: (IndexChanges | undefined)[] = [];
  for (const part of parts) changes.push(yield* part.indexChanges());
  return changes;
}

export interface CommitEvents {
  committed(batch: Batch): void;
  /** The batch's calls are queued again. With no error, the batch lost to another server or to an earlier failure. */
  undone(batch: Batch, error: SojournError | undefined): void;
}

/**
 * Makes batches durable, and then answers their calls. The shared batch is pipelined: while one is
 * being committed, the next gathers on top of it.
 */
export class Committer {
  /** Takes the writes of the rounds that have no batch of their own. */
  shared = new Batch();
  readonly #services: Services;
  readonly #events: CommitEvents;
  #sharedCommit: Promise<unknown> | undefined;
  /** Since the last commit began. */
  #reads = 0;

  constructor(services: Services, events: CommitEvents) {
    this.#services = services;
    this.#events = events;
  }

  noteRead(): void {
    this.#reads++;
  }

  /** Starts to commit the shared batch, unless a commit is under way, whose end then starts the next. */
  flush(): void {
    if (this.#sharedCommit !== undefined || this.shared.isEmpty) return;
    const batch = this.shared;
    this.shared = new Batch();
    this.#sharedCommit = this.#store(batch, true).then((outcome) => {
      this.#sharedCommit = undefined;
      if (outcome !== true) this.discardShared();
      this.#finish(batch, outcome);
      this.flush();
    });
  }

  /** Waits until the maps have nothing in a shared batch. The caller must hold their locks. */
  async settle(maps: readonly MapState[]): Promise<void> {
    while (maps.some((map) => !map.isSettled)) await this.nextSharedCommit();
  }

  async nextSharedCommit(): Promise<void> {
    this.flush();
    await this.#sharedCommit;
  }

  /** For a batch whose maps are locked until this resolves. Throws unless it was stored. */
  async commitOwn(batch: Batch): Promise<void> {
    if (batch.isEmpty) return;
    const outcome = await this.#store(batch);
    this.#finish(batch, outcome);
    // The batch's own calls have been told of an error.
    if (outcome !== true) throw outcome && batch.calls.length === 0 ? outcome : STALE;
  }

  /** Undoes a batch that was never sent to the store. */
  discard(batch: Batch): void {
    if (batch.isEmpty) return;
    for (const { map } of batch.parts) {
      map.open = undefined;
      map.generation++;
      // What is being committed beneath it stands.
      map.rebase(map.head);
    }
    for (const call of batch.calls) call.moveTo('queued');
    this.#events.undone(batch, undefined);
  }

  discardShared(): void {
    const batch = this.shared;
    this.shared = new Batch();
    this.discard(batch);
  }

  async #store(batch: Batch, isShared = false): Promise<boolean | SojournError> {
    const { store, monitor } = this.#services;
    batch.seal();
    if (!batch.needsCommit) return true;
    const besideReads = this.#reads >= MANY_READS && this.#reads > 2 * batch.calls.length;
    this.#reads = 0;
    const startedAt = performance.now();
    try {
      // The rounds on top of the shared batch need its heads at once. A batch of its own may be large.
      const rows = isShared ? atOnce(indexChangesOf(batch)) : await paced(indexChangesOf(batch));
      const changes = batch.toChanges(store.local === undefined, rows);
      const stored = await store.commit(changes, besideReads);
      if (stored) monitor.commitSeconds.observe((performance.now() - startedAt) / 1000);
      else monitor.conflicts.inc();
      return stored;
    } catch (error) {
      return expected(error, monitor);
    }
  }

  #finish(batch: Batch, outcome: boolean | SojournError): void {
    const { calls, answers, parts } = batch;
    for (const { map } of parts) {
      map.committing = undefined;
      map.lostLastCommit = outcome !== true;
      if (outcome !== true) map.generation++;
    }
    if (outcome === true) {
      for (const [at, call] of calls.entries())
        call.finish(required(answers[at], 'a staged call has an answer'));
      this.#services.monitor.writes.inc(batch.writeCount);
      this.#events.committed(batch);
      return;
    }
    const error = outcome === false ? undefined : outcome;
    const isUnknown = error?.code === 'OUTCOME_UNKNOWN' || error?.code === 'INTERNAL';
    for (const call of calls) call.undo(isUnknown ? 'unknown' : 'failed');
    this.#events.undone(batch, error);
  }
}
