export interface SumState {
  readonly count: number;
  // How many terms are NaN, Infinity and -Infinity.
  readonly nan: number;
  readonly plus: number;
  readonly minus: number;
  /** The sum of the finite terms, in units of the smallest double. */
  readonly total: string;
}

const HUGE = 2 ** 960;
const FRACTION_BITS = 1074;
const scratch = new DataView(new ArrayBuffer(8));

function toFixed(term: number): bigint {
  scratch.setFloat64(0, Math.abs(term));
  const bits = scratch.getBigUint64(0);
  const exponent = bits >> 52n;
  const fraction = bits & ((1n << 52n) - 1n);
  const units = exponent === 0n ? fraction : (fraction | (1n << 52n)) << (exponent - 1n);
  return term < 0 ? -units : units;
}

function toDouble(fixed: bigint): number {
  if (fixed < 0n) return -toDouble(-fixed);
  const shift = Math.max(0, fixed.toString(2).length - 64);
  const kept = fixed >> BigInt(shift);
  // The lowest bit remembers whether anything was cut off, so that a tie is rounded rightly.
  const sticky = kept << BigInt(shift) === fixed ? 0n : 1n;
  return Number(kept | sticky) * 2 ** (shift - FRACTION_BITS);
}

/**
 * A sum that is rounded once, at the end. The order of the terms makes no difference and a term can
 * be taken out again, so a watched sum always equals a fresh one.
 */
export class ExactSum {
  count = 0;
  #nan = 0;
  #plus = 0;
  #minus = 0;
  #integers = 0;
  /** Doubles that do not overlap, smallest first (Shewchuk's expansion). */
  readonly #partials: number[] = [];
  #fixed = 0n;

  static from({ count, nan, plus, minus, total }: SumState): ExactSum {
    const sum = new ExactSum();
    sum.count = count;
    sum.#nan = nan;
    sum.#plus = plus;
    sum.#minus = minus;
    sum.#fixed = BigInt(total);
    return sum;
  }

  /** With `times` -1, takes out a term that was added. */
  add(term: number, times: 1 | -1 = 1): void {
    this.count += times;
    if ((term | 0) === term && Math.abs(this.#integers) < 2 ** 52) this.#integers += term * times;
    else if (Math.abs(term) < HUGE) this.#grow(term * times);
    else if (Number.isFinite(term)) this.#fixed += toFixed(term * times);
    else if (term > 0) this.#plus += times;
    else if (term < 0) this.#minus += times;
    else this.#nan += times;
  }

  state(): SumState {
    const total = this.#total().toString();
    return { count: this.count, nan: this.#nan, plus: this.#plus, minus: this.#minus, total };
  }

  result(kind: 'count' | 'sum' | 'average'): number | undefined {
    if (kind === 'count') return this.count;
    if (kind === 'sum') return this.#sum();
    return this.count === 0 ? undefined : this.#sum() / this.count;
  }

  #sum(): number {
    if (this.#nan > 0 || (this.#plus > 0 && this.#minus > 0)) return Number.NaN;
    if (this.#plus > 0) return Number.POSITIVE_INFINITY;
    if (this.#minus > 0) return Number.NEGATIVE_INFINITY;
    return toDouble(this.#total());
  }

  #total(): bigint {
    return this.#partials.reduce(
      (total, partial) => total + toFixed(partial),
      this.#fixed + toFixed(this.#integers),
    );
  }

  #grow(term: number): void {
    const partials = this.#partials;
    let carried = term;
    let kept = 0;
    for (let index = 0; index < partials.length; index++) {
      const partial = partials[index] as number;
      const rounded = carried + partial;
      const taken = rounded - carried;
      const error = carried - (rounded - taken) + (partial - taken);
      if (error !== 0) partials[kept++] = error;
      carried = rounded;
    }
    partials[kept++] = carried;
    if (partials.length !== kept) partials.length = kept;
  }
}
