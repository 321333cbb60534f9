// What a private round does with the entries that are due, if its maps have triggers.
import { FAILURES_MAP } from '../base/system-maps.js';
import type { KeyedValue } from '../model/entry.js';
import { samePosition } from '../store/store.js';
import { STALE } from '../transaction/loaded-maps.js';
import type { MapState, MapWrite } from '../transaction/map-state.js';
import { deleteDue, loadEntries, stageOwnWrites, writesOf } from '../transaction/pipeline.js';
import { keysOf, type ReadSource } from '../transaction/staged-spans.js';
import { fireTimers } from '../transaction/timers.js';
import type { Workspace } from '../transaction/workspace.js';
import { triggerStepOf } from '../transaction/write-plans.js';
import type { EngineContext } from './context.js';

/** How long timers rest that could not be fired. */
const HELD_TIMERS_MS = 500;

type PrivateRound = Workspace & {
  readonly context: EngineContext;
  commit(): Promise<void>;
  extendLeases(contended?: boolean): Promise<void>;
  /** A private round on one more map. With `takesBatch` it commits what this round has staged too. */
  inRoundOf(
    map: MapState,
    takesBatch: boolean,
    work: (round: Workspace) => Promise<void>,
  ): Promise<void>;
};

/** The timers that other work has met, which is waiting for them. */
export function takeHastened(all: readonly MapState[]): ReadSource {
  const maps = all.filter(({ hastened }) => hastened !== undefined);
  const keys = new Map(maps.map((map) => [map, map.hastened]));
  for (const map of maps) map.hastened = undefined;
  return { maps, keysIn: (map) => keys.get(map) ?? [] };
}

/**
 * Expiries get a commit of their own, so that no call's failure or delay can undo a timer. The timers that
 * `waiting` name go first. Resolves to whether the next timer is postponed until other entries have expired.
 */
export async function commitExpiries(
  round: PrivateRound,
  waiting: readonly ReadSource[],
): Promise<boolean> {
  const wanted = keysOf(round.maps, waiting);
  const rank = ({ map, key }: MapWrite): number => (wanted.get(map)?.has(key) ? 0 : 1);
  const timeOf = ({ before }: MapWrite): number => before?.expiresAt ?? 0;
  const timers = await deleteDue(round);
  timers.sort((a, b) => rank(a) - rank(b) || timeOf(a) - timeOf(b));
  const failures = await fireTimers(round, timers);
  for (const map of round.heldTimers.keys()) map.timersHeldUntil = Date.now() + HELD_TIMERS_MS;
  if (failures.length > 0) await storeFailures(round, failures);
  await round.commit();
  return timers.length > 0 && triggerStepOf(round).shortfall === 'postponed';
}

/**
 * The map of failures is locked only now, or one slow trigger would hold up the timers of all maps. Where
 * it cannot share a commit with the timers' maps it gets an earlier one, so that a crash loses no failure.
 */
async function storeFailures(round: PrivateRound, records: readonly KeyedValue[]): Promise<void> {
  const { store, mapNamed } = round.context;
  const map = mapNamed(FAILURES_MAP);
  const changes = records.map(({ key, value }) => ({ map, key, after: { value, expiresAt: 0 } }));
  const source = { maps: map.alone, keysIn: () => changes.map(({ key }) => key) };
  const stage = async (workspace: Workspace): Promise<void> => {
    await loadEntries(workspace, [source], Number.POSITIVE_INFINITY);
    await stageOwnWrites(workspace, writesOf(workspace, changes));
  };
  if (round.maps.includes(map)) return stage(round);
  if (!store.isOneGroup) await confirmHeads(round);
  await round.inRoundOf(map, store.isOneGroup, stage);
}

/** Makes sure that the round's commit will not lose to another server's. Throws `STALE` if it would. */
async function confirmHeads(round: PrivateRound): Promise<void> {
  await round.extendLeases(true);
  const reads = round.maps.map(({ name }) => ({ map: name, keys: [] }));
  for (const [at, { head }] of (await round.context.store.read(reads, 0)).entries())
    if (!samePosition(head, round.maps[at]?.head ?? head)) throw STALE;
}
