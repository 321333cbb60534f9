import { Up } from '@sojourn/serializer/protocol';
import { ABANDONED } from '../errors.js';
import type { Caller } from './caller.js';
import { type Operation, SNAPSHOT } from './operation.js';

const LOAD_DECAY = 0.99;
/** A smaller round would cost more for itself than the overlap saves. */
const MIN_SPLIT = 16;

/** Calls that are independent of each other across the two lists, and in order within `batch`. */
export interface Selection {
  readonly batch: Operation[];
  /** Each needs a step of its own. */
  readonly solos: Operation[];
}

/** A caller's earlier calls that are not running now, which its later ones must not overtake. */
class Obstacles {
  readonly #keys = new Set<string>();
  #anyWrite = false;
  #wholeRead = false;
  wholeWrite = false;

  add({ keys, writes }: Operation): void {
    this.#anyWrite ||= writes;
    if (keys !== null) for (const key of keys) this.#keys.add(key);
    else if (writes) this.wholeWrite = true;
    else this.#wholeRead = true;
  }

  block({ keys, writes }: Operation): boolean {
    if (this.wholeWrite || (writes && this.#wholeRead)) return true;
    if (keys === null) return writes ? this.#keys.size > 0 : this.#anyWrite;
    return keys.some((key) => this.#keys.has(key));
  }
}

function isPending({ state }: Operation): boolean {
  return state === 'waiting' || state === 'away';
}

function isSolo({ call, alone, visitors, caller }: Operation): boolean {
  if (visitors.length > 0) return alone !== undefined || caller.tenant.quarantined;
  return call[0] === SNAPSHOT || call[0] === Up.Clear;
}

/** One map's calls that have not taken effect, by caller and in the order made. */
export class Backlog {
  readonly #queues = new Map<Caller, Operation[]>();
  readonly #wake: () => void;
  /** The most calls that were under way at once, lately. */
  #load = 0;

  constructor(wake: () => void) {
    this.#wake = wake;
  }

  get isEmpty(): boolean {
    return this.#queues.size === 0;
  }

  add(operation: Operation): void {
    const queue = this.#queues.get(operation.caller);
    if (queue === undefined) this.#queues.set(operation.caller, [operation]);
    else queue.push(operation);
  }

  /** Puts back calls whose commit failed. */
  restore(operations: readonly Operation[]): void {
    this.#compact();
    for (const operation of operations) {
      operation.state = 'waiting';
      this.add(operation);
    }
    for (const queue of this.#queues.values()) queue.sort((a, b) => a.order - b.order);
  }

  waiting(): Operation[] {
    return [...this.#queues.values()].flat().filter(({ state }) => state === 'waiting');
  }

  /** `staged` calls wait for their commit. Calls stay here until their state changes. */
  select(maxKeys: number, staged: number): Selection {
    this.#compact();
    const selection: Selection = { batch: [], solos: [] };
    const callers = [...this.#queues.keys()];
    if (callers.length > 1) {
      const now = performance.now();
      callers.sort((a, b) => a.tenant.usage(now) - b.tenant.usage(now));
    }
    let pending = staged;
    for (const queue of this.#queues.values()) pending += queue.length;
    this.#load = Math.max(pending, this.#load * LOAD_DECAY);
    // With half of the calls in a round, one half runs while the other is synced and answered.
    const roundKeys = Math.min(maxKeys, Math.max(MIN_SPLIT, this.#load / 2));
    const share = Math.ceil(roundKeys / callers.length);
    for (const caller of callers) this.#selectFrom(caller, share, selection);
    return selection;
  }

  #selectFrom(caller: Caller, share: number, { batch, solos }: Selection): void {
    const queue = this.#queues.get(caller) as Operation[];
    if (caller.closed) {
      for (const operation of queue)
        if (operation.state === 'waiting') operation.abandon(ABANDONED);
      return;
    }
    const { throttled } = caller.tenant;
    if (throttled || caller.congested) caller.onWake(this.#wake);
    if (caller.congested) return;

    let obstacles: Obstacles | undefined;
    let taken = 0;
    let suspect = false;
    for (const operation of queue) {
      const held =
        operation.state === 'away' ||
        ((throttled || (suspect && !operation.alone)) && operation.visitors.length > 0) ||
        obstacles?.block(operation);
      // Until it is known whether this call killed the shared process, its like must not kill the next.
      suspect ||= operation.alone === 'harmful';
      if (!held && !isSolo(operation)) {
        batch.push(operation);
        taken += Math.max(1, operation.keys?.length ?? 1);
        if (taken >= share) return;
        continue;
      }
      // The batch may stop short, so a solo waits until none of its caller's calls is ahead of it.
      if (!held && taken === 0) solos.push(operation);
      obstacles ??= new Obstacles();
      obstacles.add(operation);
      if (obstacles.wholeWrite) return;
    }
  }

  #compact(): void {
    for (const [caller, queue] of this.#queues) {
      const pending = queue.filter(isPending);
      if (pending.length === 0) this.#queues.delete(caller);
      else this.#queues.set(caller, pending);
    }
  }
}
