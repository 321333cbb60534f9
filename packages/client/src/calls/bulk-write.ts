import { SojournError } from '@sojourn/serializer';
import { Up, type WireEntry } from '@sojourn/serializer/protocol';
import { Call } from './call.js';
import { type CallSite, pointAt } from './call-site.js';
import { weigh } from './outbox.js';
import type { Requests } from './requests.js';

const BATCH_ITEMS = 1000;
const BATCH_BYTES = 1 << 20;
// Enough to encode one batch while the server syncs another.
const BATCHES_IN_FLIGHT = 4;

/** Converts `items` and groups them into batches that each fit a call. */
export function* inBatches<From, To>(
  items: Iterable<From>,
  convert: (item: From, index: number) => To,
): Generator<To[], void, undefined> {
  let batch: To[] = [];
  let bytes = 0;
  let index = 0;
  for (const item of items) {
    const converted = convert(item, index++);
    const weight = weigh(converted);
    if (batch.length === BATCH_ITEMS || (batch.length > 0 && bytes + weight > BATCH_BYTES)) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(converted);
    bytes += weight;
  }
  if (batch.length > 0) yield batch;
}

export interface BulkTarget {
  readonly map: string;
  readonly ttlMs?: number;
  readonly isRestore?: boolean;
}

/**
 * Writes batches as the wire has room for them. The next batch always holds the place of the rest
 * in the queue, so that later calls come after all of them.
 */
export class BulkWrite {
  readonly promise: Promise<void>;
  inFlight = 0;

  readonly #requests: Requests;
  readonly #target: BulkTarget;
  readonly #batches: Iterator<WireEntry[], void>;
  readonly #site: CallSite;
  #settle!: (outcome?: Promise<never>) => void;
  #waiting: Batch | undefined;
  #taken = 0;
  #stored = 0;
  #inDoubt = false;
  /** The failure that is first in the order of the entries. */
  #failure: { readonly at: number; readonly error: unknown } | undefined;

  constructor(
    requests: Requests,
    target: BulkTarget,
    batches: Iterator<WireEntry[], void>,
    site: CallSite,
  ) {
    this.#requests = requests;
    this.#target = target;
    this.#batches = batches;
    this.#site = site;
    this.promise = new Promise((resolve) => {
      this.#settle = resolve;
    });
    const first = this.takeBatch();
    if (first) requests.submit(first);
    else this.#finishIfDone();
  }

  takeBatch(): Batch | undefined {
    this.#waiting = undefined;
    try {
      const { done, value } = this.#batches.next();
      if (done) return undefined;
      this.#waiting = new Batch(this, this.#target, value, this.#taken, this.#requests.deadline());
      this.#taken += value.length;
    } catch (error) {
      this.#failure ??= { at: this.#taken, error };
    }
    return this.#waiting;
  }

  stored(count: number): void {
    this.inFlight--;
    this.#stored += count;
    this.#finishIfDone();
  }

  failed(batch: Batch, at: number, error: SojournError): void {
    if (batch !== this.#waiting) this.inFlight--;
    if (error.code === 'OUTCOME_UNKNOWN') this.#inDoubt = true;
    if (at < (this.#failure?.at ?? Infinity)) this.#failure = { at, error };
    if (this.#waiting) this.#requests.cancel(this.#waiting);
    this.#waiting = undefined;
    try {
      this.#batches.return?.();
    } catch {
      // As in a `for` loop, the first error wins over one from closing the iterator.
    }
    this.#finishIfDone();
  }

  #finishIfDone(): void {
    if (this.#waiting || this.inFlight > 0) return;
    if (!this.#failure) {
      this.#settle();
      return;
    }
    const error = this.#explain(this.#failure.at, this.#failure.error);
    this.#settle(
      Promise.reject(error instanceof SojournError ? pointAt(error, this.#site) : error),
    );
  }

  // Any other code than OUTCOME_UNKNOWN would promise that nothing was written.
  #explain(at: number, cause: unknown): unknown {
    if (this.#stored === 0 && !this.#inDoubt) return cause;
    const rest = this.#inDoubt || this.#stored > at ? 'may or may not have been' : 'were not';
    const reason = cause instanceof Error ? cause.message : 'See the cause.';
    return new SojournError(
      'OUTCOME_UNKNOWN',
      `setMany stopped partway: the first ${at} entries were stored, and the rest ${rest}. ${reason}`,
      { cause },
    );
  }
}

class Batch extends Call {
  readonly #bulk: BulkWrite;
  readonly #start: number;
  readonly #count: number;

  constructor(
    bulk: BulkWrite,
    { map, ttlMs = 0, isRestore }: BulkTarget,
    entries: WireEntry[],
    start: number,
    deadline: number,
  ) {
    super(
      [Up.SetMany, 0, map, entries, ttlMs, ...(isRestore ? ([true] as const) : ([] as const))],
      deadline,
    );
    this.#bulk = bulk;
    this.#start = start;
    this.#count = entries.length;
  }

  override mayGo(): boolean {
    return this.#bulk.inFlight < BATCHES_IN_FLIGHT;
  }

  override successor(): Call | undefined {
    this.#bulk.inFlight++;
    return this.#bulk.takeBatch();
  }

  succeed(): void {
    this.#bulk.stored(this.#count);
  }

  fail(error: SojournError): void {
    this.#bulk.failed(this, this.#start, error);
  }
}
