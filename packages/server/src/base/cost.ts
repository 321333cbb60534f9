// The one measure by which work on the main thread is sized. A unit is about a nanosecond. Cost is
// counted and never timed, so waiting is free, and a busy machine forms the same batches as an idle one.

/** An entry or an index row, beside its bytes, which cost one each. */
const ITEM_COST = 2048;
/** A step of the interpreter. */
const STEP_COST = 16;
/** A loop offers to pause after this much. */
const PAUSE_COST = 256 * 1024;
/** What a write and an index row take in memory on their way to the store, beside their bytes. */
const WRITE_BYTES = 256;
const ROW_BYTES = 1024;

/** What one round may do without a pause, and what fills a batch. */
export const ROUND_COST = 8 * 1024 * 1024;

export class CostMeter {
  #bytes = 0;
  #cost = 0;
  #pausesAt = PAUSE_COST;

  get cost(): number {
    return this.#cost;
  }

  /** The items as the limit `transactionBytes` counts them. */
  get bytes(): number {
    return this.#bytes;
  }

  /** Counts one item. Returns whether it is time to offer a pause. */
  add(bytes = 0): boolean {
    this.#bytes += WRITE_BYTES + bytes;
    return this.#spend(ITEM_COST + bytes);
  }

  addIndexRow(bytes: number): boolean {
    this.#bytes += ROW_BYTES + bytes;
    return this.#spend(ITEM_COST + bytes);
  }

  /** The same for one run in the interpreter. */
  addSteps(steps: number): boolean {
    return this.#spend(costOfSteps(steps) + ITEM_COST / 4);
  }

  #spend(cost: number): boolean {
    this.#cost += cost;
    if (this.#cost < this.#pausesAt) return false;
    this.#pausesAt = this.#cost + PAUSE_COST;
    return true;
  }
}

export const costOfSteps = (steps: number): number => STEP_COST * steps;
export const costOfItems = (items: number): number => ITEM_COST * items;

/** How many entries to take next, after `count` of them came to `cost`. The count grows by degrees. */
export function nextChunkSize(count: number, cost: number): number {
  return Math.max(1, Math.min(4 * count, Math.floor((count * ROUND_COST) / (cost + 1))));
}
