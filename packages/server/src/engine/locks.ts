import type { MapState } from '../transaction/map-state.js';

interface Waiter {
  readonly maps: readonly MapState[];
  grant(): void;
}

/** A map runs one round at a time. Locks are granted all at once and in order, so none deadlocks. */
export class MapLocks {
  #waiters: Waiter[] = [];
  readonly #onFree: (maps: readonly MapState[]) => void;

  constructor(onFree: (maps: readonly MapState[]) => void) {
    this.#onFree = onFree;
  }

  /** Runs `work` with the locks. If they are free, it takes them before it returns. */
  hold<Result>(maps: readonly MapState[], work: () => Promise<Result>): Promise<Result> {
    const isFree = maps.every(({ lockers }) => lockers === 0);
    return this.#hold(maps, isFree, 'push', work);
  }

  /**
   * One more lock for work that holds some already. It goes ahead of all who wait, since they may be
   * waiting for this work. That cannot deadlock as long as `work` takes no further lock.
   */
  holdLast<Result>(map: MapState, work: () => Promise<Result>): Promise<Result> {
    return this.#hold(map.alone, !map.isLocked, 'unshift', work);
  }

  async #hold<Result>(
    maps: readonly MapState[],
    isFree: boolean,
    join: 'push' | 'unshift',
    work: () => Promise<Result>,
  ): Promise<Result> {
    for (const map of maps) map.lockers++;
    if (isFree) lock(maps);
    else await new Promise<void>((grant) => this.#waiters[join]({ maps, grant }));
    try {
      return await work();
    } finally {
      for (const map of maps) {
        map.lockers--;
        map.isLocked = false;
      }
      if (this.#waiters.length > 0) this.#grantNext();
      this.#onFree(maps);
    }
  }

  #grantNext(): void {
    const wanted = new Set<MapState>();
    this.#waiters = this.#waiters.filter(({ maps, grant }) => {
      const mustWait = maps.some((map) => map.isLocked || wanted.has(map));
      if (mustWait) for (const map of maps) wanted.add(map);
      else {
        lock(maps);
        grant();
      }
      return mustWait;
    });
  }
}

function lock(maps: readonly MapState[]): void {
  for (const map of maps) map.isLocked = true;
}
