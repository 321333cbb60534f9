import { earlierExpiry, isDue } from '../model/entry.js';
import type { MapState } from '../transaction/map-state.js';

const MAX_WAVES = 4;

/**
 * The timers that a call has waited for. A wave is all that were due at one attempt. While timers come
 * due faster than they fire, a call that needs a map with none due would wait for wave after wave.
 */
export class Backlog {
  #waveEnd = 0;
  #waves = 0;

  /** The call's round must then keep its locks until all that are due at its time have fired. */
  get isEndless(): boolean {
    return this.#waves >= MAX_WAVES;
  }

  /** At each attempt, once its round has fired its share. */
  note(maps: readonly MapState[], now: number): void {
    const first = maps.reduce((at, { nextExpiry }) => earlierExpiry(at, nextExpiry), 0);
    if (!isDue(first, now) || first <= this.#waveEnd) return;
    this.#waveEnd = now;
    this.#waves++;
  }
}
