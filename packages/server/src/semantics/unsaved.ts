// Finds the slip of changing an object from a transaction's map, or one that was given to it, with no
// `set` afterwards. The transaction's other writes would commit, and that change would not.
import type { CodeTraits } from '../model/visitor.js';

export const UNSAVED_CHANGE = {
  code: 'INVALID_ARGUMENT',
  message:
    'The transaction changed the object of this key and did not store it afterwards, so that ' +
    'change would be lost. Nothing was written. Call set(key, value) after the last change, or ' +
    'change a copy.',
} as const;

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, index) => byte === b[index]);
}

export interface ValueWatcher {
  decode(bytes: Uint8Array): unknown;
  /** Undefined for what cannot be stored. */
  tryEncode(value: unknown): Uint8Array | undefined;
  /** The same for as long as no object has changed. `NaN` where that is not known. */
  mutationCount(): number;
}

interface Watched {
  /** Stands for the map, and for the key in it. */
  readonly place: string;
  readonly key: string;
  /** The object as it was when it was last read or stored. */
  readonly bytes: Uint8Array | undefined;
  readonly mutationCount: number;
}

export class UnsavedChanges {
  readonly #runtime: ValueWatcher;
  readonly #watched = new Map<object, Watched>();
  readonly #byPlace = new Map<string, Set<object>>();
  #hasWritten = false;

  constructor(runtime: ValueWatcher) {
    this.#runtime = runtime;
  }

  /** `map` is its position among the transaction's. */
  noteRead(map: number, key: string, bytes: Uint8Array | undefined, value: unknown): void {
    if (typeof value !== 'object' || value === null) return;
    const place = `${map} ${key}`;
    this.#watched.set(value, { place, key, bytes, mutationCount: this.#runtime.mutationCount() });
    this.#byPlace.set(place, (this.#byPlace.get(place) ?? new Set()).add(value));
  }

  /** With null for `bytes`, the key was deleted. */
  noteWrite(map: number, key: string, bytes: Uint8Array | null, value: unknown): void {
    this.#hasWritten = true;
    if (this.#byPlace.size === 0 && typeof value !== 'object') return;
    const place = `${map} ${key}`;
    // The new value may have been made from a changed object of its key, as `{ ...user }` is. Each
    // is judged afresh once, which keeps a key that is written again and again from costing more.
    const earlier = this.#byPlace.get(place) ?? [];
    this.#byPlace.delete(place);
    for (const object of earlier) {
      const watched = this.#watched.get(object);
      if (object === value || watched?.place !== place) continue;
      const mutationCount = this.#runtime.mutationCount();
      if (bytes === null) this.#watched.delete(object);
      else if (watched.mutationCount !== mutationCount)
        this.#watched.set(object, {
          ...watched,
          bytes: this.#runtime.tryEncode(object),
          mutationCount,
        });
    }
    if (bytes !== null) this.noteRead(map, key, bytes, value);
  }

  /**
   * The key of an object that has changed since it was last read or stored. A visitor that writes nothing
   * may have changed one, found the outcome wrong, and returned before its `set(key, variable)`.
   */
  find({ setsVariable }: CodeTraits): string | undefined {
    if (setsVariable && !this.#hasWritten) return undefined;
    const runtime = this.#runtime;
    for (const [object, watched] of this.#watched) {
      const { bytes, key } = watched;
      if (bytes === undefined || watched.mutationCount === runtime.mutationCount()) continue;
      const now = runtime.tryEncode(object);
      if (now === undefined) return key;
      // Another writer may have spelt the same value in other bytes.
      if (
        !sameBytes(now, bytes) &&
        !sameBytes(now, runtime.tryEncode(runtime.decode(bytes)) ?? bytes)
      )
        return key;
    }
    return undefined;
  }
}
