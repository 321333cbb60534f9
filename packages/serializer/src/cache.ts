interface Entry<Value> {
  readonly value: Value;
  used: boolean;
}

/**
 * A cache by source text, bounded in entries and in characters, that drops the least recently
 * used first. A hit only sets a flag ("second chance"), which is cheaper than reordering a Map.
 */
export class SourceCache<Value> {
  readonly #entries = new Map<string, Entry<Value>>();
  readonly #maxEntries: number;
  readonly #maxCharacters: number;
  #characters = 0;

  constructor(maxEntries = 2048, maxCharacters = 8 * 1024 * 1024) {
    this.#maxEntries = maxEntries;
    this.#maxCharacters = maxCharacters;
  }

  get(source: string): Value | undefined {
    const entry = this.#entries.get(source);
    if (entry === undefined) return undefined;
    entry.used = true;
    return entry.value;
  }

  set(source: string, value: Value): Value {
    if (!this.#entries.delete(source)) this.#characters += source.length;
    for (const [oldest, entry] of this.#entries) {
      if (this.#entries.size < this.#maxEntries && this.#characters <= this.#maxCharacters) break;
      this.#entries.delete(oldest);
      if (entry.used) this.#entries.set(oldest, { value: entry.value, used: false });
      else this.#characters -= oldest.length;
    }
    this.#entries.set(source, { value, used: false });
    return value;
  }

  /** Mends the count after execution was terminated in the middle of `set`. */
  recount(): void {
    let characters = 0;
    for (const source of this.#entries.keys()) characters += source.length;
    this.#characters = characters;
  }
}
