import { soon } from '../platform/clock.js';

/** `await` and `Promise.all` reach a query's `then` a promise job or a few later. This is ample. */
const PROMISE_JOBS = 100;

/**
 * Gives calls their places in the order. A query is sent only if it is awaited, so it reserves a place
 * when it is made, and later calls wait until the promise jobs of that tick have shown whether it is.
 */
export class Places {
  readonly #onRelease: () => void;
  readonly #reserved = new Set<number>();
  #last = 0;
  #jobsLeft = 0;

  constructor(onRelease: () => void) {
    this.#onRelease = onRelease;
  }

  get areReserved(): boolean {
    return this.#jobsLeft > 0;
  }

  reserve(): number {
    if (this.#jobsLeft === 0) soon(this.#wait);
    this.#jobsLeft = PROMISE_JOBS;
    this.#reserved.add(++this.#last);
    return this.#last;
  }

  /** The place that was reserved, if it still is, and otherwise the last. */
  take(reserved: number): number {
    return reserved > 0 && this.#reserved.delete(reserved) ? reserved : ++this.#last;
  }

  readonly #wait = (): void => {
    if (--this.#jobsLeft > 0 && this.#reserved.size > 0) {
      soon(this.#wait);
      return;
    }
    this.#jobsLeft = 0;
    this.#reserved.clear();
    this.#onRelease();
  };
}
