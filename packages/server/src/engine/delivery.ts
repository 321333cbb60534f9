// What it takes to apply a write once, and to tell the truth about it, through resends and failed commits.
import type { SojournError } from '@sojourn/serializer';
import { type Answer, failed, unknownOutcome } from './answer.js';

/** Where a write of several commits goes on: at this entry of a `setMany`, or key of a `clear`. */
export type Progress = number | string;

export class Delivery {
  /** For a write that the client sent again: when it first sent it. Otherwise 0. */
  readonly firstSentAt: number;
  /** The write must look for its receipt before it runs. */
  mayHaveReceipt: boolean;
  /** Set if some parts of the write are stored. It must not repeat those: others may have written since. */
  progress: Progress | undefined;
  /** The failure that the caller has been told. The call runs no more, and only its receipt is still to be stored. */
  earlyAnswer: Answer | undefined;
  /** The write may have taken effect, so it can fail only with `OUTCOME_UNKNOWN`. */
  #isInDoubt: boolean;
  #failingSince: number | undefined;

  constructor(firstSentAt: number) {
    this.firstSentAt = firstSentAt;
    this.mayHaveReceipt = this.#isInDoubt = firstSentAt > 0;
  }

  /** Some or all of the write may be stored. */
  putInDoubt(): void {
    this.mayHaveReceipt = this.#isInDoubt = true;
  }

  /** Returns for how long the store has been failing the call. */
  noteStoreFailure(now: number): number {
    this.#failingSince ??= now;
    return now - this.#failingSince;
  }

  failure(error: SojournError): Answer {
    return failed(this.#isInDoubt ? unknownOutcome(error.message) : error);
  }
}
