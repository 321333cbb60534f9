// Copies the contents of an earlier format into the page files of today's.
import { numberIn, type SortKey, toSortKey } from '../../../../model/sort-key.js';
import { timeOfCommit } from '../../../commit-record.js';
import type { Checkpoint } from '../../checkpoint-record.js';
import type { ReportDamage } from '../../database.js';
import { CATALOG_SHAPE } from '../../map-catalog.js';
import { encodeMapRecord, type LogMark, NEW_MAP, TABLE_NAMES } from '../../map-record.js';
import type { TableRows } from '../../merge.js';
import type { PageRef } from '../../page.js';
import type { PageFiles } from '../../page-files.js';
import { PageWriter } from '../../page-writer.js';
import { Pages } from '../../pages.js';
import { RECEIPTS_SHAPE } from '../../receipt-table.js';
import { shapeOf } from '../../stored-map.js';
import { oneTree } from '../../tree-reader.js';
import { builderFor, rewriteTree, type TreeShape } from '../../tree-writer.js';
import { TUNING } from '../../tuning.js';
import type { Contents, MapContents } from '../contents.js';

const MAPS_AT_ONCE = 4096;

export async function copyContents(
  contents: Contents,
  pageFiles: PageFiles,
  fileBytes: number,
  refuse: ReportDamage,
): Promise<Pick<Checkpoint, 'catalog' | 'receipts' | 'files'>> {
  const limits = { fileBytes, stepBytes: Number.POSITIVE_INFINITY };
  const writer = new PageWriter(new Pages(pageFiles, 0, () => {}), pageFiles, 0, limits);
  let catalog: PageRef | undefined;
  const rows = new Map<SortKey, Uint8Array>();
  const addRows = async (): Promise<void> => {
    const valueAt = (key: SortKey): Uint8Array | null => rows.get(key) ?? null;
    const changes = { keys: [...rows.keys()].sort(), valueAt };
    catalog = (await rewriteTree(writer, CATALOG_SHAPE, catalog, changes)).root;
    rows.clear();
  };
  for await (const map of contents.maps()) {
    rows.set(toSortKey(map.name), await copyMap(map, writer, refuse));
    if (rows.size === MAPS_AT_ONCE) await addRows();
  }
  await addRows();
  const receipts = await copyTable(contents.receiptRows(), writer, RECEIPTS_SHAPE);
  const files = (await writer.finish()).filter(({ liveBytes }) => liveBytes > 0);
  return { catalog, receipts, files };
}

/** Resolves to the map's row in the catalog. */
async function copyMap(
  map: MapContents,
  writer: PageWriter,
  refuse: ReportDamage,
): Promise<Uint8Array> {
  const { name, head, logEnd } = map;
  let oldest: LogMark | undefined;
  const revisions = { first: head.revision + 1, last: 0, count: 0 };
  const noteRecord = (key: SortKey, record: Uint8Array): void => {
    const revision = numberIn(key, 0);
    if (oldest === undefined) revisions.first = revision;
    oldest ??= { time: timeOfCommit(record), offset: numberIn(key, 1) };
    revisions.count += Number(revision !== revisions.last);
    revisions.last = revision;
  };
  const trees = { ...NEW_MAP.trees };
  for (const table of TABLE_NAMES) {
    const onRow = table === 'log' ? noteRecord : undefined;
    trees[table] = oneTree(await copyTable(map.rows(table), writer, shapeOf(table, TUNING), onRow));
  }
  if (revisions.first + revisions.count !== head.revision + 1)
    refuse(`the change log of the map ${JSON.stringify(name)} has a gap`);
  // The cursors of an empty map get the whole of `logMs` once more.
  const summary = { head, usedAt: Date.now(), logStart: revisions.first, oldest, logEnd };
  return encodeMapRecord(summary, trees);
}

async function copyTable(
  pages: AsyncIterable<TableRows>,
  writer: PageWriter,
  shape: TreeShape,
  onRow?: (key: SortKey, value: Uint8Array) => void,
): Promise<PageRef | undefined> {
  const builder = builderFor(writer, shape);
  for await (const { keys, values } of pages) {
    for (const [row, key] of keys.entries()) {
      builder.addRow(key, values[row] as Uint8Array);
      onRow?.(key, values[row] as Uint8Array);
    }
    if (writer.mustPause) await writer.pauseIfDue();
  }
  return builder.finish();
}
