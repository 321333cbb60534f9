// The writes of one call or one expiry, with all that its triggers add, and which trigger is to run next.
//
// Each trigger sees an entry's changes as an unbroken chain: its `before` is the entry as it last saw or
// wrote it, and its `after` is the entry now. Changes that come before its turn make one run.

import type { Entry } from '../model/entry.js';
import { WRITE_OVERHEAD } from '../model/writes.js';
import type { Trigger } from '../triggers/trigger.js';
import type { Draft } from './draft.js';
import type { Change, MapState, MapWrite } from './map-state.js';

export const MAX_DEPTH = 8;

/** One run of a trigger. */
export interface Firing {
  readonly trigger: Trigger;
  readonly map: MapState;
  readonly key: string;
  readonly before: Entry | undefined;
  readonly after: Entry | undefined;
  readonly cause: 'write' | 'expiry';
  /** The encoded claims and facts. */
  readonly user: Uint8Array | undefined;
  /** 1 for a change of the call's own. */
  readonly depth: number;
  /** The trigger at depth 1 that led to this run. If several did, the last to write its entry. */
  readonly origin: Trigger;
  /** It also names the run, among all of the server's. */
  readonly seed: string;
}

/** A call's writes, or one expiry. */
export interface Occasion {
  readonly seed: string;
  readonly user: Uint8Array | undefined;
  /** Otherwise its writes only join the draft. */
  readonly firesTriggers: boolean;
  /** Set for an expiry: the triggers that have failed on it, and are left out. */
  readonly failed: ReadonlySet<Trigger> | undefined;
  /** An expiry's depend on what the triggers before it have done to its entry. */
  writesIn(draft: Draft): readonly MapWrite[];
  /** Whether the call's function or rules have read an entry that an earlier call's triggers then wrote. */
  isOvertaken?(added: ReadonlyMap<MapState, ReadonlySet<string>>): boolean;
}

interface Changed extends Change {
  readonly before: Entry | undefined;
  after: Entry | undefined;
  readonly isAsked: boolean;
  /** The run that last wrote it. */
  writer: Firing | undefined;
  readonly triggers: readonly Trigger[];
  /** For each trigger, the entry as that last saw it. */
  readonly seen: (Entry | undefined)[];
  isQueued: boolean;
}

interface Turn {
  readonly changed: Changed;
  readonly depth: number;
}

export function isSameEntry(a: Entry | undefined, b: Entry | undefined): boolean {
  if (a === b || !a || !b) return a === b;
  return a.expiresAt === b.expiresAt && Buffer.compare(a.value, b.value) === 0;
}

export class Cascade {
  /** Of the entries that triggers have written, as the limit `transactionBytes` counts them. */
  addedBytes = 0;
  readonly #draft: Draft;
  readonly #occasion: Occasion;
  readonly #byMap = new Map<MapState, Map<string, Changed>>();
  readonly #all: Changed[] = [];
  /** In the order of depth. An entry has at most one turn at each depth. */
  readonly #queue: Turn[] = [];
  #turnAt = 0;
  #triggerAt = 0;

  constructor(draft: Draft, occasion: Occasion) {
    this.#draft = draft;
    this.#occasion = occasion;
  }

