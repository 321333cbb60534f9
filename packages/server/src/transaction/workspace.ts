import type { SojournError } from '@sojourn/serializer';
import { required } from '../base/invariant.js';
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
  #heldTimers: Map<MapState, SojournError> | undefined;
  #byName: Map<string, MapState> | undefined;

  constructor(services: Workspace['services'], maps: readonly MapState[], now: number) {
    super(services, services.store, maps, now);
  }

  abstract get batch(): WriteBatch;
  /** Otherwise the batch may be committed at any pause, so one call's writes must be staged with none. */
  abstract get hasOwnBatch(): boolean;

  /** On a shared store, keeps the other servers from committing to the maps during long work. */
  abstract extendLeases(): Promise<void>;
  /** The names of these maps, and of all that their triggers can reach. */
  abstract mapsReachedBy(maps: readonly MapState[]): string[];

  mapNamed(name: string): MapState {
    this.#byName ??= new Map(this.maps.map((map) => [map.name, map]));
    return required(this.#byName.get(name), 'a round has the maps that its triggers name');
  }

  /** The maps whose due timers cannot fire for now, each with the cause, such as a full store. */
  get heldTimers(): Map<MapState, SojournError> {
    this.#heldTimers ??= new Map();
    return this.#heldTimers;
  }

  /** The error for work that must wait for the timers of these maps, if some of those are held. */
  timerRefusal(maps = this.maps): SojournError | undefined {
    return maps.map((map) => this.#heldTimers?.get(map)).find(Boolean);
  }

  /** Makes entries of `due` readable again, for the triggers of timers. */
  showTimers(timers: readonly MapWrite[]): void {
    for (const { map, key, before } of timers) this.partOf(map).entries.set(key, before ?? null);
  }

  /** Forgets entries of `due`, and has the next round fire them first. */
  hastenTimers(timers: readonly MapWrite[]): void {
    for (const { map, key } of timers) {
      this.partOf(map).entries.delete(key);
      map.hasten(key);
    }
  }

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
