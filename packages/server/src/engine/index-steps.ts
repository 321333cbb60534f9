// One step of an index's build or drop. A step is one commit, which also records how far it came.
import { type ErrorCode, SojournError } from '@sojourn/serializer';
import { CostMeter, nextChunkSize, ROUND_COST } from '../base/cost.js';
import { required } from '../base/invariant.js';
import { paced } from '../base/pacing.js';
import type { Index } from '../indexes/catalog.js';
import { encodeCatalog, type IndexRecord } from '../indexes/catalog-record.js';
import { requireIndexKeys } from '../indexes/entry-keys.js';
import { BYTES, PAST } from '../model/index-key.js';
import { rangeAfter } from '../model/key-range.js';
import { entriesOf } from '../store/entry-record.js';
import { isStoreFull } from '../store/room.js';
import {
  countRows,
  duplicateError,
  findClash,
  type IndexMove,
  loadHolders,
  stageIndexMoves,
} from '../transaction/index-rows.js';
import { STALE } from '../transaction/loaded-maps.js';
import type { MapState } from '../transaction/map-state.js';
import { checkRoom } from '../transaction/pipeline.js';
import type { Round } from './round.js';

const DROPPED_ROWS_A_STEP = 2048;
/** About as many small entries as one step takes. */
const FIRST_PAGE_ENTRIES = 2048;
/** A function in the sandbox costs the main thread little, but holds the map for as long as it takes. */
const FUNCTION_MS = 12;
/** Errors that say nothing about the index. */
export const PASSING: readonly ErrorCode[] = ['STORE_UNAVAILABLE', 'OUTCOME_UNKNOWN', 'OVERLOADED'];

/** With no record, the index is gone. */
export function stageRecord(round: Round, map: MapState, id: number, record?: IndexRecord): void {
  const { all, triggers } = round.catalogOf(map);
  const records = all.map((index) => index.record);
  const at = records.findIndex((each) => each.id === id);
  records.splice(at === -1 ? records.length : at, 1, ...(record ? [record] : []));
  round.batch.setCatalog(map, encodeCatalog(records, triggers));
}

/** Removes the first rows of an index that is being dropped, and with the last its record. */
export async function dropSome(
  round: Round,
  map: MapState,
  index: Index,
  record = index.record,
): Promise<void> {
  const read = { span: index.spanOf({ gte: '', lt: PAST }), limit: DROPPED_ROWS_A_STEP };
  await round.loadSpans(new Map([[map, [read]]]));
  const { rows = [], rest } = round.peekSpan(map, read) ?? { rest: read.span };
  for (const row of rows) round.stageIndexRow(map, row, false);
  stageRecord(round, map, record.id, rest && { ...record, state: 'dropping' });
}

/**
 * Adds the rows of the next entries, as many as cost about one round. Waiting for the store costs nothing.
 * A build fails when the store is full, except a renewal, which takes the room of the index's old rows.
 */
export async function buildSome(
  round: Round,
  map: MapState,
  index: Index,
  isRenewal: boolean,
): Promise<void> {
  const { record } = index;
  let next: IndexRecord;
  try {
    const { moves, isLast } = await nextMoves(round, map, index);
    // Rows of format 1 left bytes out, so entries from that time may have the same bytes.
    const unexcused = ({ gained, ...move }: IndexMove): IndexMove => {
      return { ...move, gained: gained.filter((indexKey) => !indexKey.includes(BYTES)) };
    };
    if (index.unique)
      await refuseDuplicates(round, record.isRestored ? moves.map(unexcused) : moves);
    const refusal = isRenewal ? undefined : checkRoom(round, [], moves);
    if (refusal !== undefined) throw refusal;
    await paced(stageIndexMoves(round, moves));
    next = isLast
      ? { ...record, state: 'ready', builtUpTo: null, builtCount: 0 }
      : {
          ...record,
          builtUpTo: moves.at(-1)?.key ?? null,
          builtCount: record.builtCount + moves.length,
        };
  } catch (error) {
    const isFinal =
      error instanceof SojournError && (!PASSING.includes(error.code) || isStoreFull(error));
    if (!isFinal || error.code === 'STORE_DAMAGED') throw error;
    round.context.monitor.log.warn(
      { map: map.name, index: index.name, reason: error.message },
      'an index could not be built',
    );
    next = { ...record, state: 'dropping', failure: [error.code, error.message.toWellFormed()] };
  }
  stageRecord(round, map, record.id, next);
}

/** One move for each entry, in the order of the keys. */
async function nextMoves(
  round: Round,
  map: MapState,
  index: Index,
): Promise<{ moves: IndexMove[]; isLast: boolean }> {
  const { builtUpTo, isRestored } = index.record;
  const range = builtUpTo === null ? {} : rangeAfter({}, builtUpTo);
  const moves: IndexMove[] = [];
  const meter = new CostMeter();
  let [count, functionMs] = [1, 0];
  const snapshot = await round.snapshotOf(map);
  try {
    for await (const rows of snapshot.scan(range, FIRST_PAGE_ENTRIES)) {
      for (const left = entriesOf(rows); left.length > 0; ) {
        const entries = left.splice(0, count);
        const [startedAt, costBefore] = [performance.now(), meter.cost];
        const found = await requireIndexKeys(round.context.runner, index, entries);
        functionMs += performance.now() - startedAt;
        for (const [at, { key, value }] of entries.entries()) {
          const gained = required(found[at], 'each entry has its index keys');
          if (gained.fault && !isRestored) throw gained.fault();
          const move = { map, index, key, lost: [], gained };
          moves.push(move);
          meter.add(value.length);
          countRows(meter, move);
        }
        if (meter.cost > ROUND_COST || functionMs > FUNCTION_MS) return { moves, isLast: false };
        count = nextChunkSize(entries.length, meter.cost - costBefore);
      }
    }
    return { moves, isLast: true };
  } finally {
    snapshot.close();
  }
}

async function refuseDuplicates(round: Round, moves: readonly IndexMove[]): Promise<void> {
  await loadHolders(round, moves);
  const clash = await paced(findClash(round, moves));
  if (clash === 'unloaded') throw STALE;
  if (clash === undefined) return;
  const both = `the keys ${JSON.stringify(clash.other)} and ${JSON.stringify(clash.move.key)}`;
  throw duplicateError(
    clash.move,
    `was not made: ${both} have the same value. Change or delete one of them.`,
  );
}
