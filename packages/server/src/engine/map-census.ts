import { Up } from '@sojourn/serializer/protocol';
import { tooMany } from '../errors.js';
import type { Limits } from '../limits.js';
import type { Head } from '../store/store.js';
import { failed, type Operation } from './operation.js';

function mayAddEntry({ call }: Operation): boolean {
  if (call[0] === Up.UpdateKey) return call[5] !== null;
  return call[0] === Up.Set || call[0] === Up.SetMany || call[0] === Up.Update;
}

/** Counts the maps that hold entries. Other servers' maps are counted from the next sweep on. */
export class MapCensus {
  readonly #limits: Limits;
  #occupied = new Set<string>();

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  get count(): number {
    return this.#occupied.size;
  }

  recount(heads: ReadonlyMap<string, Head>): void {
    this.#occupied = new Set([...heads].filter(([, { size }]) => size > 0).map(([map]) => map));
  }

  note(map: string, size: number): void {
    if (size > 0) this.#occupied.add(map);
    else this.#occupied.delete(map);
  }

  /** For calls on an empty map: refuses those that could fill it, if there is no room for it. */
  vet(map: string, operations: readonly Operation[]): void {
    for (const operation of operations.filter(mayAddEntry)) {
      if (this.#occupied.size < this.#limits.maps) this.#occupied.add(map);
      if (this.#occupied.has(map)) return;
      const wayOut = 'Clear a map, or keep related entries in one map under key prefixes.';
      operation.verdict ??= failed(tooMany('maps', 'maps', this.#limits, wayOut));
    }
  }
}
