// Brings stored indexes up to date with this server: with its libraries, and its format of rows. Only a
// server that starts does this, or two with different libraries would undo each other's work for ever.
import type { Index } from '../indexes/catalog.js';
import { encodeCatalog, type IndexRecord, ROW_FORMAT, UNBUILT } from '../indexes/catalog-record.js';
import { indexKeyOfRow, readRows } from '../indexes/scan.js';
import { isHidden, Kind, PAST } from '../model/index-key.js';
import { STALE } from '../transaction/loaded-maps.js';
import type { MapState } from '../transaction/map-state.js';
import type { EngineContext } from './context.js';
import { lowestFreeId, MAX_ID } from './index-calls.js';
import { inLockedRound, type Round } from './round.js';

export function mayBeStale({ libraries, rowFormat, state }: IndexRecord): boolean {
  return state !== 'dropping' && (libraries !== null || rowFormat < ROW_FORMAT);
}

/** Replaces each index whose rows would come out otherwise by an empty one, for the builder to fill. */
export async function renewIndexes(context: EngineContext, map: MapState): Promise<void> {
  try {
    await inLockedRound(context, map.alone, (round) => replaceStale(round, map));
  } catch (thrown) {
    if (thrown !== STALE) throw thrown;
    await renewIndexes(context, map);
  }
}

async function replaceStale(round: Round, map: MapState): Promise<void> {
  await round.open([], 0);
  // Entries that the round has expired are still in a snapshot, so their commit goes first.
  if (round.batch.needsCommit) await round.commit();
  const { all, triggers } = round.catalogOf(map);
  const records = all.map(({ record }) => record);
  for (const [at, index] of all.entries()) {
    const { name, record, newLibraries } = index;
    const isOld = record.rowFormat < ROW_FORMAT && index.isUsable;
    const id = lowestFreeId(records);
    if ((newLibraries === undefined && !isOld) || record.state === 'dropping') continue;
    if (newLibraries === undefined && !(await mayLackBytes(round, map, index))) {
      records[at] = { ...record, rowFormat: ROW_FORMAT, isRestored: true };
    } else if (id <= MAX_ID) {
      const cause = newLibraries ? 'a library changed' : 'bytes are indexed now';
      round.context.monitor.log.info(
        { map: map.name, index: name },
        `${cause}, so an index is rebuilt`,
      );
      const libraries = newLibraries ?? record.libraries;
      records[at] = { ...record, state: 'dropping' };
      records.push({ ...record, ...UNBUILT, id, libraries, isRestored: true });
    }
  }
  if (records.some((record, at) => record !== all[at]?.record))
    round.batch.setCatalog(map, encodeCatalog(records, triggers));
}

/** Format 1 has a hidden row of the kind `Other` for bytes, alone or in an array. */
async function mayLackBytes(round: Round, map: MapState, index: Index): Promise<boolean> {
  const snapshot = await round.snapshotOf(map);
  try {
    const span = index.spanOf({ gte: Kind.Array, lt: PAST });
    for await (const rows of readRows(snapshot, span, Number.POSITIVE_INFINITY)) {
      const indexKeys = rows.map(indexKeyOfRow);
      if (indexKeys.some((indexKey) => isHidden(indexKey) && indexKey.includes(Kind.Other)))
        return true;
    }
    return false;
  } finally {
    snapshot.close();
  }
}
