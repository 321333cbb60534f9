import type { MapLimit } from '../transaction/map-limit.js';
import type { MapState } from '../transaction/map-state.js';
import type { Services } from '../transaction/services.js';
import type { TriggerLinks } from '../triggers/links.js';
import type { Committer } from './committer.js';
import type { MapLocks } from './locks.js';

/** What rounds and detached calls work with. */
export interface EngineContext extends Services {
  readonly committer: Committer;
  readonly locks: MapLocks;
  readonly links: TriggerLinks;
  readonly mapLimit: MapLimit;
  mapNamed(name: string): MapState;
  /** Fails the calls that wait for the index's build, and has the rest of its rows removed. */
  noteDroppedIndex(map: string, name: string): void;
}
