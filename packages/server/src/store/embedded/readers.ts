import type { Memtable } from './memtable.js';

/** A read that lasts as long as a client likes. */
export interface LongRead {
  readonly memtables: readonly Memtable[];
}

/** The readers of one checkpoint's trees. */
export class Generation {
  readonly number: number;
  /** The store's own reads, which are short. */
  pins = 0;
  readonly snapshots = new Set<LongRead>();
  /** Set once its snapshots have lost their files and memtables: what the store ran short of. */
  revokedFor: 'room' | 'memory' | undefined;

  constructor(number: number) {
    this.number = number;
  }

  get isKept(): boolean {
    return this.pins > 0 || this.snapshots.size > 0;
  }

  get memtables(): Memtable[] {
    return [...this.snapshots].flatMap(({ memtables }) => memtables);
  }
}

/** Knows the readers of each checkpoint's trees, whose files must stay until those readers end. */
export class Readers {
  current: Generation;
  /** Oldest first. */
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
    this.#revoke(this.#earlier.length, 'room');
  }

  /** Revokes the oldest snapshots, until the merged memtables that the others keep fit. One generation always stays. */
  limitMemory(maxBytes: number): void {
    const counted = new Set<Memtable>();
    let bytes = 0;
    for (let index = this.#earlier.length - 1; index >= 0; index--) {
      const isFirst = bytes === 0;
      for (const memtable of (this.#earlier[index] as Generation).memtables) {
        if (memtable.isMerged && !counted.has(memtable)) bytes += memtable.bytes;
        counted.add(memtable);
      }
      if (bytes <= maxBytes || isFirst) continue;
      this.#revoke(index + 1, 'memory');
      return;
    }
  }

  /** A paused scan still refers to its memtables, so they are emptied. */
  #revoke(count: number, shortage: Generation['revokedFor']): void {
    const others = [...this.#earlier.slice(count), this.current];
    const needed = new Set(others.flatMap(({ memtables }) => memtables));
    for (const generation of this.#earlier.slice(0, count)) {
      for (const memtable of generation.memtables)
        if (memtable.isMerged && !needed.has(memtable)) memtable.discard();
      generation.revokedFor ??= shortage;
      generation.snapshots.clear();
    }
  }
}
