// Which maps must be locked together: those of one call, and those that its triggers can reach.
import { SojournError } from '@sojourn/serializer';
import type { MapState } from '../transaction/map-state.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';

/** Thrown by a round that has found a trigger whose maps it has not locked. The next try locks them too. */
export const OUT_OF_REACH = new SojournError('STORE_UNAVAILABLE', 'A trigger needs more maps.');

export interface LinkedMaps {
  readonly maps: MapState[];
  readonly calls: Call[];
}

export function mapsWithReach(
  { links, mapNamed }: EngineContext,
  maps: readonly MapState[],
): readonly MapState[] {
  if (!maps.some(({ name }) => links.has(name))) return maps;
  const reach = links.reachOf(maps.map(({ name }) => name));
  for (const { name } of maps) reach.delete(name);
  return [...maps, ...Array.from(reach, mapNamed)];
}

/** Splits calls so that no map is in two parts, and each of `groups` is in one. Each part keeps its calls' order. */
export function splitByMaps(
  calls: readonly Call[],
  groups: readonly (readonly MapState[])[],
): LinkedMaps[] {
  const parts = new Map<MapState, LinkedMaps>();
  const partOf = (map: MapState): LinkedMaps => {
    const part = parts.get(map) ?? { maps: [map], calls: [] };
    parts.set(map, part);
    return part;
  };
  const link = (maps: readonly MapState[]): void => {
    const part = partOf(maps[0] as MapState);
    for (const map of maps) {
      for (const linked of partOf(map) === part ? [] : partOf(map).maps) {
        part.maps.push(linked);
        parts.set(linked, part);
      }
    }
  };
  for (const call of calls) link(call.maps);
  for (const group of groups) link(group);
  for (const call of calls) partOf(call.map).calls.push(call);
  return [...new Set(parts.values())];
}
