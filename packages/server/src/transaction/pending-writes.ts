import type { Entry } from '../model/entry.js';
import type { Change, MapState } from './map-state.js';
import type { Transaction } from './transaction.js';

/** What calls that are not staged yet will write, for the calls after them to read. */
export class PendingWrites {
  /** Null for a map in which any key may be written. */
  readonly #written = new Map<MapState, Map<string, Entry | null | 'unknown'> | null>();

  touch(map: MapState): boolean {
    return this.#written.has(map);
  }

  /** Undefined if the calls leave the key alone, and null if they delete it. */
  entryOf(map: MapState, key: string): Entry | null | undefined | 'unknown' {
    const written = this.#written.get(map);
    return written === null ? 'unknown' : written?.get(key);
  }

  add(changes: readonly Change[]): void {
    for (const { map, key, after } of changes) this.#set(map, key, after ?? null);
  }

  /** For a transaction whose function is still to run. */
  addUnknown({ writes, maps, keys }: Transaction): void {
    for (const map of writes ? maps : []) {
      if (keys === null) this.#written.set(map, null);
      else for (const key of keys) this.#set(map, key, 'unknown');
    }
  }

  #set(map: MapState, key: string, entry: Entry | null | 'unknown'): void {
    if (!this.#written.has(map)) this.#written.set(map, new Map());
    this.#written.get(map)?.set(key, entry);
  }
}
