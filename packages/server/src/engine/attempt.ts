// Runs one call in a process of its own, with the full limits, on a snapshot.
import { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { tooLarge } from '../errors.js';
import type { Limits } from '../limits.js';
import { limitError, MAX_LOSSES } from '../sandbox/failures.js';
import { type CallOutcome, type CallsJob, Status } from '../sandbox/jobs.js';
import type { Lane } from '../sandbox/lane.js';
import { type Head, type Rows, type Snapshot, samePosition } from '../store/store.js';
import { newSeed } from './batch.js';
import type { FinalOutcome } from './effects.js';
import type { Operation } from './operation.js';
import type { MapContext, Round } from './round.js';

const FIRST_SCAN_ROWS = 1024;
const SCAN_GROWTH = 16;
const ROW_OVERHEAD = 32;
/** All runs of one attempt together may take this many times `callMs`. */
const TIME_FACTOR = 4;

export interface Attempt {
  readonly result: FinalOutcome | SojournError;
  readonly logs: LogLine[] | null;
  /** Of the longest run. */
  readonly ms: number;
  readonly inputs: Inputs;
}

/** What a call has been given of a snapshot. */
class Inputs {
  readonly head: Head;
  readonly fetched = new Map<string, Uint8Array | null>();
  readonly #snapshot: Snapshot;
  readonly #context: MapContext;
  readonly #scanned = new Map<string, Uint8Array>();
  #pages: AsyncIterator<Rows> | undefined;
  #fetchedBytes = 0;
  #scannedBytes = 0;
  /** The next row of the scan would take it past `transactionBytes`. */
  #scanIsFull = false;

  constructor(snapshot: Snapshot, context: MapContext) {
    this.head = snapshot.head;
    this.#snapshot = snapshot;
    this.#context = context;
  }

  get hasScanned(): boolean {
    return this.#pages !== undefined;
  }

  get rowCount(): number {
    return this.fetched.size + this.#scanned.size;
  }

  /** Whether the whole map is likely to fit with room to spare, going by the keys that were fetched. */
  get mapSeemsSmall(): boolean {
    const { size } = this.head;
    const bytes = (size * this.#fetchedBytes) / Math.max(1, this.fetched.size);
    return (
      size <= SCAN_GROWTH * FIRST_SCAN_ROWS && 2 * bytes <= this.#context.limits.transactionBytes
    );
  }

  async fetch(keys: readonly string[]): Promise<void> {
    const { limits, code } = this.#context;
    const entries = await this.#snapshot.get(keys);
    for (const [index, key] of keys.entries()) {
      const value = entries[index]?.value ?? null;
      this.#fetchedBytes += weigh(key, value);
      if (this.#fetchedBytes > limits.transactionBytes) throw readsTooMuch(limits);
      if (value !== null) code.admitValue(value);
      this.fetched.set(key, value);
    }
  }

  /** Stops short at the limit: it reads ahead, and the call may never ask for those rows. */
  async scanTo(rows: number): Promise<void> {
    const { limits, code } = this.#context;
    this.#pages ??= this.#snapshot.scan({})[Symbol.asyncIterator]();
    while (this.#scanned.size < rows && !this.#scanIsFull) {
      const page = await this.#pages.next();
      if (page.done) return;
      for (const [index, key] of page.value.keys.entries()) {
        const value = page.value.values[index] as Uint8Array;
        this.#scannedBytes += weigh(key, value);
        this.#scanIsFull = this.#scannedBytes > limits.transactionBytes;
        if (this.#scanIsFull) return;
        code.admitValue(value);
        this.#scanned.set(key, value);
      }
    }
  }

  scanMore(): Promise<void> {
    if (this.#scanIsFull) throw readsTooMuch(this.#context.limits);
    return this.scanTo(Math.max(FIRST_SCAN_ROWS, SCAN_GROWTH * this.#scanned.size));
  }

  toJob(operation: Operation, now: number, seed: number): CallsJob {
    const others = [...this.fetched].filter(([key]) => !this.#scanned.has(key));
    const keys = [...this.#scanned.keys(), ...others.map(([key]) => key)];
    const values = [...this.#scanned.values(), ...others.map(([, value]) => value)];
    const scanned = this.hasScanned ? this.#scanned.size : -1;
    return [
      'calls',
      now,
      seed,
      this.head.size,
      keys,
      values,
      scanned,
      [operation.toSandboxCall(0)],
    ];
  }
}

function weigh(key: string, value: Uint8Array | null): number {
  return key.length + (value?.length ?? 0) + ROW_OVERHEAD;
}

function readsTooMuch(limits: Limits): SojournError {
  const wayOut = 'Use query() to read a large map.';
  return tooLarge('What the transaction reads', 'transactionBytes', limits, wayOut);
}

/** Closes the snapshot. Throws only what a later attempt might not: a failure of the store. */
export async function attemptAlone(
  operation: Operation,
  snapshot: Snapshot,
  lane: Lane,
  context: MapContext,
): Promise<Attempt> {
  const { limits, monitor, map } = context;
  const { visitors, keys, caller } = operation;
  const inputs = new Inputs(snapshot, context);
  const now = Date.now();
  const seed = newSeed();
  let longest = 0;
  let total = 0;
  let rowsSent = 0;
  let losses = 0;
  const end = (result: Attempt['result'], logs: LogLine[] | null = null): Attempt => {
    monitor.visitorsRan(longest, map, visitors);
    return { result, logs, ms: longest, inputs };
  };

  try {
    await inputs.fetch(keys ?? operation.wanted);
    for (;;) {
      caller.signal.throwIfAborted();
      const job = inputs.toJob(operation, now, seed);
      const { outcomes, ms, stop, logs } = await lane.run({ job, visitors, hardMs: limits.callMs });
      longest = Math.max(longest, ms);
      total += ms;
      const outcome = outcomes[0] as CallOutcome | undefined;
      if (outcome !== undefined && outcome[0] !== Status.Missed) return end(outcome);
      if (stop === 'lost' && ++losses < MAX_LOSSES) continue;
      if (outcome === undefined || total > TIME_FACTOR * limits.callMs) {
        return end(limitError(stop ?? 'time', limits, 'callMs', visitors, keys?.[0]), logs);
      }
      // Each key that is found from the value of another costs a run. Once those have cost as much
      // as the whole map would, it is given the whole map.
      rowsSent += inputs.rowCount;
      const cheaperWhole = rowsSent > FIRST_SCAN_ROWS + inputs.head.size;
      if (outcome[4]) await inputs.scanMore();
      else if (cheaperWhole && inputs.mapSeemsSmall) await inputs.scanTo(Infinity);
      await inputs.fetch(outcome[3]);
    }
  } catch (error) {
    const passing = ['STORE_UNAVAILABLE', 'DISCONNECTED'];
    if (!(error instanceof SojournError) || passing.includes(error.code)) throw error;
    return end(error);
  } finally {
    snapshot.close();
  }
}

/** The keys that a round must hold to take the attempt's outcome. */
export function keysOfAttempt({ result, inputs }: Attempt): string[] {
  if (result instanceof SojournError) return [];
  const written = result[0] === Status.Transacted ? result[4].map(([key]) => key) : [];
  return [...inputs.fetched.keys(), ...written];
}

/** Whether the call would come out the same way if it ran in this round. */
export function stillHolds(
  { result, inputs }: Attempt,
  round: Round,
  { journal }: MapContext,
): boolean {
  if (result instanceof SojournError) return true;
  if (inputs.hasScanned) return journal.isSettled && samePosition(inputs.head, journal.head);
  const sized = result[0] === Status.Transacted ? result[5] : result[0] === Status.Failed;
  if (sized && inputs.head.size !== journal.size) return false;
  for (const [key, seen] of inputs.fetched) {
    const value = round.entry(key)?.value ?? null;
    if (value === null || seen === null ? value !== seen : Buffer.compare(value, seen) !== 0)
      return false;
  }
  return true;
}
