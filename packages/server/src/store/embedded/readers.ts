/** The readers of one checkpoint's trees. */
export class Generation {
  readonly number: number;
  /** The store's own reads, which are short. */
  pins = 0;
  /** These last as long as a client likes. */
  snapshots = 0;
  /** Its snapshots no longer keep their files, and fail at a page that is gone. */
  isRevoked = false;

  constructor(number: number) {
    this.number = number;
  }

  get isKept(): boolean {
    return this.pins > 0 || (this.snapshots > 0 && !this.isRevoked);
  }
}

/** Counts the readers of each checkpoint's trees, whose files must stay until those readers end. */
export class Readers {
  current: Generation;
  #earlier: Generation[] = [];

  constructor(number: number) {
    this.current = new Generation(number);
  }

  /** Keeps the pages of the current trees until the result is called, once. */
  pin(): () => void {
    const generation = this.current;
    generation.pins++;
    return () => void generation.pins--;
  }

  advance(number: number): void {
    this.#earlier = [...this.#earlier, this.current].filter(({ isKept }) => isKept);
    this.current = new Generation(number);
  }

  /** Whether an earlier checkpoint, from `first` on and before `end`, has a reader. */
  hasAny(first: number, end = Number.POSITIVE_INFINITY): boolean {
    return this.#earlier.some(({ number, isKept }) => isKept && number >= first && number < end);
  }

  revokeEarlier(): void {
    for (const generation of this.#earlier) generation.isRevoked = true;
  }
}