  /** For a write of the call's own. All of them come before the first `next`. */
  ask(write: MapWrite): void {
    this.#draft.write(write);
    const changed = this.#track(write, true);
    if (this.#occasion.firesTriggers) this.#enqueue(changed, 1);
  }

  /** The same run until `settle`. Undefined once no trigger has anything left to see. */
  next(): Firing | undefined {
    const { seed, user, failed } = this.#occasion;
    for (let turn = this.#queue[this.#turnAt]; turn; turn = this.#queue[++this.#turnAt]) {
      const { changed, depth } = turn;
      const { map, key, triggers, seen } = changed;
      // Each trigger sees the expiry itself, even after another has set the entry again.
      const isExpiry = failed !== undefined && depth === 1;
      const after = isExpiry ? undefined : changed.after;
      if (this.#triggerAt === 0) changed.isQueued = false;
      for (; this.#triggerAt < triggers.length; this.#triggerAt++) {
        const [trigger, before] = [triggers[this.#triggerAt] as Trigger, seen[this.#triggerAt]];
        if (isExpiry && failed.has(trigger)) seen[this.#triggerAt] = undefined;
        else if (!isSameEntry(before, after)) {
          const cause = isExpiry ? 'expiry' : 'write';
          const origin = (depth > 1 && changed.writer?.origin) || trigger;
          const id = `${seed} ${depth} ${trigger.serial} ${key}`;
          return { trigger, map, key, before, after, cause, user, depth, origin, seed: id };
        }
      }
      this.#triggerAt = 0;
    }
    return undefined;
  }

  /** Takes the writes of the run that `next` gave. Their keys must be loaded. */
  settle(firing: Firing, changes: readonly Change[]): void {
    const own = (this.#queue[this.#turnAt] as Turn).changed;
    const at = this.#triggerAt++;
    own.seen[at] = firing.after;
    for (const { map, key, after } of changes) {
      const before = this.#draft.peek(map, key);
      if (before === undefined || isSameEntry(before ?? undefined, after)) continue;
      const write = { map, key, before: before ?? undefined, after };
      this.#draft.write(write);
      const changed = this.#byMap.get(map)?.get(key) ?? this.#track(write, false);
      const replaced = changed.writer ? (before?.value.length ?? 0) : -key.length - WRITE_OVERHEAD;
      this.addedBytes += (after?.value.length ?? 0) - replaced;
      changed.after = after;
      changed.writer = firing;
      if (changed === own) own.seen[at] = after;
      this.#enqueue(changed, firing.depth + 1);
    }
  }

  /** A cascade that goes on from here with the next few entries, and leaves this one as it is. */
  branch(entries: number): Cascade {
    const branch = new Cascade(this.#draft, this.#occasion);
    branch.#triggerAt = this.#triggerAt;
    for (const turn of this.#queue.slice(this.#turnAt, this.#turnAt + entries)) {
      const { map, key, seen } = turn.changed;
      const changed = branch.#byMap.get(map)?.get(key) ?? { ...turn.changed, seen: [...seen] };
      branch.#add(changed);
      branch.#queue.push({ ...turn, changed });
    }
    return branch;
  }

  /** One for each key, the call's own first. */
  writes(): MapWrite[] {
    const writes: MapWrite[] = [];
    for (const { map, key, before, after, isAsked } of this.#all)
      if (isAsked || !isSameEntry(before, after)) writes.push({ map, key, before, after });
    return writes;
  }

  /** The entries that triggers have written. */
  added(): Change[] {
    return this.#all.filter(({ writer }) => writer !== undefined);
  }

  /** The run that answers for a write. A call answers for the keys that it wrote itself. */
  writerOf({ map, key }: Pick<Change, 'map' | 'key'>): Firing | undefined {
    const changed = this.#byMap.get(map)?.get(key);
    return changed?.isAsked && this.#occasion.failed === undefined ? undefined : changed?.writer;
  }

  #track({ map, key, before, after }: MapWrite, isAsked: boolean): Changed {
    const { triggers } = this.#draft.catalogOf(map);
    const seen = triggers.map(() => before);
    const writer = undefined;
    return this.#add({ map, key, before, after, isAsked, writer, triggers, seen, isQueued: false });
  }

  #add(changed: Changed): Changed {
    const ofMap = this.#byMap.get(changed.map) ?? new Map<string, Changed>();
    this.#byMap.set(changed.map, ofMap.set(changed.key, changed));
    this.#all.push(changed);
    return changed;
  }

  #enqueue(changed: Changed, depth: number): void {
    if (changed.isQueued || changed.triggers.length === 0) return;
    changed.isQueued = true;
    this.#queue.push({ changed, depth });
  }
}
