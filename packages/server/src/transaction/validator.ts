// Tells whether what a transaction read from a snapshot still holds, by testing each later write
// against its read set.
import { CostMeter } from '../base/cost.js';
import { Pacer } from '../base/pacing.js';
import type { Index } from '../indexes/catalog.js';
import { findIndexRows, type IndexRows } from '../indexes/entry-keys.js';
import { isDue, type Write } from '../model/entry.js';
import type { ReadSet } from '../model/read-set.js';
import { commitsAfter } from '../store/log-walk.js';
import { type Head, type Position, samePosition } from '../store/store.js';
import type { Services } from './services.js';
import type { SnapshotReader } from './snapshot-reader.js';
import type { Workspace } from './workspace.js';

export class Validator {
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

  /** Tests the log up to `goal`, or to its end. It needs no lock, so most of a busy log is tested before one is taken. */
  async holdsThroughLog(goal?: Position): Promise<boolean> {
    const { map, reads } = this.#reader;
    if (reads.isEmpty) return true;
    const { store } = this.#services;
    for await (const commits of commitsAfter(store, map.name, this.#position, goal)) {
      if (await this.#overlaps(commits.flatMap(({ writes }) => writes))) return false;
      this.#position = commits.at(-1)?.head ?? this.#position;
    }
    return goal === undefined || samePosition(this.#position, goal);
  }

  get hasSeenCommits(): boolean {
    return this.#position !== this.#reader.head;
  }

  /** Under the lock: the rest of the log, the expiries that are staged, and the catalog. */
  async holdsIn(workspace: Workspace): Promise<boolean> {
    const { map, reads } = this.#reader;
    if (reads.isEmpty) return true;
    // An entry that was read may have expired since, with no deletion to show for it yet.
    if (workspace.hasDueEntries(map) && workspace.now > this.#asOf) return false;
    const { maintained } = workspace.catalogOf(map);
    const isKept = (index: Index): boolean => maintained.some((each) => each.isSameAs(index));
    if (!(await indexesRead(this.#services, this.#reader)).every(isKept)) return false;
    return (
      (await this.holdsThroughLog(map.head)) && !(await this.#overlaps(map.open?.writes ?? []))
    );
  }

  #overlaps(all: readonly Write[]): Promise<boolean> {
    // The snapshot showed no entry that was due, so to the transaction such an entry was missing.
    const writes = all.flatMap((write) => {
      if (!isDue(write.before?.expiresAt ?? 0, this.#asOf)) return write;
      return write.after ? { ...write, before: undefined } : [];
    });
    return overlaps(this.#services, this.#reader, writes);
  }
}

/** What was read of a map, and where the map was then. */
export interface Reading {
  readonly head: Head;
  readonly reads: ReadSet;
}

export async function indexesRead(
  { catalogs }: Services,
  { head, reads }: Reading,
): Promise<Index[]> {
  return (await catalogs.load(head.catalog)).readBy(reads.spans);
}

export async function overlaps(
  services: Services,
  reading: Reading,
  writes: readonly Write[],
): Promise<boolean> {
  const { reads } = reading;
  const [pacer, meter] = [new Pacer(), new CostMeter()];
  for (const write of writes) {
    if (reads.overlaps(write)) return true;
    if (meter.add() && pacer.isDue) await pacer.pause();
  }
  const isRead = (rows: IndexRows): boolean =>
    rows?.some((row) => reads.covers('indexRows', row)) ?? true;
  // The log has no index rows, so they are worked out again.
  for (const index of writes.length > 0 ? await indexesRead(services, reading) : []) {
    for (let start = 0; start < writes.length; start += 256) {
      const rows = await findIndexRows(services.runner, index, writes.slice(start, start + 256));
      if (rows.flat().some(isRead)) return true;
      if (pacer.isDue) await pacer.pause();
    }
  }
  return false;
}
