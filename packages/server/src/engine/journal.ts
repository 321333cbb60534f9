import { SojournError } from '@sojourn/serializer';
import { expected } from '../errors.js';
import type { Services } from '../services.js';
import { type Commit, EMPTY_HEAD, type Entry, type Head, type Write } from '../store/store.js';
import type { Answer, Caller } from './caller.js';
import type { Operation } from './operation.js';
import { packReceipts } from './receipts.js';
import type { ValueCache } from './value-cache.js';

const MAX_OPEN_BYTES = 16 * 1024 * 1024;

/** Thrown out of work that was built on staged writes which then failed. It has only to run again. */
export const UNDONE = new SojournError('STORE_UNAVAILABLE', 'The map changed under the call.');

class Batch {
  readonly writes: Write[] = [];
  /** The last write of each key. */
  readonly latest = new Map<string, Write>();
  readonly operations: Operation[] = [];
  readonly answers: Answer[] = [];
  /** Callers with a write here that, run again after a failed commit, may write further keys. */
  readonly undecided = new Set<Caller>();
  bytes = 0;
  /** Otherwise it holds only reads, which wait for the commit that they saw. */
  needsCommit = false;
}

export interface JournalEvents {
  committed(head: Head): void;
  /** Nothing that was staged stands. With no error, another server committed first. */
  failed(operations: Operation[], error: SojournError | undefined): void;
}

/**
 * One map's writes and answers between running and being durable. One commit is under way at a
 * time, and the next gathers behind it, on top of it.
 */
export class Journal {
  /** Rises when staged work is undone. */
  generation = 0;
  /** Whether `size` and `nextExpiry` are known. */
  based = false;
  size = 0;
  nextExpiry = 0;
  readonly #services: Services;
  readonly #map: string;
  readonly #cache: ValueCache | undefined;
  #cacheId: number;
  readonly #events: JournalEvents;
  /** The map after the commit that is under way, if one is. */
  #head = EMPTY_HEAD;
  #open = new Batch();
  #flying: { readonly batch: Batch; readonly landed: Promise<void> } | undefined;

  constructor(
    services: Services,
    map: string,
    cache: ValueCache | undefined,
    events: JournalEvents,
  ) {
    this.#services = services;
    this.#map = map;
    this.#cache = cache;
    this.#cacheId = cache?.newMapId() ?? 0;
    this.#events = events;
  }

  /** Exact only when it is settled. */
  get head(): Head {
    return this.#head;
  }

  get isSettled(): boolean {
    return (
      this.#flying === undefined && this.#open.operations.length === 0 && !this.#open.needsCommit
    );
  }

  get staged(): number {
    return this.#open.operations.length + (this.#flying?.batch.operations.length ?? 0);
  }

  get isFull(): boolean {
    return this.#open.bytes > MAX_OPEN_BYTES;
  }

  /** Only when it is settled. */
  rebase(head: Head): void {
    this.#head = head;
    this.size = head.size;
    this.nextExpiry = head.nextExpiry;
    this.based = true;
  }

  /** Null for a key that is known to be missing; undefined for one that the store must be asked. */
  lookUp(key: string): Entry | null | undefined {
    const write = this.#staged(key);
    return write === undefined ? this.#cache?.get(this.#cacheId, key) : (write.after ?? null);
  }

  learn(key: string, entry: Entry | undefined): void {
    this.#cache?.set(this.#cacheId, key, entry);
  }

