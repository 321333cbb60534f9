// Divides the selected calls among rounds. They share one round, whatever their maps, unless some may have to
// wait, which must hold up no other map:
//
//   - Maps that must first read heads, receipts or expiries from the store get private rounds, as all
//     maps do on a shared store.
//   - Maps whose triggers will run get rounds of their own, which still join the shared batch.
import { isDue } from '../model/entry.js';
import type { MapState } from '../transaction/map-state.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import { type LinkedMaps, mapsWithReach, splitByMaps } from './linked-maps.js';

export interface FormedRound extends LinkedMaps {
  readonly kind: 'shared' | 'private';
}

export function formRounds(
  context: EngineContext,
  calls: Call[],
  expiring: readonly MapState[],
  now: number,
): FormedRound[] {
  const { links } = context;
  const { local } = context.store;
  const maps = new Set(expiring);
  for (const call of calls) for (const map of call.maps) maps.add(map);
  let unknown: Set<MapState> | undefined;
  const refresh = (map: MapState): void => {
    // Only a map that a trigger reaches can be busy, and its round waits for the lock.
    const head = map.isBusy ? undefined : map.isSettled ? local?.head(map.name) : map.head;
    if (head === undefined) unknown = (unknown ?? new Set()).add(map);
    else if (map.isSettled) map.rebase(head);
  };
  if (local) maps.forEach(refresh);
  const mustExpire = (map: MapState): boolean => map.mustExpire || isDue(map.nextExpiry, now);
  const needsStore = (part: { maps: Iterable<MapState>; calls: readonly Call[] }): boolean => {
    for (const map of part.maps) if (!local || unknown?.has(map) || mustExpire(map)) return true;
    return part.calls.some((call) => call.delivery.mayHaveReceipt);
  };

  const firing = new Set<MapState>();
  for (const map of links.isEmpty ? [] : maps)
    if (links.has(map.name) && mustExpire(map)) firing.add(map);
  for (const { writes, maps: own } of links.isEmpty ? [] : calls)
    if (writes) for (const map of own) if (links.has(map.name)) firing.add(map);
  if (firing.size === 0 && !needsStore({ maps, calls }))
    return calls.length > 0 ? [{ kind: 'shared', maps: [...maps], calls }] : [];

  const groups = Array.from(firing, ({ alone }) => mapsWithReach(context, alone));
  if (local) for (const map of groups.flat()) if (!maps.has(map)) refresh(map);
  const rounds: FormedRound[] = [];
  const shared: FormedRound = { kind: 'shared', maps: [], calls: [] };
  for (const part of splitByMaps(calls, [...groups, ...expiring.map(({ alone }) => alone)])) {
    if (needsStore(part)) rounds.push({ kind: 'private', ...part });
    else if (part.maps.some((map) => firing.has(map))) rounds.push({ kind: 'shared', ...part });
    else {
      for (const map of part.maps) shared.maps.push(map);
      for (const call of part.calls) shared.calls.push(call);
    }
  }
  return shared.calls.length > 0 ? [...rounds, shared] : rounds;
}
