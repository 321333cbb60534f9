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
/** An expiry that is later than this has more to delete than a reader should wait for. */
const BEHIND_MS = 100;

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
 * Entries that have just come due are deleted first. If very many expired together, a reader pays
 * only for its own range, and the rest are deleted in the background.
 */
export async function freshSnapshots(
  context: EngineContext,
  maps: readonly string[] | 'all',
  { now, followedRange, holdsLocks }: SnapshotOptions,
): Promise<Snapshots> {
  const { store, mapNamed } = context;
  const only = maps !== 'all' && maps.length === 1 ? maps[0] : undefined;
  for (let [tries, unsearched] = [0, followedRange]; ; tries++) {
    const snapshots =
      only === undefined
        ? await store.snapshots(maps)
        : new Map([[only, await store.snapshot(only)]]);
    const due = [...snapshots].filter(([, { head }]) => isDue(head.nextExpiry, now));
    const isBehind = tries > 0 || due.some(([, { head }]) => head.nextExpiry < now - BEHIND_MS);
    if (due.length === 0 || (isBehind && unsearched === undefined)) {
      const unexpired: EntryFilter = async (entries) =>
        entries.map(({ expiresAt }) => !isDue(expiresAt, now));
      for (const [name, whole] of due) snapshots.set(name, new FilteredSnapshot(whole, unexpired));
      return snapshots;
    }
    let keys: string[] = [];
    if (isBehind && unsearched !== undefined) {
      const entries = await firstEntries(onlySnapshot(snapshots), unsearched);
      keys = entries.flatMap(({ key, expiresAt }) => (isDue(expiresAt, now) ? key : []));
      if (keys.length === 0 && entries.length < SEARCHED_ROWS) return snapshots;
      unsearched = rangeAfter(unsearched, required(entries.at(-1), 'an entry was found').key);
    }
    closeAll(snapshots);
    for (const [name] of due) {
      const source = { maps: mapNamed(name).alone, keysIn: () => keys };
      const inRound = holdsLocks ? inPrivateRound : inLockedRound;
      await inRound(context, source.maps, (round) =>
        round.open([], Number.POSITIVE_INFINITY, [source]),
      );
    }
  }
}

/** Fewer than `SEARCHED_ROWS` only if the range has no more. It keeps no values, and closes the snapshot if it fails. */
async function firstEntries(
  snapshot: Snapshot,
  range: Range,
): Promise<Omit<KeyedEntry, 'value'>[]> {
  const entries: Omit<KeyedEntry, 'value'>[] = [];
  try {
    for await (const rows of snapshot.scan(range)) {
      for (const { key, expiresAt } of entriesOf(rows)) entries.push({ key, expiresAt });
      if (entries.length >= SEARCHED_ROWS) break;
    }
    return entries;
  } catch (error) {
    snapshot.close();
    throw error;
  }
}
