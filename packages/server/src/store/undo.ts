import { CostMeter } from '../base/cost.js';
import { paced, type Steps } from '../base/pacing.js';
import type { Entry, Write } from '../model/entry.js';
import { toSortKey } from '../model/sort-key.js';
import { SortedKeys } from '../model/sorted-keys.js';
import { RowChanges } from '../model/spans.js';
import { isPatched, type PatchedWrite, type StoredCommit } from './commit-record.js';
import { unavailable } from './failures.js';
import { PatchedValue } from './patch.js';
import { follows, type Position, type Rows } from './store.js';

interface Log {
  readLog(revision: number): Promise<readonly StoredCommit[]>;
}

/** The patched writes of one key since the origin, oldest first. */
interface Patches {
  readonly expiredAt: number;
  readonly revisions: number[];
  /** As latin1 text, since a view would pin its whole log record. */
  readonly undos: string[];
}

/** What each key held at `origin`, for the keys that the log has written since. */
export class Undo {
  /** Of the keys for which the log has given a whole value. */
  readonly entries = new Map<string, Entry | undefined>();
  /** The keys of `entries`, for scans. */
  readonly keys = new SortedKeys();
  /** The same for index rows, where the log has them. */
  readonly indexRows = new RowChanges();
  /** Of the other keys. They have existed all along, so a reader finds a value to apply these to. */
  readonly #patches = new Map<string, Patches>();
  readonly #origin: number;
  /** The stamp of each revision from the origin on. */
  readonly #stamps: number[];
  readonly #log: Log;
  /** Concurrent readers share one page at a time, so that no patch is added twice. */
  #reading: Promise<void> | undefined;

  constructor(origin: Position, log: Log) {
    this.#origin = origin.revision;
    this.#stamps = [origin.stamp];
    this.#log = log;
  }

  /** Reads the log as far as `target`. Resolves to whether it leads from the origin to there. */
  async reach(target: Position): Promise<boolean> {
    while (this.#end.revision < target.revision) {
      const { revision } = this.#end;
      // A page that was asked for earlier may be from before the target was written.
      const isFresh = this.#reading === undefined;
      this.#reading ??= this.#readPage().finally(() => {
        this.#reading = undefined;
      });
      await this.#reading;
      if (isFresh && this.#end.revision === revision) return false;
    }
    return this.#stamps[target.revision - this.#origin] === target.stamp;
  }

  async mustReach(target: Position): Promise<void> {
    if (await this.reach(target)) return;
    throw unavailable(
      "the map's log was trimmed or rewound under a running read; try again, or raise the limit " +
        'logBytes if the read is slow',
    );
  }

  /** The key's entry at the origin, given the one that it had at `revision`, which must have been reached. */
  entryOf(key: string, found: Entry | undefined, revision: number): Entry | undefined {
    if (this.entries.has(key)) return this.entries.get(key);
    const patches = this.#patches.get(key);
    return patches && found ? unpatch(found, patches, revision) : found;
  }

  /** Undoes the patched writes in rows that were read at `revision`. The caller puts back `entries`. */
  *unpatchRows(rows: Rows, revision: number): Steps<Rows> {
    const meter = new CostMeter();
    const [values, expiries] = [[...rows.values], [...rows.expiries]];
    for (const [row, key] of rows.keys.entries()) {
      const patches = this.#patches.get(key);
      if (patches === undefined) continue;
      const found = { value: values[row], expiresAt: expiries[row] } as Entry;
      ({ value: values[row], expiresAt: expiries[row] } = unpatch(found, patches, revision));
      if (meter.add(found.value.length)) yield;
    }
    return { keys: rows.keys, values, expiries };
  }

  get hasPatches(): boolean {
    return this.#patches.size > 0;
  }

  /** Takes the commits as far as they follow those that it has. No `reach` may be under way. */
  *add(commits: readonly StoredCommit[]): Steps {
    const meter = new CostMeter();
    for (const commit of commits) {
      if (!follows(commit, this.#end)) return;
      for (const write of commit.writes) {
        if (this.entries.has(write.key)) continue;
        if (isPatched(write)) this.#addPatch(write, commit.head.revision);
        else this.#addWhole(write);
        if (meter.add((isPatched(write) ? write.undo : write.before?.value)?.length)) yield;
      }
      const { added = [], removed = [] } = commit.indexChanges ?? {};
      for (const rows of [added, removed]) {
        for (const row of rows) {
          if (!this.indexRows.present.has(row)) this.indexRows.set(row, rows === removed);
          if (meter.add()) yield;
        }
      }
      this.#stamps.push(commit.head.stamp);
    }
  }

  async #readPage(): Promise<void> {
    await paced(this.add(await this.#log.readLog(this.#end.revision + 1)));
  }

  #addPatch({ key, expiredAt, undo }: PatchedWrite, revision: number): void {
    const patches = this.#patches.get(key) ?? { expiredAt, revisions: [], undos: [] };
    this.#patches.set(key, patches);
    patches.revisions.push(revision);
    patches.undos.push(Buffer.from(undo).toString('latin1'));
  }

  #addWhole({ key, before }: Write): void {
    const entry = this.entryOf(key, before, Number.POSITIVE_INFINITY);
    this.#patches.delete(key);
    this.keys.add(toSortKey(key));
    // Copied, or each value would pin its whole log record.
    const copy = entry && { value: new Uint8Array(entry.value), expiresAt: entry.expiresAt };
    this.entries.set(key, copy);
  }

  get #end(): Position {
    const steps = this.#stamps.length - 1;
    return { revision: this.#origin + steps, stamp: this.#stamps[steps] as number };
  }
}

function unpatch(found: Entry, { expiredAt, revisions, undos }: Patches, revision: number): Entry {
  const last = revisions.findLastIndex((each) => each <= revision);
  if (last < 0) return found;
  const value = new PatchedValue(found.value);
  for (let at = last; at >= 0; at--) value.apply(Buffer.from(undos[at] as string, 'latin1'));
  return { value: value.bytes, expiresAt: expiredAt };
}
