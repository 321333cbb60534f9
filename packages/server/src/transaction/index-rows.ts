// What writes do to the indexes of their maps.
import { SojournError } from '@sojourn/serializer';
import { CostMeter } from '../base/cost.js';
import { Pacer, type Steps } from '../base/pacing.js';
import type { Index } from '../indexes/catalog.js';
import { IndexKeyFinder, type IndexKeyList, isIndexKeyList } from '../indexes/entry-keys.js';
import { valuesOfWrites } from '../model/entry.js';
import { canBeDuplicate } from '../model/index-key.js';
import { exactly } from '../model/index-range.js';
import { indexRow, keyOfRow, type Span, type SpanRead } from '../model/spans.js';
import type { Asking, Inquiry } from './inquiry.js';
import type { MapState, MapWrite } from './map-state.js';
import type { ReadSource } from './staged-spans.js';
import type { Workspace } from './workspace.js';

/** A unique index key has one row. The second shows that there is no more to read. */
const HOLDER_ROWS = 2;
const NO_INDEX_KEYS: IndexKeyList = [];

/** The index keys that one entry loses and gains in one index. */
export interface IndexMove {
  readonly map: MapState;
  readonly index: Index;
  readonly key: string;
  readonly lost: readonly string[];
  readonly gained: readonly string[];
}

/** Words the refusal of one write, which may be a trigger's and not the caller's own. */
export type Blame = (error: SojournError, write: Pick<MapWrite, 'map' | 'key'>) => SojournError;

/** Two keys that would have one value in a unique index. */
export interface Clash {
  readonly move: IndexMove;
  readonly other: string;
}

function without(indexKeys: readonly string[], others: readonly string[]): readonly string[] {
  if (others.length === 0) return indexKeys;
  const set = others.length > 8 ? new Set(others) : undefined;
  return indexKeys.filter((indexKey) => !(set?.has(indexKey) ?? others.includes(indexKey)));
}

export function duplicateError({ index, map }: IndexMove, detail: string): SojournError {
  const [name, mapName] = [JSON.stringify(index.name), JSON.stringify(map.name)];
  const where = `The unique index ${name} of the map ${mapName}`;
  return new SojournError('CONSTRAINT_VIOLATED', `${where} ${detail}`);
}

/** Runs the function of each index on the values before and after each write. */
export function* findIndexMoves(
  inquiry: Inquiry,
  workspace: Workspace,
  maps: readonly MapState[],
  all: readonly MapWrite[],
  blame: Blame = (error) => error,
): Asking<IndexMove[] | SojournError> {
  const moves: IndexMove[] = [];
  for (const map of maps) {
    const { maintained } = workspace.catalogOf(map);
    const writes = maintained.length === 0 ? [] : all.filter((write) => write.map === map);
    const entries = valuesOfWrites(writes);
    for (const index of entries.length === 0 ? [] : maintained) {
      const finder = new IndexKeyFinder(workspace.services.runner, index);
      const found = yield* inquiry.ask(finder, entries);
      let next = 0;
      for (const write of writes) {
        const { key } = write;
        const before = (write.before && found[next++]) ?? NO_INDEX_KEYS;
        const after = (write.after && found[next++]) ?? NO_INDEX_KEYS;
        if (!isIndexKeyList(after)) return blame(after, write);
        if (!isIndexKeyList(before)) return blame(before, write);
        if (after.fault && !before.fault) return blame(after.fault(), write);
        if (before.length === 1 && after.length === 1 && before[0] === after[0]) continue;
        const lost = without(before, after);
        const move = { map, index, key, lost, gained: without(after, before) };
        moves.push(move);
        if (countRows(inquiry.meter, move)) yield;
      }
    }
  }
  return moves;
}

/** Returns whether it is time to offer a pause. */
export function countRows(meter: CostMeter, { key, lost, gained }: IndexMove): boolean {
  let isDue = false;
  for (const { length } of lost) isDue = meter.addIndexRow(length + key.length) || isDue;
  for (const { length } of gained) isDue = meter.addIndexRow(length + key.length) || isDue;
  return isDue;
}

