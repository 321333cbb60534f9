// Verifies a folder without changing it. LevelDB writes to whatever it opens, so it gets a stand-in
// folder, with links to the tables and copies of the rest.

import { access, constants, copyFile, mkdtemp, readdir, rm, symlink } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import { ClassicLevel } from 'classic-level';
import { reasonOf } from '../../../base/errors.js';
import { toSortKey } from '../../../model/sort-key.js';
import { emptyRows } from '../../entry-record.js';
import { checkFormat } from '../../failures.js';
import type { Rows } from '../../store.js';
import { type Checkpoint, FORMAT, loadFormat } from '../checkpoint-record.js';
import { Database, describeSpan, type ReportDamage } from '../database.js';
import { toEntryRows } from '../map-view.js';
import type { LogFiles, Medium } from '../medium.js';
import { findCheckpoint } from '../open.js';
import { Pages } from '../pages.js';
import type { Subtree } from '../tree-reader.js';
import { TUNING } from '../tuning.js';
import { format1Maps, format1Section, holdsFormat1, sizeMismatch } from './format-1.js';
import { isLevelDamage, type Level, LevelBlobs } from './level-blobs.js';
import { LOG_FILE, MANIFEST_FILE, TABLE_FILE, unsoundFiles } from './level-checksums.js';
import { describeFolder, explainOpening, holdsDatabase, missingFile } from './location.js';
import { logFilesIn } from './log-files.js';

const CACHE_BYTES = 8 * 1024 * 1024;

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

/**
 * Every entry that passes its checksums. With `rebuild`, LevelDB first makes a new manifest from the
 * tables that it finds, which is safe because no page is taken on its word.
 */
export async function* readFolder(
  location: string,
  rebuild: boolean,
  onProblem: ReportDamage,
): AsyncGenerator<ReadableRows> {
  let isSoundSoFar = !rebuild;
  const report = (what: string): void => {
    isSoundSoFar = false;
    onProblem(what);
  };
  const description = describeFolder(location);
  const standIn = await mkdtemp(join(tmpdir(), 'sojourn-check-'));
  let blobs: LevelBlobs | undefined;
  try {
    const files = await readdir(location);
    if (!holdsDatabase(description.name, files)) {
      throw new SojournError('INVALID_ARGUMENT', `${description.name} holds no data of Sojourn's.`);
    }
    for (const file of files) await mirror(resolve(location), standIn, file);
    if (rebuild) await ClassicLevel.repair(standIn);
    else {
      for (const { name, verdict } of await unsoundFiles(standIn, [
        LOG_FILE,
        MANIFEST_FILE,
        TABLE_FILE,
      ])) {
        if (verdict === 'damaged') report(`the file ${name} fails its checksum`);
      }
      const missing = missingFile(files);
      if (missing !== undefined) return report(missing);
    }
    blobs = await LevelBlobs.open(standIn);
    const logFiles = logFilesIn(location, 'r');
    const medium = { ...description, blobs, logFiles };
    const checkpoint = await findCheckpoint(medium, report);
    const found = await loadFormat(blobs);
    if (checkpoint !== undefined) yield* readFormat2(medium, logFiles, checkpoint, report);
    else if (found?.format === 1 || (await holdsFormat1(blobs.level))) {
      if (found?.format !== 1) report("the record of its format is missing from LevelDB's files");
      yield* readFormat1(blobs.level, report);
    } else if (isSoundSoFar) checkFormat(found?.format ?? 0, FORMAT, description.name);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT' && blobs === undefined) {
      throw new SojournError('INVALID_ARGUMENT', `${description.name} does not exist.`);
    }
    if (!isLevelDamage(error)) throw explainOpening(description.name, error);
    report(`LevelDB cannot read its files (${reasonOf(error).replaceAll(standIn, '.')})`);
  } finally {
    await blobs?.close();
    await rm(standIn, { recursive: true, force: true });
  }
}

async function mirror(folder: string, standIn: string, file: string): Promise<void> {
  const [source, target] = [join(folder, file), join(standIn, file)];
  const copy = (): Promise<void> => copyFile(source, target);
  // The link makes LevelDB take the real lock, which keeps a server out, or finds one there.
  if (file === 'LOCK')
    await access(source, constants.W_OK)
      .then(() => symlink(source, target))
      .catch(() => {});
  else if (TABLE_FILE.test(file)) await symlink(source, target).catch(copy);
  else if (file === 'CURRENT' || LOG_FILE.test(file) || MANIFEST_FILE.test(file)) await copy();
}

async function* readFormat2(
  { blobs }: Medium,
  logFiles: LogFiles,
  checkpoint: Checkpoint,
  report: ReportDamage,
): AsyncGenerator<ReadableRows> {
  let usedSecondCopy = false;
  const pages = new Pages(blobs, CACHE_BYTES, () => {
    usedSecondCopy = true;
  });
  const database = new Database(checkpoint, pages, TUNING);
  await database.load(checkpoint, report);
  await database.replay(logFiles, checkpoint, (what) =>
    report(`${what}, so entries that were written there may be missing or have older values`),
  );
  for (const [map, { head }] of database.maps) {
    if (head.catalog !== undefined) yield { map, rows: emptyRows(), catalog: head.catalog };
  }
  for (const [map, { tables }] of database.maps) {
    const ofMap = `of the map ${JSON.stringify(map)}`;
    const lost = (subtree: Subtree): void =>
      report(
        `${subtree.ref.rows} entries ${ofMap} are unreadable: the keys ${describeSpan(subtree)}`,
      );
    for await (const rows of tables.entries.view(pages).scan({}, { onDamage: lost })) {
      yield { map, rows: toEntryRows(rows) };
    }
    for (const [table, name] of [
      [tables.expiries, 'index of expiry times'],
      [tables.log, 'change log'],
      [tables.indexRows, 'indexes'],
    ] as const) {
      const unreadable = (): void =>
        report(`part of the ${name} ${ofMap} is unreadable, which costs no entry`);
      for await (const _ of table.view(pages).scan({}, { onDamage: unreadable }));
    }
  }
  if (usedSecondCopy)
    report('some pages can be read only from their second copy, which costs no entry');
}

async function* readFormat1(level: Level, report: ReportDamage): AsyncGenerator<ReadableRows> {
  for await (const map of format1Maps(level)) {
    let count = 0;
    for await (const records of format1Section(level, 'e', map)) {
      count += records.length;
      const keys = records.map(([key]) => toSortKey(key));
      yield {
        map: map.name,
        rows: toEntryRows({ keys, values: records.map(([, value]) => value) }),
      };
    }
    const mismatch = sizeMismatch(map, count);
    if (mismatch !== undefined) report(mismatch);
  }
}
