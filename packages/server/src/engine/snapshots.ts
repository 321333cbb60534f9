// Snapshots that hold every acknowledged write, and show no entry that has expired.
import { CostMeter, ROUND_COST } from '../base/cost.js';
import { required } from '../base/invariant.js';
import { isDue } from '../model/entry.js';
import { type Range, rangeAfter } from '../model/key-range.js';
import { entriesOf } from '../store/entry-record.js';
import { type EntryFilter, FilteredSnapshot } from '../store/filtered-snapshot.js';
import type { Snapshot } from '../store/store.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import { requireFacts } from './facts-check.js';
import { inLockedRound, inPrivateRound } from './round.js';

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
 * If entries are due, one round deletes a page of them first. That round also waits for every write
 * that began earlier, which may yet renew an entry. Entries that are still due are then hidden, so a
 * reader does not pay for all that expired together.
 */
export async function freshSnapshots(
  context: EngineContext,
  maps: readonly string[] | 'all',
  { now, followedRange, holdsLocks }: SnapshotOptions,
): Promise<Snapshots> {
  const { store, mapNamed } = context;
  const only = maps !== 'all' && maps.length === 1 ? maps[0] : undefined;
  const settled = new Set<string>();
  for (let unsearched = followedRange; ; ) {
    const snapshots =
      only === undefined
        ? await store.snapshots(maps)
        : new Map([[only, await store.snapshot(only)]]);
    const due = [...snapshots].filter(([, { head }]) => isDue(head.nextExpiry, now));
    let keys: string[] = [];
    if (due.every(([name]) => settled.has(name))) {
      if (due.length === 0) return snapshots;
      if (unsearched === undefined) {
        const unexpired: EntryFilter = async (entries) =>
          entries.map(({ expiresAt }) => !isDue(expiresAt, now));
        for (const [name, whole] of due)
          snapshots.set(name, new FilteredSnapshot(whole, unexpired));
        return snapshots;
      }
      keys = await firstDueKeys(onlySnapshot(snapshots), unsearched, now);
      const last = keys.at(-1);
      if (last === undefined) return snapshots;
      unsearched = rangeAfter(unsearched, last);
    }
    closeAll(snapshots);
    for (const [name] of due) {
      const source = { maps: mapNamed(name).alone, keysIn: () => keys };
      const inRound = holdsLocks ? inPrivateRound : inLockedRound;
      await inRound(context, source.maps, (round) =>
        round.open([], Number.POSITIVE_INFINITY, [source]),
      );
      settled.add(name);
    }
  }
}

/** For a call that runs by itself, which is then judged by the facts that go with these snapshots. */
export async function snapshotsFor(
  context: EngineContext,
  call: Call,
  options: SnapshotOptions,
): Promise<Snapshots> {
  call.factsCheck?.beginRead();
  const snapshots = await freshSnapshots(context, call.mapNames, options);
  await requireFacts(call).catch((error: unknown) => {
    closeAll(snapshots);
    throw error;
  });
  return snapshots;
}

/** As many as one round should load and delete. It closes the snapshot if it fails. */
async function firstDueKeys(snapshot: Snapshot, range: Range, now: number): Promise<string[]> {
  const [keys, meter]: [string[], CostMeter] = [[], new CostMeter()];
  try {
    for await (const rows of snapshot.scan(range)) {
      for (const { key, value, expiresAt } of entriesOf(rows)) {
        if (!isDue(expiresAt, now)) continue;
        keys.push(key);
        meter.add(value.length);
      }
      if (meter.cost > ROUND_COST / 4) break;
    }
    return keys;
  } catch (error) {
    snapshot.close();
    throw error;
  }
}
