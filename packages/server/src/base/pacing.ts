// Long jobs on the main thread run in slices, so that sockets are served between them.

const SLICE_MS = 3;

/** A job that yields wherever it may be paused. Each step should take well under a millisecond. */
export type Steps<Result = void> = Generator<undefined, Result, undefined>;

/** Resolves once sockets have been served. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** Tracks how long a job has held the main thread. */
export class Pacer {
  #sliceEnd = performance.now() + SLICE_MS;

  get isDue(): boolean {
    return this.isDueAt(performance.now());
  }

  isDueAt(now: number): boolean {
    return now > this.#sliceEnd;
  }

  async pause(): Promise<void> {
    await nextTurn();
    this.#sliceEnd = performance.now() + SLICE_MS;
  }
}

/** One slice of each turn of the event loop, for any number of short jobs together, in their order. */
export class SharedSlice {
  /** Rises with each turn in which the slice was used. */
  turn = 0;
  readonly #sliceMs: number;
  #spentMs = 0;
  /** Empty unless the slice is spent. */
  readonly #waiting: (() => void)[] = [];

  constructor(sliceMs = SLICE_MS) {
    this.#sliceMs = sliceMs;
  }

  get isSpent(): boolean {
    return this.#spentMs > this.#sliceMs;
  }

  /** Only the time until `job` returns counts. */
  run<Result>(job: () => Result | PromiseLike<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      const start = (): void => {
        try {
          resolve(this.runNow(job));
        } catch (error) {
          reject(error);
        }
      };
      if (this.isSpent) this.#waiting.push(start);
      else start();
    });
  }

  runNow<Result>(job: () => Result): Result {
    const startedAt = performance.now();
    try {
      return job();
    } finally {
      if (this.#spentMs === 0) setImmediate(() => this.#renew());
      this.#spentMs += performance.now() - startedAt || Number.MIN_VALUE;
    }
  }

  #renew(): void {
    this.turn++;
    this.#spentMs = 0;
    while (this.#waiting.length > 0 && !this.isSpent) this.#waiting.shift()?.();
  }
}

export async function paced<Result>(steps: Steps<Result>, pacer = new Pacer()): Promise<Result> {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
    if (pacer.isDue) await pacer.pause();
  }
}

export function atOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}