export function* stageIndexMoves(workspace: Workspace, moves: readonly IndexMove[]): Steps {
  const meter = new CostMeter();
  for (const move of moves) {
    const { map, index, key, lost, gained } = move;
    for (const indexKey of lost)
      workspace.stageIndexRow(map, indexRow(index.prefix + indexKey, key), false);
    for (const indexKey of gained)
      workspace.stageIndexRow(map, indexRow(index.prefix + indexKey, key), true);
    if (countRows(meter, move)) yield;
  }
}

/** The index keys that must be free for a move. */
function claimsOf({ index, gained }: IndexMove): readonly string[] {
  return index.unique ? gained.filter(canBeDuplicate) : NO_INDEX_KEYS;
}

/** The keys that have an index key, or undefined if its rows have to be loaded. */
function holdersOf(
  workspace: Workspace,
  { map, index }: IndexMove,
  indexKey: string,
): string[] | undefined {
  const whole = index.spanOf(exactly(indexKey));
  const holders: string[] = [];
  for (let span: Span | undefined = whole; span !== undefined; ) {
    const page = workspace.peekSpan(map, { span, limit: HOLDER_ROWS });
    if (page === undefined) return undefined;
    for (const row of page.rows) holders.push(keyOfRow(whole, row));
    span = holders.length < HOLDER_ROWS ? page.rest : undefined;
  }
  return holders;
}

/** Loads the rows that `findClash` needs. Gives the holders that may have expired, which must be loaded too. */
export async function loadHolders(
  workspace: Workspace,
  moves: readonly IndexMove[],
): Promise<ReadSource[]> {
  const pacer = new Pacer();
  const reads = new Map(workspace.maps.map((map): [MapState, SpanRead[]] => [map, []]));
  for (const move of moves) {
    for (const indexKey of claimsOf(move)) {
      reads.get(move.map)?.push({ span: move.index.spanOf(exactly(indexKey)), limit: HOLDER_ROWS });
      if (pacer.isDue) await pacer.pause();
    }
  }
  await workspace.loadSpans(reads);
  const doubtful = moves.filter(({ map, index }) => index.unique && workspace.hasDueEntries(map));
  return doubtful.map((move) => ({
    maps: move.map.alone,
    keysIn: () => claimsOf(move).flatMap((indexKey) => holdersOf(workspace, move, indexKey) ?? []),
  }));
}

/** Judges the moves of one call as they stand at its end, so that a call may swap unique values. */
export function* findClash(
  workspace: Workspace,
  all: readonly IndexMove[],
): Steps<Clash | 'unloaded' | undefined> {
  const moves = all.filter(({ index }) => index.unique);
  if (moves.length === 0) return undefined;
  const meter = new CostMeter();
  const idOf = ({ map, index }: IndexMove, indexKey: string): string =>
    `${map.name.length} ${map.name}${index.prefix}${indexKey}`;
  const freed = new Set<string>();
  for (const move of moves) {
    for (const indexKey of move.lost) freed.add(`${idOf(move, indexKey)}\0${move.key}`);
    if (meter.add()) yield;
  }
  const claimed = new Map<string, string>();
  for (const move of moves) {
    const loaded = workspace.hasDueEntries(move.map)
      ? workspace.loadedEntries(move.map)
      : undefined;
    for (const indexKey of claimsOf(move)) {
      const [id, holders] = [idOf(move, indexKey), holdersOf(workspace, move, indexKey)];
      // A value that only an expired entry has is free, and loading that entry deletes it.
      if (holders === undefined || holders.some((key) => loaded?.has(key) === false))
        return 'unloaded';
      const other =
        claimed.get(id) ?? holders.find((key) => key !== move.key && !freed.has(`${id}\0${key}`));
      if (other !== undefined) return { move, other };
      claimed.set(id, move.key);
      if (meter.add(indexKey.length)) yield;
    }
  }
  return undefined;
}
