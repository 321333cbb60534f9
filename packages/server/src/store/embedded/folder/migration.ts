// From format 1 to format 2, within the folder's LevelDB. The old keys are only read until the first
// checkpoint is stored, in one batch with the new format's number, and are deleted after that. So a
// kill at any step leaves a whole folder of one format or the other.
import { numberKey, type SortKey, toSortKey } from '../../../model/sort-key.js';
import { checkFormat } from '../../failures.js';
import { FORMAT, loadFormat } from '../checkpoint-record.js';
import { discardPagesFrom } from '../checkpointer.js';
import { CATALOG_SHAPE, type ReportDamage } from '../database.js';
import type { Medium } from '../medium.js';
import { type FirstTrees, type Predecessor, refuseDamage } from '../open.js';
import type { PageRef } from '../page.js';
import { PageWriter } from '../page-writer.js';
import { DamagedPage, Pages } from '../pages.js';
import { encodeReceiptsRow, RECEIPTS_SHAPE } from '../receipt-table.js';
import {
  encodeMapRecord,
  expiryKey,
  logRows,
  type MapRecord,
  NO_VALUE,
  shapeOf,
  type TableName,
} from '../stored-map.js';
import { builderFor } from '../tree-writer.js';
import { TUNING } from '../tuning.js';
import {
  FORMAT_1_PREFIXES,
  type Format1Map,
  format1Maps,
  format1Receipts,
  format1Section,
  holdsFormat1,
  parseExpiryKey,
  parseLogKey,
  pastPrefix,
  sizeMismatch,
} from './format-1.js';
import { isLevelDamage, type Level, type LevelBlobs } from './level-blobs.js';

export function format1Of(
  medium: Medium,
  blobs: LevelBlobs,
  warn: (message: string) => void,
): Predecessor {
  const { level } = blobs;
  const refuse = refuseDamage(medium);
  const explain = (error: unknown): never => {
    if (error instanceof DamagedPage || isLevelDamage(error))
      refuse('a table of LevelDB is unreadable');
    throw error;
  };
  const migrate = async (): Promise<FirstTrees | undefined> => {
    const found = await loadFormat(blobs);
    if (found === undefined && (await level.keys({ limit: 1 }).all()).length === 0)
      return undefined;
    if (found === undefined && (await holdsFormat1(level))) {
      refuse("the record of its format is missing from LevelDB's files");
    }
    checkFormat(found?.format ?? 0, FORMAT, medium.name);
    warn(`${medium.name} is being migrated from format 1 to ${FORMAT}.`);
    return copyIntoTrees(blobs, refuse);
  };
  const remove = async (): Promise<void> => {
    for (const prefix of FORMAT_1_PREFIXES) await blobs.deleteRange(prefix, pastPrefix(prefix));
  };
  return { migrate: () => migrate().catch(explain), remove: () => remove().catch(explain) };
}

async function copyIntoTrees(blobs: LevelBlobs, refuse: ReportDamage): Promise<FirstTrees> {
  await discardPagesFrom(blobs, 1);
  const writer = new PageWriter(new Pages(blobs, 0, () => {}), blobs, 1);
  const catalog = builderFor(writer, CATALOG_SHAPE);
  for await (const map of format1Maps(blobs.level)) {
    const record = await copyMap(blobs.level, map, writer, refuse);
    catalog.addRow(toSortKey(map.name), encodeMapRecord(record));
  }
  const receipts = builderFor(writer, RECEIPTS_SHAPE);
  let row = 0;
  for await (const each of format1Receipts(blobs.level)) {
    receipts.addRow(numberKey(++row), encodeReceiptsRow(each));
    if (writer.mustPause) await writer.pauseIfDue();
  }
  const roots = { catalog: catalog.finish(), receipts: receipts.finish() };
  await writer.flush();
  return { ...roots, nextPageId: writer.nextPageId, liveBytes: writer.addedBytes };
}

async function copyMap(
  level: Level,
  map: Format1Map,
  writer: PageWriter,
  refuse: ReportDamage,
): Promise<MapRecord> {
  const copy = async (
    kind: 'e' | 'x' | 'l',
    table: TableName,
    convert: (key: string, value: Buffer) => Iterable<[SortKey, Uint8Array]>,
  ): Promise<PageRef | undefined> => {
    const builder = builderFor(writer, shapeOf(table, TUNING));
    for await (const rows of format1Section(level, kind, map)) {
      for (const row of rows)
        for (const [key, value] of convert(...row)) builder.addRow(key, value);
      if (writer.mustPause) await writer.pauseIfDue();
    }
    return builder.finish();
  };
  const revisions = { first: map.head.revision + 1, count: 0 };
  const roots = {
    entries: await copy('e', 'entries', (key, value) => [[toSortKey(key), value]]),
    expiries: await copy('x', 'expiries', (stored) => {
      const { expiresAt, key } = parseExpiryKey(stored);
      return [[expiryKey(expiresAt, toSortKey(key)), NO_VALUE]];
    }),
    log: await copy('l', 'log', (stored, record) => {
      const { revision, offset } = parseLogKey(stored);
      if (revisions.count++ === 0) revisions.first = revision;
      return logRows(revision, offset, record);
    }),
    indexRows: undefined,
  };
  const mismatch = sizeMismatch(map, roots.entries?.rows ?? 0);
  if (mismatch !== undefined) refuse(mismatch);
  if (revisions.first + revisions.count !== map.head.revision + 1) {
    refuse(`the change log of the map ${JSON.stringify(map.name)} has a gap`);
  }
  return { head: map.head, logStart: revisions.first, logEnd: map.logEnd, roots };
}
