import { EMPTY_HEAD, type Head } from '../store.js';
import {
  decodeMap,
  type LogMark,
  MAPS,
  type MapRecord,
  type Sections,
  sectionsOf,
} from './layout.js';
import type { Level } from './level.js';
import { ReceiptIndex } from './receipts.js';

export interface MapState extends Sections {
  readonly id: number;
  head: Head;
  logEnd: number;
  /** No record of the log is older than this. Trimming makes it exact. */
  oldest: LogMark;
  committing: boolean;
}

function stateOf({ id, head, logEnd }: MapRecord): MapState {
  const oldest = { revision: 1, time: -Infinity, offset: 0 };
  return { id, head, logEnd, oldest, committing: false, ...sectionsOf(id) };
}

/** Stands for every map that was never written. No map has its id, so its sections are empty. */
const UNWRITTEN = stateOf({ id: 0, head: EMPTY_HEAD, logEnd: 0 });

/** What the embedded store keeps in memory: each map's head, and where the receipts are. */
export class Catalog {
  readonly maps = new Map<string, MapState>();
  readonly receipts: ReceiptIndex;
  #lastId = 0;

  static async load(level: Level): Promise<Catalog> {
    const catalog = new Catalog(await ReceiptIndex.load(level));
    for (const [key, value] of await level.iterator(MAPS).all()) {
      const state = stateOf(decodeMap(value));
      catalog.maps.set(key.slice(MAPS.gte.length), state);
      catalog.#lastId = Math.max(catalog.#lastId, state.id);
    }
    return catalog;
  }

  private constructor(receipts: ReceiptIndex) {
    this.receipts = receipts;
  }

  find(map: string): MapState {
    return this.maps.get(map) ?? UNWRITTEN;
  }

  findOrAdd(map: string): MapState {
    let state = this.maps.get(map);
    if (!state) {
      state = stateOf({ id: ++this.#lastId, head: EMPTY_HEAD, logEnd: 0 });
      this.maps.set(map, state);
    }
    return state;
  }
}
