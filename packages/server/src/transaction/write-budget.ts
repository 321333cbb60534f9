// What one signed-in user may add to the store. Rules judge each entry, and cannot bound the sum.
import { SojournError } from '@sojourn/serializer';
import type { Limits } from '../base/limits.js';
import type { Change } from './map-state.js';

const DAY_MS = 86_400_000;
/** About what the store keeps beside the bytes of an entry or of a receipt. */
const RECORD_BYTES = 32;

/** A token bucket. It starts full, and refills evenly. */
class Allowance {
  readonly #capacity: number;
  readonly #refillMs: number;
  #used = 0;
  #updatedAt = performance.now();

  constructor(capacity: number, refillMs: number) {
    this.#capacity = capacity;
    this.#refillMs = refillMs;
  }

  /** Negative while it is overdrawn. */
  get left(): number {
    const now = performance.now();
    const refilled = ((now - this.#updatedAt) * this.#capacity) / this.#refillMs;
    this.#used = Math.max(0, this.#used - refilled);
    this.#updatedAt = now;
    return this.#capacity - this.#used;
  }

  get isFull(): boolean {
    return this.left === this.#capacity;
  }

  take(amount: number): void {
    this.#used += amount;
  }

  secondsUntil(amount: number): number {
    return Math.ceil(((amount - this.left) * this.#refillMs) / this.#capacity / 1000);
  }
}

export class WriteBudget {
  readonly #limits: Limits;
  readonly #bytes: Allowance;
  readonly #maps: Allowance;

  constructor(limits: Limits) {
    this.#limits = limits;
    // The store keeps a receipt for this long, so the receipts of a user stay near the limit too.
    this.#bytes = new Allowance(limits.userWriteBytes, limits.receiptMs);
    this.#maps = new Allowance(limits.userMaps, DAY_MS);
  }

  /** Whether forgetting it would give the user nothing. */
  get isFull(): boolean {
    return this.#bytes.isFull && this.#maps.isFull;
  }

  /** One call may overdraw the bytes, so a call of any size goes through in the end. */
  get refusal(): SojournError | undefined {
    if (this.#bytes.left > 0) return undefined;
    return new SojournError(
      'OVERLOADED',
      `This user has written too much: the limit userWriteBytes is ${this.#limits.userWriteBytes}, ` +
        `and it counts the results of writes too. Try again in ${this.#bytes.secondsUntil(1)} s.`,
    );
  }

  /** Charges the changes of one call, or gives the reason why they may not be made. */
  spend(changes: readonly Change[]): SojournError | undefined {
    const refusal = this.refusal;
    if (refusal !== undefined) return refusal;
    const isNew = ({ map, after }: Change): boolean =>
      after !== undefined && map.head.revision === 0 && map.size === 0;
    const newMaps = new Set(changes.filter(isNew).map(({ map }) => map)).size;
    if (newMaps > this.#maps.left) {
      return new SojournError(
        'OVERLOADED',
        `This user has made too many maps: the limit userMaps is ${this.#limits.userMaps} a day. ` +
          'Keep related entries in one map under key prefixes, or let the back end make the maps.',
      );
    }
    this.#maps.take(newMaps);
    for (const { key, after } of changes)
      this.#bytes.take(RECORD_BYTES + key.length + (after?.value.length ?? 0));
    return undefined;
  }

  spendOnReceipt(answerBytes: number): void {
    this.#bytes.take(RECORD_BYTES + answerBytes);
  }
}
