// How both stores share out their room among entries, change logs and a reserve.
import { SojournError } from '@sojourn/serializer';
import { STORE_FULL } from '@sojourn/serializer/protocol';

const MiB = 1024 * 1024;

/** The room that new data may not take, so that deletions and maintenance can go on. */
export function reserveOf(capacity: number, dataBytes: number): number {
  return Math.min(capacity / 8, Math.max(128 * MiB, dataBytes / 32));
}

/** What all change logs together may take. `spareBytes` is the room that holds no entries or index rows. */
export function logBudget(logBytes: number, spareBytes: number): number {
  return Math.max(0, Math.min(logBytes, Math.floor(spareBytes / 4)));
}

/**
 * The size to which the larger logs must be cut, for all to fit the budget. The largest give way
 * first, so a busy map does not cost a quiet one its history. Infinite if all fit as they are.
 */
export function logShare(sizes: readonly number[], budget: number): number {
  const ascending = Float64Array.from(sizes).sort();
  let left = budget;
  for (const [index, size] of ascending.entries()) {
    const share = left / (ascending.length - index);
    if (size > share) return Math.floor(share);
    left -= size;
  }
  return Number.POSITIVE_INFINITY;
}

/** A refusal for lack of room. Trying again is of no use until something is deleted. */
export class StoreFull extends SojournError {
  /** `what` says which room is used up, and `wayOut` how to get more of it. */
  constructor(what: string, wayOut: string) {
    super('STORE_UNAVAILABLE', `${STORE_FULL}: ${what}. Delete entries, or ${wayOut}.`);
  }
}

/** `instanceof` would not do: it takes any `SojournError` for one of each subclass. */
export function isStoreFull(error: unknown): boolean {
  return error instanceof Error && error.constructor === StoreFull;
}

/** Decides whether new data fits, and keeps the answer steady for `/readyz` and the log. */
export class Admission {
  readonly #describe: () => StoreFull;
  readonly #warn: (message: string) => void;
  /** Beyond the reserve. */
  #availableBytes = Number.POSITIVE_INFINITY;
  #capacity = Number.POSITIVE_INFINITY;
  /** Set while the store is full: the room that must come back before it takes new data again. */
  #wantedBytes: number | undefined;

  constructor(describe: () => StoreFull, warn: (message: string) => void) {
    this.#describe = describe;
    this.#warn = warn;
  }

  get isFull(): boolean {
    return this.#wantedBytes !== undefined;
  }

  /** Takes a new measurement. `availableBytes` is the room beyond the reserve. */
  update(availableBytes: number, capacity: number): void {
    this.#availableBytes = availableBytes;
    this.#capacity = capacity;
    if (availableBytes < 0) this.#becomeFull(0);
    if (this.#wantedBytes === undefined || availableBytes < this.#wantedBytes) return;
    this.#wantedBytes = undefined;
    this.#warn('The store has room, and takes new data again.');
  }

  /** Sets room aside until the next measurement, or gives the refusal. */
  admit(bytes: number): StoreFull | undefined {
    if (!this.isFull && bytes <= this.#availableBytes) {
      this.#availableBytes -= bytes;
      return undefined;
    }
    // One huge write must not keep the small ones out of a store that is far from full.
    if (this.#availableBytes < this.#capacity / 16) this.#becomeFull(bytes);
    return this.#describe();
  }

  #becomeFull(refusedBytes: number): void {
    if (this.isFull) return;
    // The margin keeps the answer from changing with each measurement.
    const margin = Math.min(this.#capacity / 64, 16 * MiB);
    const wanted = Math.min(refusedBytes, this.#capacity / 16);
    this.#wantedBytes = Math.max(wanted, this.#availableBytes) + margin;
    this.#warn(this.#describe().message);
  }
}
