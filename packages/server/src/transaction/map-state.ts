import { CostMeter } from '../base/cost.js';
import type { Steps } from '../base/pacing.js';
import { type Entry, earlierExpiry, type Write } from '../model/entry.js';
import { toSortKey } from '../model/sort-key.js';
import { RowChanges, type Span } from '../model/spans.js';
import { EMPTY_HEAD, type Head, type IndexChanges } from '../store/store.js';

const NO_ROWS = new RowChanges();

/** A write that a call asks for. A call writes each key once. */
export interface Change {
  readonly map: MapState;
  readonly key: string;
  /** Undefined deletes the key. */
  readonly after: Entry | undefined;
}

/** A change, with the entry that it replaces. */
export interface MapWrite extends Change, Write {}

/** One map's part in a batch. */
export class StagedWrites {
  readonly map: MapState;
  readonly writes: Write[] = [];
  /** The last write of each key. */
  readonly latest = new Map<string, Write>();
  /** Callers with a write here that, run again after a failed commit, may write further keys. */
  undecided: Set<object> | undefined;
  /** Otherwise the map was only read. */
  changesHead = false;
  indexRows: RowChanges | undefined;
  /** If it changes. Empty for none. */
  catalog: Uint8Array | undefined;
  /** Kept only once a call has read a range. */
  #keyChanges: RowChanges | undefined;

  constructor(map: MapState) {
    this.map = map;
  }

  add(write: Write): void {
    this.writes.push(write);
    this.latest.set(write.key, write);
    this.#keyChanges?.set(toSortKey(write.key), write.after !== undefined);
  }

  changesOf(of: Span['of']): RowChanges {
    if (of === 'indexRows') return this.indexRows ?? NO_ROWS;
    if (this.#keyChanges === undefined) {
      this.#keyChanges = new RowChanges();
      for (const { key, after } of this.latest.values())
        this.#keyChanges.set(toSortKey(key), after !== undefined);
    }
    return this.#keyChanges;
  }

  *indexChanges(): Steps<IndexChanges | undefined> {
    const { catalog, indexRows } = this;
    if (catalog === undefined && indexRows === undefined) return undefined;
    const [added, removed]: [string[], string[]] = [[], []];
    const meter = new CostMeter();
    for (const [row, isPresent] of indexRows?.present ?? []) {
      (isPresent ? added : removed).push(row);
      if (meter.add()) yield;
    }
    return { catalog, added, removed };
  }
}

/** What a server knows of one map. The state of an idle map holds nothing that the store does not. */
export class MapState {
  readonly name: string;
  /** Itself alone, for the many calls on one map. */
  readonly alone: readonly MapState[] = [this];
  /** Rounds and detached calls that hold its lock or wait for it. */
  lockers = 0;
  isLocked = false;
  /** Rises when staged writes are undone, which voids whatever was built on them. */
  generation = 0;
  /** After the commit under way, if there is one. */
  head: Head = EMPTY_HEAD;
  // After all that is staged.
  size = 0;
  nextExpiry = 0;
  /** Its part in the batch that takes new writes, and in the one that is being committed. */
  open: StagedWrites | undefined;
  committing: StagedWrites | undefined;
  /** The map's last commit did not succeed, so on a shared store its next round takes a lease. */
  lostLastCommit = false;
  /** Entries are past their time, and a round must delete them even if no call comes. */
  mustExpire = false;
  /** Timers that some work waits for. The next round fires them first. */
  hastened: Set<string> | undefined;
  /** Its timers could not be fired, and are not tried again by themselves before this time. */
  timersHeldUntil = 0;
  expiry: { readonly at: number; readonly timer: NodeJS.Timeout } | undefined;
  /** After a failure of the store. While it has a timer, no call on the map is selected. */
  backoff: { ms: number; failedAt: number; timer: NodeJS.Timeout | undefined } | undefined;

  constructor(name: string) {
    this.name = name;
  }

  /** Nothing of the map is staged or being committed. */
  get isSettled(): boolean {
    return this.open === undefined && this.committing === undefined;
  }

  get isBusy(): boolean {
    return this.lockers > 0 || this.backoff?.timer !== undefined;
  }

  get isIdle(): boolean {
    return !this.mustExpire && !this.isBusy && this.isSettled && this.expiry === undefined;
  }

  /** Only when the map is settled, or with its own `head`. */
  rebase(head: Head): void {
    this.head = head;
    this.size = head.size;
    this.nextExpiry = head.nextExpiry;
  }

  hasten(key: string): void {
    this.hastened ??= new Set();
    this.hastened.add(key);
    this.mustExpire = true;
  }

  /** The last write of the key that is not durable yet. */
  staged(key: string): Write | undefined {
    return this.open?.latest.get(key) ?? this.committing?.latest.get(key);
  }

  noteWrite(before: Entry | undefined, after: Entry | undefined): void {
    this.size += Number(after !== undefined) - Number(before !== undefined);
    this.nextExpiry = earlierExpiry(this.nextExpiry, after?.expiresAt ?? 0);
  }
}
