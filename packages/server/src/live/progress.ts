// How far in its map's log a subscription or a watch has come, for those who wait for it to catch up.
import type { Position } from '../store/store.js';
import type { LogOffset } from './cursor.js';
import type { FeedServices } from './follower.js';

export class Progress {
  /** All of this commit has been sent. */
  #revision = -1;
  #waiters: { readonly revision: number; resolve(): void }[] = [];

  get isAwaited(): boolean {
    return this.#waiters.length > 0;
  }

  /** Undefined if it is there already. */
  reach({ revision }: Position): Promise<void> | undefined {
    if (revision <= this.#revision) return undefined;
    return new Promise((resolve) => void this.#waiters.push({ revision, resolve }));
  }

  pass({ revision, consumed }: LogOffset): void {
    this.#revision = consumed === undefined ? revision : revision - 1;
    if (!this.isAwaited) return;
    for (const waiter of this.#waiters) if (waiter.revision <= this.#revision) waiter.resolve();
    this.#waiters = this.#waiters.filter((waiter) => waiter.revision > this.#revision);
  }

  /** What was sent is out of date, although the map may not have moved. */
  reset(): void {
    this.#revision = -1;
  }
}

export async function catchUp(
  { feedOf }: FeedServices,
  map: string,
  progress: Progress,
  head: Position,
): Promise<void> {
  const reached = progress.reach(head);
  if (reached !== undefined) feedOf(map).refresh();
  await reached;
}
