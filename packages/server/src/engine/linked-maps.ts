import type { MapState } from '../transaction/map-state.js';
import type { Call } from './call.js';

export interface LinkedMaps {
  readonly maps: MapState[];
  readonly calls: Call[];
}

/** Splits calls so that no map is in two parts. Each part keeps its calls' order. */
export function splitByMaps(calls: readonly Call[], alsoMaps: readonly MapState[]): LinkedMaps[] {
  const parents = new Map<MapState, MapState>();
  const rootOf = (map: MapState): MapState => {
    let root = map;
    for (let parent = parents.get(root); parent !== undefined; parent = parents.get(root))
      root = parent;
    return root;
  };
  for (const call of calls) {
    for (const map of call.maps.slice(1)) {
      const [root, other] = [rootOf(call.map), rootOf(map)];
      if (other !== root) parents.set(other, root);
    }
  }

  const parts = new Map<MapState, LinkedMaps>();
  const placed = new Set<MapState>();
  const partOf = (map: MapState): LinkedMaps => {
    const root = rootOf(map);
    const part = parts.get(root) ?? { maps: [], calls: [] };
    parts.set(root, part);
    if (placed.size < placed.add(map).size) part.maps.push(map);
    return part;
  };
  for (const call of calls) {
    partOf(call.map).calls.push(call);
    for (const map of call.maps) partOf(map);
  }
  for (const map of alsoMaps) partOf(map);
  return [...parts.values()];
}
