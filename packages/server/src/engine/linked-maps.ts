import type { MapState } from '../transaction/map-state.js';
import type { Call } from './call.js';

export interface LinkedMaps {
  readonly maps: MapState[];
  readonly calls: Call[];
}

/** Splits calls so that no map is in two parts. Each part keeps its calls' order. */
export function splitByMaps(calls: readonly Call[], alsoMaps: readonly MapState[]): LinkedMaps[] {
  const parts = new Map<MapState, LinkedMaps>();
  const partOf = (map: MapState): LinkedMaps => {
    const part = parts.get(map) ?? { maps: [map], calls: [] };
    parts.set(map, part);
    return part;
  };
  for (const call of calls) {
    const part = partOf(call.map);
    for (const map of call.maps) {
      for (const linked of partOf(map) === part ? [] : partOf(map).maps) {
        part.maps.push(linked);
        parts.set(linked, part);
      }
    }
  }
  for (const call of calls) partOf(call.map).calls.push(call);
  for (const map of alsoMaps) partOf(map);
  return [...new Set(parts.values())];
}
