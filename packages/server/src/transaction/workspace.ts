import { type SortKey, toSortKey } from '../model/sort-key.js';
import { LoadedMaps } from './loaded-maps.js';
import type { MapLimit } from './map-limit.js';
import type { MapState, MapWrite } from './map-state.js';
import type { Services } from './services.js';
import type { WriteBatch } from './write-batch.js';

/** Loaded maps that take writes. Its owner must hold the maps' locks. Only the write pipeline stages writes. */
export abstract class Workspace extends LoadedMaps {
  declare readonly services: Services & { readonly mapLimit: MapLimit };
  /** Of what was staged. */
  stagedCost = 0;
  /** It holds only one call's maps, so it may wait for an index's function or a rule that is slow. */
  isExclusive = false;

  constructor(services: Workspace['services'], maps: readonly MapState[], now: number) {
    super(services, services.store, maps, now);
  }

  abstract get batch(): WriteBatch;
  /** Otherwise the batch may be committed at any pause, so one call's writes must be staged with none. */
  abstract get hasOwnBatch(): boolean;

  stageWrite(write: MapWrite): void {
    const { map, key, before, after } = write;
    if (before === undefined && after === undefined) return;
    const { entries, spans } = this.partOf(map);
    // `clear` deletes entries that it never loaded and will not read again, so those are not kept.
    if (entries.has(key)) entries.set(key, after ?? null);
    this.largestValue = Math.max(this.largestValue, after?.value.length ?? 0);
    this.batch.write(map, write);
    spans?.noteWrite('keys', toSortKey(key), after !== undefined);
  }

  stageIndexRow(map: MapState, row: SortKey, isPresent: boolean): void {
    this.batch.writeIndexRow(map, row, isPresent);
    this.partOf(map).spans?.noteWrite('indexRows', row, isPresent);
  }
}
