import { reasonOf } from '../base/errors.js';
import type { Commit } from './store.js';

type Listener = (commit?: Commit) => void;

/** The listeners of `Store.follow`. One that throws harms neither a commit nor the others. */
export class Followers {
  // Wrapped, so that following twice with one function is following twice.
  readonly #byMap = new Map<string, Set<{ listener: Listener }>>();
  readonly #warn: (message: string) => void;

  constructor(warn: (message: string) => void) {
    this.#warn = warn;
  }

  has(map: string): boolean {
    return this.#byMap.has(map);
  }

  add(map: string, listener: Listener): () => void {
    const follower = { listener };
    const followers = this.#byMap.get(map) ?? new Set();
    this.#byMap.set(map, followers.add(follower));
    return () => {
      if (followers.delete(follower) && followers.size === 0) this.#byMap.delete(map);
    };
  }

  notify(map: string, commit?: Commit): void {
    for (const { listener } of this.#byMap.get(map) ?? []) {
      try {
        listener(commit);
      } catch (error) {
        this.#warn(`A follower of the map ${JSON.stringify(map)} failed: ${reasonOf(error)}.`);
      }
    }
  }
}
