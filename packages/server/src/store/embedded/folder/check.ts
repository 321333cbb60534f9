// Verifies a folder without changing it.
import { readdir } from 'node:fs/promises';
import { resolve } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import { emptyRows } from '../../entry-record.js';
import type { Rows } from '../../store.js';
import { CHECKPOINT_FILES } from '../checkpoint-record.js';
import { Database, type ReportDamage } from '../database.js';
import { toEntryRows } from '../map-view.js';
import type { File, Files } from '../medium.js';
import { findCheckpoints } from '../open.js';
import { namesOf, type PageFile, PageFiles } from '../page-files.js';
import { Pages } from '../pages.js';
import { TUNING } from '../tuning.js';
import { type MapContents, mapsOf, withReplayLoss } from './contents.js';
import { filesIn, unlessMissing } from './disk.js';
import { readEarlierFolder } from './earlier/stand-in.js';
import { checkContents, describeFolder, explainOpening, isOwnFile } from './location.js';
import { lockForReading } from './lock.js';
import { logFilesIn } from './log-files.js';

const CACHE_BYTES = 8 * 1024 * 1024;
const COMPARED_BYTES = 1024 * 1024;

export interface ReadableRows {
  readonly map: string;
  readonly rows: Rows;
  /** The definitions of the map's indexes, which come once, before any map's rows. */
  readonly catalog?: Uint8Array;
}

/** What is wrong with the folder. Nothing, if a server could read all of it with no warning. */
export async function checkFolder(
  location: string,
  onRows: (readable: ReadableRows) => void = () => {},
): Promise<string[]> {
  const problems: string[] = [];
  for await (const rows of readFolder(location, false, (what) => problems.push(what))) onRows(rows);
  return problems;
}

/** Every entry that passes its checksums. `rebuild` is for an earlier format: see `readEarlierFolder`. */
export async function* readFolder(
  location: string,
  rebuild: boolean,
  report: ReportDamage,
): AsyncGenerator<ReadableRows> {
  const folder = resolve(location);
  const { name } = describeFolder(folder);
  try {
    const files = await unlessMissing(readdir(folder));
    if (files === undefined) throw new SojournError('INVALID_ARGUMENT', `${name} does not exist.`);
    if (!checkContents(name, files))
      throw new SojournError('INVALID_ARGUMENT', `${name} holds no data of Sojourn's.`);
    // A migration ends by deleting CURRENT.
    if (files.includes('CURRENT') || !files.some(isOwnFile))
      yield* readEarlierFolder(folder, rebuild, report, (contents) =>
        readMaps(() => contents.maps()),
      );
    else yield* readCurrentFormat(folder, name, report);
  } catch (error) {
    throw explainOpening(name, error);
  }
}

async function* readCurrentFormat(
  folder: string,
  name: string,
  report: ReportDamage,
): AsyncGenerator<ReadableRows> {
  const [files, logFiles] = [filesIn(folder), logFilesIn(folder, 'r')];
  const pageFiles = new PageFiles(files);
  const unlock = await lockForReading(folder);
  try {
    const [checkpoint, other] = await findCheckpoints({ name, files, logFiles }, report);
    if (checkpoint === undefined) return;
    if (other === undefined)
      report(`one of ${CHECKPOINT_FILES.join(' and ')} is unreadable, which costs no entry`);
    await pageFiles.open(checkpoint.files, (what, hasCopy) => hasCopy || report(what));
    for (const file of checkpoint.files.filter(({ kind }) => kind === 'branches')) {
      if (await hasEqualCopies(files, file)) continue;
      report(`${namesOf(file).join(' and ')} differ, which costs no entry while one is sound`);
    }
    const database = new Database(checkpoint, new Pages(pageFiles, CACHE_BYTES, () => {}), TUNING);
    await database.load(report);
    await database.replay(logFiles, checkpoint.replayFrom, withReplayLoss(report));
    yield* readMaps(() => mapsOf(database, report));
  } finally {
    await pageFiles.close().finally(unlock);
  }
}

async function hasEqualCopies(files: Files, file: PageFile): Promise<boolean> {
  const copies: (File | undefined)[] = [];
  try {
    for (const name of namesOf(file)) copies.push(await files.open(name));
    for (let at = 0; at < file.bytes; at += COMPARED_BYTES) {
      const length = Math.min(COMPARED_BYTES, file.bytes - at);
      const [first, second] = await Promise.all(copies.map((copy) => copy?.read(at, length)));
      if (first === undefined || !second?.equals(first)) return false;
    }
    return true;
  } finally {
    await Promise.all(copies.map((copy) => copy?.close()));
  }
}

async function* readMaps(maps: () => AsyncIterable<MapContents>): AsyncGenerator<ReadableRows> {
  for await (const { name, head } of maps())
    if (head.catalog !== undefined) yield { map: name, rows: emptyRows(), catalog: head.catalog };
  for await (const map of maps()) {
    for await (const rows of map.rows('entries')) yield { map: map.name, rows: toEntryRows(rows) };
    for (const table of ['expiries', 'log', 'indexRows'] as const)
      for await (const _ of map.rows(table));
  }
}
