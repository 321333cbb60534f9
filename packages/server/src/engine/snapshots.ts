// Snapshots that hold every acknowledged write, and show no entry that has expired.
import { required } from '../base/invariant.js';
import { isDue, type KeyedEntry } from '../model/entry.js';
import { type Range, rangeAfter } from '../model/key-range.js';
import { entriesOf } from '../store/entry-record.js';
import { type EntryFilter, FilteredSnapshot } from '../store/filtered-snapshot.js';
import type { Snapshot } from '../store/store.js';
import type { EngineContext } from './context.js';
import { inLockedRound, inPrivateRound } from './round.js';

/** How much of a followed range is searched for due entries beside each page of the map's expiry. */
const SEARCHED_ROWS = 1024;

export type Snapshots = ReadonlyMap<string, Snapshot>;

export interface SnapshotOptions {
  /** Entries that are due at this time have expired. */
  readonly now: number;
  /**
   * For a reader that goes on with the change log. The due entries of this range are deleted first,
   * and not just hidden, or the log would delete entries that the reader never saw.
   */
  readonly followedRange?: Range | undefined;
  readonly holdsLocks?: boolean;
}

export function closeAll(snapshots: Snapshots): void {
  for (const snapshot of snapshots.values()) snapshot.close();
}

export function onlySnapshot(snapshots: Snapshots): Snapshot {
  const [snapshot] = snapshots.values();
  return required(snapshot, 'a map has its snapshot');
}

/**
 * One page of expiry deletes all that is due, unless very many entries expired together. A reader then
 * pays only for its own range, and the rest are deleted in the background.
 */
export async function freshSnapshots(
  context: EngineContext,
  maps: readonly string[] | 'all',
  { now, followedRange, holdsLocks }: SnapshotOptions,
): Promise<Snapshots> {
  const { store, mapNamed } = context;
  let unsearched = followedRange;
  for (let hasExpired = false; ; hasExpired = true) {
    const only = maps !== 'all' && maps.length === 1 ? maps[0] : undefined;
    const snapshots =
      only === undefined
        ? await store.snapshots(maps)
        : new Map([[only, await store.snapshot(only)]]);
    const due = [...snapshots].filter(([, { head }]) => isDue(head.nextExpiry, now));
    if (due.length === 0) return snapshots;
    if (hasExpired && unsearched === undefined) {
      const unexpired: EntryFilter = async (entries) =>
        entries.map(({ expiresAt }) => !isDue(expiresAt, now));
      for (const [name, whole] of due) snapshots.set(name, new FilteredSnapshot(whole, unexpired));
      return snapshots;
    }
    const searching =
      hasExpired && unsearched ? firstEntries(onlySnapshot(snapshots), unsearched) : undefined;
    const entries = await searching?.catch((error: unknown) => {
      closeAll(snapshots);
      throw error;
    });
    if (entries?.length === 0) return snapshots;
    closeAll(snapshots);
    const last = entries?.at(-1);
    if (unsearched && last) unsearched = rangeAfter(unsearched, last.key);
    const keys = entries?.flatMap(({ key, expiresAt }) => (isDue(expiresAt, now) ? key : [])) ?? [];
    for (const [name] of due) {
      const { alone } = mapNamed(name);
      const source = { maps: alone, keysIn: () => keys };
      const inRound = holdsLocks ? inPrivateRound : inLockedRound;
      await inRound(context, alone, (round) => round.open([], Number.POSITIVE_INFINITY, [source]));
    }
  }
}

async function firstEntries(snapshot: Snapshot, range: Range): Promise<KeyedEntry[]> {
  for await (const rows of snapshot.scan(range, SEARCHED_ROWS)) return entriesOf(rows);
  return [];
}
