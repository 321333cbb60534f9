interface Generation {
  /** The number of its checkpoint. */
  readonly number: number;
  readers: number;
}

/** Counts the readers of each checkpoint's trees, whose files must stay until those readers end. */
export class Readers {
  #current: Generation;
  #earlier: Generation[] = [];

  constructor(number: number) {
    this.#current = { number, readers: 0 };
  }

  /** Keeps the pages of the current trees until the result is called, once. */
  pin(): () => void {
    const generation = this.#current;
    generation.readers++;
    return () => void generation.readers--;
  }

  advance(number: number): void {
    this.#earlier = [...this.#earlier, this.#current].filter(({ readers }) => readers > 0);
    this.#current = { number, readers: 0 };
  }

  /** Whether an earlier checkpoint, from `first` on and before `end`, has a reader. */
  hasAny(first: number, end = Number.POSITIVE_INFINITY): boolean {
    return this.#earlier.some(
      ({ number, readers }) => readers > 0 && number >= first && number < end,
    );
  }
}
