// Snapshots that hold every acknowledged write, and show no entry that has expired.
import { CostMeter, ROUND_COST } from '../base/cost.js';
import { required } from '../base/invariant.js';
import { nextTurn } from '../base/pacing.js';
import { decodeCatalog } from '../indexes/catalog-record.js';
import { isDue } from '../model/entry.js';
import { type Range, rangeAfter } from '../model/key-range.js';
import type { Sight, SignIn } from '../rules/sign-in.js';
import { entriesOf } from '../store/entry-record.js';
import { type EntryFilter, FilteredSnapshot } from '../store/filtered-snapshot.js';
import type { Head, Snapshot } from '../store/store.js';
import type { MapState } from '../transaction/map-state.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import { mapsToReadAlong, requireFacts } from './facts-check.js';
import { inLockedRound, inPrivateRound, type Round } from './round.js';

export type Snapshots = ReadonlyMap<string, Snapshot>;

export interface SnapshotOptions {
  /** Entries that are due at this time have expired. */
  readonly now: number;
  /**
   * For a reader that goes on with the change log. The due entries of this range are deleted first,
   * and not just hidden, or the log would delete entries that the reader never saw.
   */
  readonly followedRange?: Range | undefined;
  /** The maps whose locks the reader holds. */
  readonly locked?: readonly MapState[];
  /** For a backup, which takes the timers that are due as they are: they fire after the restore. */
  readonly keepsTimers?: boolean;
  /** Of these maps only the heads are wanted, so their entries need not be expired. */
  readonly headsOnly?: readonly string[];
}

export function closeAll(snapshots: Snapshots): void {
  for (const snapshot of snapshots.values()) snapshot.close();
}

function closing(snapshots: Snapshots): (error: unknown) => never {
  return (error) => {
    closeAll(snapshots);
    throw error;
  };
}

export function onlySnapshot(snapshots: Snapshots): Snapshot {
  const [snapshot] = snapshots.values();
  return required(snapshot, 'a map has its snapshot');
}

/**
 * If entries are due, one round deletes a page of them first. That round also waits for every write
 * that began earlier, which may yet renew an entry. Entries that are still due are then hidden, so a
 * reader does not pay for all that expired together. A timer is not hidden if its triggers can write to
 * one of the maps, since the reader would see the expiry without those writes.
 */
export async function freshSnapshots(
  context: EngineContext,
  maps: readonly string[] | 'all',
  { now, followedRange, locked, keepsTimers, headsOnly }: SnapshotOptions,
): Promise<Snapshots> {
  const { store, mapNamed, links } = context;
  const only = maps !== 'all' && maps.length === 1 ? maps[0] : undefined;
  const settled = new Set<string>();
  for (let unsearched = followedRange; ; ) {
    const snapshots =
      only === undefined
        ? await store.snapshots(maps)
        : new Map([[only, await store.snapshot(only)]]);
    const due = [...snapshots].filter(
      ([name, { head }]) =>
        isDue(head.nextExpiry, now) &&
        !headsOnly?.includes(name) &&
        !(keepsTimers && decodeCatalog(head.catalog).triggers.length > 0),
    );
    const mayHide = (name: string): boolean =>
      !links.leadsTo(name, [...snapshots.keys()]) || mapNamed(name).timersHeldUntil > now;
    let keys: string[] = [];
    if (due.every(([name]) => settled.has(name) && mayHide(name))) {
      if (due.length === 0) return snapshots;
      if (unsearched === undefined) {
        const unexpired: EntryFilter = async (entries) =>
          entries.map(({ expiresAt }) => !isDue(expiresAt, now));
        for (const [name, whole] of due)
          snapshots.set(name, new FilteredSnapshot(whole, unexpired));
        return snapshots;
      }
      keys = await firstDueKeys(onlySnapshot(new Map(due)), unsearched, now).catch(
        closing(snapshots),
      );
      const last = keys.at(-1);
      if (last === undefined) return snapshots;
      unsearched = rangeAfter(unsearched, last);
    }
    closeAll(snapshots);
    for (const [name] of due) {
      const source = { maps: mapNamed(name).alone, keysIn: () => keys };
      const open = (round: Round): Promise<number> =>
        round.open([], Number.POSITIVE_INFINITY, keys.length > 0 ? [source] : []);
      await (locked
        ? inPrivateRound(context, locked, open)
        : inLockedRound(context, source.maps, open));
      settled.add(name);
    }
    await nextTurn();
  }
}

/** For a call that runs by itself, which is then judged by the facts that go with these snapshots. */
export async function snapshotsFor(
  context: EngineContext,
  call: Call,
  options: SnapshotOptions,
): Promise<Snapshots> {
  const startedAt = performance.now();
  call.factsCheck?.beginRead();
  const snapshots = await freshSnapshots(context, call.mapNames, options);
  await requireFacts(call, { ms: performance.now() - startedAt }, context.limits).catch(
    closing(snapshots),
  );
  return snapshots;
}

/** The latest snapshot of a map, with what the user may see of it. */
export async function latestSight(
  context: EngineContext,
  signIn: SignIn | undefined,
  map: string,
  followedRange?: Range,
): Promise<Sight> {
  const ofFacts = mapsToReadAlong(context.store, signIn);
  const take = async (): Promise<[Snapshot, Head[] | undefined]> => {
    const headsOnly = ofFacts?.filter((name) => name !== map) ?? [];
    const options = { now: Date.now(), followedRange, headsOnly };
    const snapshots = await freshSnapshots(context, [map, ...headsOnly], options);
    const of = (name: string): Snapshot =>
      required(snapshots.get(name), 'each map has its snapshot');
    for (const name of headsOnly) of(name).close();
    return [of(map), ofFacts?.map((name) => of(name).head)];
  };
  return signIn ? signIn.see(map, take) : { snapshot: (await take())[0], visibility: undefined };
}

/** As many as one round should load and delete. */
async function firstDueKeys(snapshot: Snapshot, range: Range, now: number): Promise<string[]> {
  const [keys, meter]: [string[], CostMeter] = [[], new CostMeter()];
  for await (const rows of snapshot.scan(range)) {
    for (const { key, value, expiresAt } of entriesOf(rows)) {
      if (!isDue(expiresAt, now)) continue;
      keys.push(key);
      meter.add(value.length);
    }
    if (meter.cost > ROUND_COST / 4) break;
  }
  return keys;
}
