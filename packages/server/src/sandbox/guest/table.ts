/** The entries that a job of calls came with, and that its calls have written since. */
export class Table {
  readonly keys: string[];
  readonly values: (Uint8Array | null)[];
  /** The first `scanned` keys are the first keys of the map, in order; -1 for no scan. */
  readonly scanned: number;
  readonly complete: boolean;
  size: number;
  #slots: Map<string, number> | undefined;

  constructor(keys: string[], values: (Uint8Array | null)[], scanned: number, size: number) {
    this.keys = keys;
    this.values = values;
    this.scanned = scanned;
    this.complete = scanned === size;
    this.size = size;
  }

  slotOf(key: string): number | undefined {
    if (this.#slots === undefined) {
      this.#slots = new Map();
      for (let slot = 0; slot < this.keys.length; slot++) {
        this.#slots.set(this.keys[slot] as string, slot);
      }
    }
    return this.#slots.get(key);
  }

  /** Null for a key that is missing; undefined for one that the job knows nothing of. */
  lookUp(key: string): Uint8Array | null | undefined {
    const slot = this.slotOf(key);
    if (slot !== undefined) return this.values[slot];
    return this.complete ? null : undefined;
  }

  /** Only a complete table lets a transaction write a key that has no slot yet. */
  claimSlot(key: string): number {
    const known = this.slotOf(key);
    if (known !== undefined) return known;
    this.#slots?.set(key, this.keys.length);
    this.values.push(null);
    return this.keys.push(key) - 1;
  }

  put(slot: number, value: Uint8Array | null): void {
    this.size += Number(value !== null) - Number(this.values[slot] !== null);
    this.values[slot] = value;
  }
}
