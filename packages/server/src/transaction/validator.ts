// Tells whether what a transaction read from a snapshot still holds, by testing each later write
// against its read set.

import { CostMeter } from '../base/cost.js';
import { required } from '../base/invariant.js';
import { Pacer } from '../base/pacing.js';
import type { Index } from '../indexes/catalog.js';
import { findTokens, isTokenList } from '../indexes/tokens.js';
import type { Write } from '../model/entry.js';
import { isDue } from '../model/entry.js';
import type { SortKey } from '../model/sort-key.js';
import { indexRow } from '../model/spans.js';
import type { Position } from '../store/store.js';
import { follows, samePosition } from '../store/store.js';
import type { Services } from './services.js';
import type { SnapshotReader } from './snapshot-reader.js';
import type { Workspace } from './workspace.js';

const LOG_PAGE_BYTES = 1024 * 1024;
const NO_ROWS: readonly SortKey[] = [];

export class Validator {
  /** Whether the map has had a commit since the snapshot. */
  hasSeenCommits = false;
  readonly #services: Services;
  readonly #reader: SnapshotReader;
  /** The snapshot shows no entry that was due at this time. */
  readonly #asOf: number;
  /** No write up to here overlaps the read set. */
  #position: Position;

  constructor(services: Services, reader: SnapshotReader, asOf: number) {
    this.#services = services;
    this.#reader = reader;
    this.#asOf = asOf;
    this.#position = reader.head;
  }

  /**
   * Tests the commits up to `goal`, or up to the log's end as it is now. False also if the log no longer
   * has them. It needs no lock, so most of a busy log can be tested before the lock is taken.
   */
  async holdsThroughLog(goal?: Position): Promise<boolean> {
    const { map, reads } = this.#reader;
    let end = goal;
    while (!reads.isEmpty && (end === undefined || this.#position.revision < end.revision)) {
      const from = this.#position.revision + 1;
      const { head, commits } = await this.#services.store.readLog(map.name, from, LOG_PAGE_BYTES);
      end ??= head;
      if (commits.length === 0) break;
      const writes: (readonly Write[])[] = [];
      for (const commit of commits.slice(0, end.revision - from + 1)) {
        if (!follows(commit, this.#position)) return false;
        writes.push(commit.writes);
        this.#position = commit.head;
        this.hasSeenCommits = true;
      }
      if (await this.#overlaps(([] as Write[]).concat(...writes))) return false;
    }
    return end === undefined || reads.isEmpty || samePosition(this.#position, end);
  }

  /** Under the lock: the rest of the log, the expiries that are staged, and the catalog. */
  async holdsIn(workspace: Workspace): Promise<boolean> {
    const { map, reads } = this.#reader;
    if (reads.isEmpty) return true;
    // An entry that was read may have expired since, with no deletion to show for it yet.
    if (workspace.hasDueEntries(map) && workspace.now > this.#asOf) return false;
    const { maintained } = workspace.catalogOf(map);
    const isKept = (index: Index): boolean => maintained.some((each) => each.isSameAs(index));
    if (!(await this.#indexesRead()).every(isKept)) return false;
    return (
      (await this.holdsThroughLog(map.head)) && !(await this.#overlaps(map.open?.writes ?? []))
    );
  }

  async #indexesRead(): Promise<Index[]> {
    const { head, reads } = this.#reader;
    const spans = [...reads.spans].filter(({ span }) => span.of === 'indexRows');
    if (spans.length === 0) return [];
    const { maintained } = await this.#services.catalogs.load(head.catalog);
    return maintained.filter(({ prefix }) => spans.some(({ span }) => span.gte.startsWith(prefix)));
  }

  async #overlaps(all: readonly Write[]): Promise<boolean> {
    const { reads } = this.#reader;
    // The snapshot did not show such an entry, so its deletion changes nothing.
    const writes = all.filter(
      ({ before, after }) => after || !isDue(before?.expiresAt ?? 0, this.#asOf),
    );
    const [pacer, meter] = [new Pacer(), new CostMeter()];
    for (const write of writes) {
      if (reads.overlaps(write, NO_ROWS)) return true;
      if (meter.add() && pacer.isDue) await pacer.pause();
    }
    // The log has no index rows, so they are worked out again.
    for (const index of writes.length > 0 ? await this.#indexesRead() : []) {
      for (let start = 0; start < writes.length; start += 256) {
        const sides = writes
          .slice(start, start + 256)
          .flatMap((write) =>
            [write.before, write.after].flatMap((entry) =>
              entry ? { write, key: write.key, value: entry.value } : [],
            ),
          );
        const found = await findTokens(this.#services.runner, index, sides);
        for (const [at, { write, key }] of sides.entries()) {
          const tokens = required(found[at], 'each entry has tokens or an error');
          if (!isTokenList(tokens)) return true;
          if (
            reads.overlaps(
              write,
              tokens.map((token) => indexRow(index.prefix + token, key)),
            )
          )
            return true;
        }
        if (pacer.isDue) await pacer.pause();
      }
    }
    return false;
  }
}
