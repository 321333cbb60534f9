import { CostMeter } from '../base/cost.js';
import { paced, type Steps } from '../base/pacing.js';
import type { Entry } from '../model/entry.js';
import { toSortKey } from '../model/sort-key.js';
import { SortedKeys } from '../model/sorted-keys.js';
import { RowChanges } from '../model/spans.js';
import { unavailable } from './failures.js';
import { type Commit, follows, type Position } from './store.js';

interface Log {
  readLog(revision: number): Promise<readonly Commit[]>;
}

/** What each key held at `origin`, for the keys that the log has written since. */
export class Undo {
  readonly entries = new Map<string, Entry | undefined>();
  /** The keys of `entries`, for scans. */
  readonly keys = new SortedKeys();
  /** The same for index rows, where the log has them. */
  readonly indexRows = new RowChanges();
  readonly #origin: number;
  /** The stamp of each revision from the origin on. */
  readonly #stamps: number[];
  readonly #log: Log;

  constructor(origin: Position, log: Log) {
    this.#origin = origin.revision;
    this.#stamps = [origin.stamp];
    this.#log = log;
  }

  /** Reads the log as far as `target`. Resolves to whether it leads from the origin to there. */
  async reach(target: Position): Promise<boolean> {
    while (this.#end.revision < target.revision) {
      const { revision } = this.#end;
      await paced(this.add(await this.#log.readLog(revision + 1)));
      if (this.#end.revision === revision) return false;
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

  /** Ignores any commit but the next, since concurrent readers fetch the same pages. */
  *add(commits: readonly Commit[]): Steps {
    const meter = new CostMeter();
    for (const commit of commits) {
      if (!follows(commit, this.#end)) continue;
      for (const { key, before } of commit.writes) {
        if (this.entries.has(key)) continue;
        this.keys.add(toSortKey(key));
        // Copied, or each value would pin its whole log record.
        const copy = before && { value: new Uint8Array(before.value), expiresAt: before.expiresAt };
        this.entries.set(key, copy);
        if (meter.add(before?.value.length)) yield;
      }
      const { added = [], removed = [] } = commit.indexChanges ?? {};
      for (const rows of [added, removed]) {
        for (const row of rows) {
          if (!this.indexRows.present.has(row)) this.indexRows.set(row, rows === removed);
          if (meter.add()) yield;
        }
      }
      // Another reader may have added this commit during a pause.
      if (follows(commit, this.#end)) this.#stamps.push(commit.head.stamp);
    }
  }

  get #end(): Position {
    const steps = this.#stamps.length - 1;
    return { revision: this.#origin + steps, stamp: this.#stamps[steps] as number };
  }
}
