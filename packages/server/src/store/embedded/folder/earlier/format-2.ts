// Reads a folder of format 2. It has the pages and the write-ahead log of today, but its pages are values
// in LevelDB, and its records have other fields. docs/storage.md has the differences.

import { ByteReader } from '../../../bytes.js';
import { readHead } from '../../../commit-record.js';
import { verifiedFields } from '../../checkpoint-record.js';
import { Database, type ReportDamage, type Roots } from '../../database.js';
import { byTable, type MapRecord, withCatalog } from '../../map-record.js';
import type { LogFiles } from '../../medium.js';
import { readPageRef } from '../../page.js';
import { type PageSource, Pages } from '../../pages.js';
import { oneTree } from '../../tree-reader.js';
import { TUNING } from '../../tuning.js';
import type { WalPosition } from '../../wal-record.js';
import { type Contents, mapsOf, receiptRowsOf, withReplayLoss } from '../contents.js';
import { logFilesIn } from '../log-files.js';
import { getMany, type Level } from './level.js';

const CACHE_BYTES = 8 * 1024 * 1024;

export function logFilesOfFormat2(folder: string): LogFiles {
  return logFilesIn(folder, 'r', { prefix: 'wal' });
}

function decodeCheckpoint(
  record: Buffer | undefined,
): (Roots & { replayFrom: WalPosition; liveBytes: number }) | undefined {
  const reader = verifiedFields(record);
  if (reader === undefined) return undefined;
  const [storeId, number] = [reader.text(), reader.uint()];
  const replayFrom = { file: reader.uint(), offset: reader.uint() };
  const [_nextPageId, liveBytes] = [reader.uint(), reader.uint()];
  const [catalog, receipts] = [readPageRef(reader), readPageRef(reader)];
  return { storeId, number, replayFrom, liveBytes, catalog, receipts };
}

function decodeMapRecord(row: Uint8Array): MapRecord {
  const reader = new ByteReader(row);
  const [head, logStart, logEnd] = [readHead(reader), reader.uint(), reader.uint()];
  const trees = byTable(() => oneTree(readPageRef(reader)));
  const times = { usedAt: 0, oldest: undefined };
  return { head: withCatalog(head, reader.rest()), logStart, logEnd, trees, ...times };
}

function pagesIn(level: Level): PageSource {
  return {
    readSync: () => undefined,
    read: (refs, copy) =>
      getMany(
        level,
        refs.map(({ id }) => 'pq'[copy] + id.toString(16).padStart(12, '0')),
      ),
  };
}

/** Undefined if LevelDB has no checkpoint. `onMended` hears of each page that was read from its second copy. */
export async function format2Contents(
  folder: string,
  level: Level,
  report: ReportDamage,
  onMended: () => void,
): Promise<Contents | undefined> {
  const [secret, ...records] = await getMany(level, ['!secret', '!checkpoint', '~checkpoint']);
  const copies = records.flatMap((record) => decodeCheckpoint(record) ?? []);
  const [checkpoint] = copies.sort((a, b) => b.number - a.number);
  if (checkpoint === undefined) return undefined;
  const pages = new Pages(pagesIn(level), CACHE_BYTES, onMended);
  const database = new Database(checkpoint, pages, TUNING, decodeMapRecord);
  await database.load(report);
  await database.replay(logFilesOfFormat2(folder), checkpoint.replayFrom, withReplayLoss(report));
  return {
    storeId: checkpoint.storeId,
    secret: secret?.toString(),
    // A commit is in a table and in the change log.
    bytes: async () => checkpoint.liveBytes + 2 * database.loggedBytes,
    maps: () => mapsOf(database, report),
    receiptRows: () => receiptRowsOf(database),
  };
}
