// On a shared store, the server through which a timer was set may not live to fire it. So every server
// follows the maps that have triggers, and learns when their next entries expire.
import { TRIGGER_NOTICES_MAP } from '../base/system-maps.js';
import type { Store } from '../store/store.js';

/** A busy map is looked at no more often than this. */
const LOOK_MS = 200;

export interface TimerWatchEvents {
  /** Another server has set a trigger. */
  survey(): Promise<unknown>;
  /** Another server has written to the map. */
  look(map: string): Promise<unknown>;
}

export class TimerWatch {
  readonly #store: Store;
  readonly #events: TimerWatchEvents;
  readonly #stops = new Map<string, () => void>();
  readonly #looks = new Set<Promise<unknown>>();
  #isClosed = false;

  constructor(store: Store, events: TimerWatchEvents) {
    this.#store = store;
    this.#events = events;
    this.#follow(TRIGGER_NOTICES_MAP, events.survey);
  }

  set(map: string, hasTriggers: boolean): void {
    this.#stops.get(map)?.();
    this.#stops.delete(map);
    // A timer may have been set between the read that showed the trigger and now.
    if (hasTriggers && !this.#isClosed) this.#follow(map, () => this.#events.look(map))();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    for (const stop of this.#stops.values()) stop();
    await Promise.all(this.#looks);
  }

  /** Returns the way to ask for a look. */
  #follow(map: string, look: () => Promise<unknown>): () => void {
    let timer: NodeJS.Timeout | undefined;
    let [isLooking, isWanted, isStopped] = [false, false, false];
    const start = (): void => {
      isWanted = true;
      if (isLooking || isStopped) return;
      [isLooking, isWanted] = [true, false];
      const looking = look()
        .catch(() => {
          isWanted = true;
        })
        .then(() => {
          this.#looks.delete(looking);
          if (!isStopped) timer = setTimeout(end, LOOK_MS);
        });
      this.#looks.add(looking);
    };
    const end = (): void => {
      isLooking = false;
      if (isWanted) start();
    };
    // A store passes on only this server's own commits, whose expiries the sequencer knows.
    const unfollow = this.#store.follow(map, (commit) => commit ?? start());
    this.#stops.set(map, () => {
      isStopped = true;
      clearTimeout(timer);
      unfollow();
    });
    return start;
  }
}
