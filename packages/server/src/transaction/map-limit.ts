import type { SojournError } from '@sojourn/serializer';
import { tooMany } from '../base/errors.js';
import type { Limits } from '../base/limits.js';
import type { Head } from '../store/store.js';
import type { MapState } from './map-state.js';

function isOccupied(size: number, { catalog }: Head): boolean {
  return size > 0 || catalog !== undefined;
}

/** Counts the maps that hold entries, indexes or triggers. Other servers' maps are counted from the next sweep on. */
export class MapLimit {
  readonly #limits: Limits;
  #occupied = new Set<string>();

  constructor(limits: Limits) {
    this.#limits = limits;
  }

  get count(): number {
    return this.#occupied.size;
  }

  recount(heads: ReadonlyMap<string, Head>): void {
    this.#occupied = new Set(
      [...heads].filter(([, head]) => isOccupied(head.size, head)).map(([map]) => map),
    );
  }

  note({ name, size, head }: MapState): void {
    if (isOccupied(size, head)) this.#occupied.add(name);
    else this.#occupied.delete(name);
  }

  /**
   * Counts empty maps that are about to get entries, or gives the error if there is no room. Signed-in
   * users leave a tenth of the room, so that however many they are, the back end can still make maps.
   */
  occupy(maps: ReadonlySet<string>, isForUser = false): SojournError | undefined {
    const added = [...maps].filter((map) => !this.#occupied.has(map));
    const most = this.#limits.maps - (isForUser ? Math.floor(this.#limits.maps / 10) : 0);
    if (added.length > 0 && this.#occupied.size + added.length > most) {
      const reserve = isForUser ? 'The last tenth is kept for the back end. ' : '';
      const wayOut = 'Clear a map, or keep related entries in one map under key prefixes.';
      return tooMany('maps', 'maps', this.#limits, reserve + wayOut);
    }
    for (const map of added) this.#occupied.add(map);
    return undefined;
  }
}
