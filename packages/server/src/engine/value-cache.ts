import type { Entry } from '../store/store.js';

/** Bytes are kept as a Latin-1 string: it is small, pins no buffer, and is cheap to collect. */
type Cached = string | { readonly text: string; readonly expiresAt: number } | null;
type Generation = Map<string, Map<string, Cached>>;

const ENTRY_OVERHEAD = 96;

function toCached(entry: Entry | undefined): Cached {
  if (entry === undefined) return null;
  const { value, expiresAt } = entry;
  const text = Buffer.prototype.latin1Slice.call(value, 0, value.length) as string;
  return expiresAt === 0 ? text : { text, expiresAt };
}

function textOf(cached: Cached): string {
  return typeof cached === 'string' ? cached : (cached?.text ?? '');
}

/**
 * Durable entries of a store that no other server writes. When the young generation is full it
 * becomes the old one, so what was not used for a whole generation is dropped.
 */
export class ValueCache {
  readonly #generationBytes: number;
  #young: Generation = new Map();
  #old: Generation = new Map();
  #youngBytes = 0;

  constructor(bytes: number) {
    this.#generationBytes = bytes / 2;
  }

  /** Null for a key that is known to be missing; undefined for one that is not known. */
  get(map: string, key: string): Entry | null | undefined {
    let cached = this.#young.get(map)?.get(key);
    if (cached === undefined) {
      cached = this.#old.get(map)?.get(key);
      if (cached === undefined) return undefined;
      this.#put(map, key, cached);
    }
    if (cached === null) return null;
    const expiresAt = typeof cached === 'string' ? 0 : cached.expiresAt;
    return { value: Buffer.from(textOf(cached), 'latin1'), expiresAt };
  }

  set(map: string, key: string, entry: Entry | undefined): void {
    this.#put(map, key, toCached(entry));
  }

  forget(map: string): void {
    this.#young.delete(map);
    this.#old.delete(map);
  }

  #put(map: string, key: string, cached: Cached): void {
    let entries = this.#young.get(map);
    if (entries === undefined) {
      entries = new Map();
      this.#young.set(map, entries);
      this.#youngBytes += map.length + 3 * ENTRY_OVERHEAD;
    }
    const replaced = entries.get(key);
    entries.set(key, cached);
    this.#youngBytes += textOf(cached).length;
    this.#youngBytes +=
      replaced === undefined ? key.length + ENTRY_OVERHEAD : -textOf(replaced).length;
    if (this.#youngBytes <= this.#generationBytes) return;
    this.#old = this.#young;
    this.#young = new Map();
    this.#youngBytes = 0;
  }
}
