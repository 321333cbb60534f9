// How often views may run. One that is seldom touched runs at once. One that is slow or busy rests
// between its runs, and its next run shows all the writes that came meanwhile.
import { SharedSlice } from '../../base/pacing.js';

/** A view may be this far ahead of its share before it has to rest. */
const BURST_MS = 100;
/** A busy view takes a third of a sandbox process at most. */
const SANDBOX_FACTOR = 3;
const SLICE_MS = 1;

export interface Spent {
  mainMs: number;
  sandboxMs: number;
}

/** What all views share. */
export class Crowd {
  /** For the runs in the interpreter, and for the sending of results. */
  readonly slice = new SharedSlice(SLICE_MS);
  /** The views that are due to run, whether they rest or run. */
  active = 0;
}

export class Pace {
  readonly #crowd: Crowd;
  /** When the view's share has paid for its runs so far. */
  #paidAt = 0;

  constructor(crowd: Crowd) {
    this.#crowd = crowd;
  }

  get restMs(): number {
    return this.#paidAt - BURST_MS - performance.now();
  }

  /** Takes over what a run has spent. One busy view gets half of the main thread, and many a quarter together. */
  charge(spent: Spent, startedAt: number): void {
    const mainFactor = 4 * this.#crowd.active - 2;
    const cost = mainFactor * spent.mainMs + SANDBOX_FACTOR * spent.sandboxMs;
    this.#paidAt = Math.max(this.#paidAt, startedAt) + cost;
    [spent.mainMs, spent.sandboxMs] = [0, 0];
  }
}