  holds(caller: Caller): boolean {
    const batches = [this.#open, this.#flying?.batch];
    return batches.some((batch) => batch?.operations.some((staged) => staged.caller === caller));
  }

  write(key: string, before: Entry | undefined, after: Entry | undefined): void {
    const write = { key, before, after };
    this.#open.writes.push(write);
    this.#open.bytes += (before?.value.length ?? 0) + (after?.value.length ?? 0);
    this.#open.needsCommit = true;
    this.#open.latest.set(key, write);
    this.size += Number(after !== undefined) - Number(before !== undefined);
    const expiresAt = after?.expiresAt ?? 0;
    if (expiresAt > 0 && (this.nextExpiry === 0 || expiresAt < this.nextExpiry)) {
      this.nextExpiry = expiresAt;
    }
  }

  moveExpiry(next: number): void {
    this.nextExpiry = next;
    this.#open.needsCommit = true;
  }

  /**
   * A write is answered after a commit even if it failed or changed nothing: its receipt keeps a
   * retry from coming out another way. A read waits only if it saw something that is not durable, or
   * follows a write of its caller's whose keys are not certain yet.
   */
  answer(operation: Operation, answer: Answer): void {
    if (!operation.writes && !this.#mustWait(operation)) {
      operation.finish(answer);
      return;
    }
    operation.state = 'staged';
    this.#open.operations.push(operation);
    this.#open.answers.push(answer);
    this.#open.needsCommit ||= operation.writes;
    if (operation.writes && (operation.keys === null || answer.error !== null)) {
      this.#open.undecided.add(operation.caller);
    }
    if (answer.payload instanceof Uint8Array) this.#open.bytes += answer.payload.length;
  }

  /** Starts a commit of what is staged, unless one is under way: that one's end starts the next. */
  flush(): void {
    if (this.#flying !== undefined || this.isSettled) return;
    const batch = this.#open;
    this.#open = new Batch();
    if (batch.needsCommit) this.#flying = { batch, landed: this.#commit(batch) };
    else release(batch);
  }

  /** Waits until all that is staged is durable, and throws `UNDONE` if it is not. */
  async settle(): Promise<void> {
    const { generation } = this;
    this.flush();
    while (this.#flying !== undefined) await this.#flying.landed;
    this.check(generation);
  }

  check(generation: number): void {
    if (generation !== this.generation) throw UNDONE;
  }

  #mustWait({ keys, caller }: Operation): boolean {
    if (this.#open.undecided.has(caller) || this.#flying?.batch.undecided.has(caller)) return true;
    if (this.#open.latest.size === 0 && !this.#flying?.batch.latest.size) return false;
    return keys === null || keys.some((key) => this.#staged(key) !== undefined);
  }

  #staged(key: string): Write | undefined {
    return this.#open.latest.get(key) ?? this.#flying?.batch.latest.get(key);
  }

  async #commit(batch: Batch): Promise<void> {
    const { store, monitor } = this.#services;
    const { revision, stamp: previousStamp } = this.#head;
    const stamp = Math.floor(Math.random() * 2 ** 48);
    const head = { revision: revision + 1, stamp, size: this.size, nextExpiry: this.nextExpiry };
    const commit: Commit = { head, previousStamp, time: Date.now(), writes: batch.writes };
    this.#head = head;

    const startedAt = performance.now();
    const attempt = async (): Promise<boolean> =>
      store.commit(this.#map, commit, packReceipts(batch.operations, batch.answers));
    const committing = attempt().catch((error: unknown) => expected(error, monitor));
    // Done while the disk works. The batch hides these until it lands, and a failure forgets them.
    await new Promise((resolve) => process.nextTick(resolve));
    for (const { key, after } of batch.latest.values()) this.learn(key, after);
    const outcome = await committing;
    this.#flying = undefined;
    if (outcome !== true) {
      this.#undo(batch, outcome || undefined);
      return;
    }
    release(batch);
    this.flush();
    monitor.commitSeconds.observe((performance.now() - startedAt) / 1000);
    monitor.writes.inc(batch.writes.length);
    this.#events.committed(head);
  }

  #undo(batch: Batch, error: SojournError | undefined): void {
    for (const operation of batch.operations) {
      operation.triedBefore ||= operation.writes;
      operation.uncertain ||= operation.writes && error?.code === 'OUTCOME_UNKNOWN';
    }
    const operations = batch.operations.concat(this.#open.operations);
    this.#open = new Batch();
    this.#cacheId = this.#cache?.newMapId() ?? 0;
    this.based = false;
    this.generation++;
    this.#events.failed(operations, error);
  }
}

function release({ operations, answers }: Batch): void {
  for (let index = 0; index < operations.length; index++) {
    (operations[index] as Operation).finish(answers[index] as Answer);
  }
}
