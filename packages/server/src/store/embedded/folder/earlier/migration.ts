// From format 1 or 2 to today's. The old files are only read until the new ones are whole and durable.
// One deletion, of LevelDB's CURRENT, then decides. So a kill at any step leaves a whole folder: of the
// earlier format while CURRENT is there, which an earlier release can still open, and else of today's.
import { SojournError } from '@sojourn/serializer';
import { reasonOf } from '../../../../base/errors.js';
import { FORMAT, loadCheckpoints } from '../../checkpoint-record.js';
import type { ReportDamage } from '../../database.js';
import type { Medium } from '../../medium.js';
import { refuseDamage, saveFirstCheckpoint } from '../../open.js';
import { fileBytesFor, PageFiles } from '../../page-files.js';
import { DamagedPage } from '../../pages.js';
import { TUNING } from '../../tuning.js';
import { holdsRecords } from '../../wal-replay.js';
import type { Contents } from '../contents.js';
import { holdsEarlierData, isEarlierFile, isOwnFile } from '../location.js';
import { earlierContents } from './contents.js';
import { copyContents } from './copy.js';
import { hasOwnLog, isLevelDamage, missingFile, openLevel } from './level.js';
import { LOG_FILE, MANIFEST_FILE, TABLE_FILE, unsoundFiles } from './level-checksums.js';
import { readEarlierFolder } from './stand-in.js';

const MiB = 1024 * 1024;

/** The caller must hold the folder's lock. */
export async function migrate(
  folder: string,
  medium: Medium,
  warn: (message: string) => void,
): Promise<void> {
  const { files } = medium;
  const refuse = refuseDamage(medium);
  const names = await files.list();
  const isMigrated = !names.includes('CURRENT') && (await loadCheckpoints(medium)).length > 0;
  try {
    if (!isMigrated && holdsEarlierData(names)) await convert(folder, medium, warn);
  } catch (error) {
    if (error instanceof DamagedPage || (!(error instanceof SojournError) && isLevelDamage(error)))
      refuse(`LevelDB cannot read its files (${reasonOf(error) || 'a page fails its checksum'})`);
    throw error;
  }
  await files.syncNames();
  await removeAll(medium, isEarlierFile);
}

async function convert(
  folder: string,
  medium: Medium,
  warn: (message: string) => void,
): Promise<void> {
  const refuse = refuseDamage(medium);
  await checkBeforeOpening(folder, await medium.files.list(), refuse);
  // It stays open to the end, since its lock keeps the earlier releases out.
  const level = await openLevel(folder);
  try {
    const contents = await earlierContents(folder, level, refuse);
    await discardAttempt(medium, contents);
    if (contents !== undefined) {
      const bytes = await checkRoom(medium, contents);
      warn(`is being migrated to format ${FORMAT}`);
      await copy(medium, contents, bytes);
    }
    await medium.files.remove('CURRENT');
  } finally {
    await level.close();
  }
}

/** Opening makes LevelDB delete what it cannot account for, which `sojourn check` might have saved. */
async function checkBeforeOpening(
  folder: string,
  files: readonly string[],
  refuse: ReportDamage,
): Promise<void> {
  const missing = missingFile(files);
  if (missing !== undefined) refuse(missing);
  // Format 2 checks each page as it is read. Format 1 has only LevelDB's checksums.
  const kinds = [LOG_FILE, MANIFEST_FILE, ...(hasOwnLog(files) ? [] : [TABLE_FILE])];
  const unsound = await unsoundFiles(folder, kinds);
  const damaged = unsound.find(({ verdict }) => verdict === 'damaged');
  if (damaged !== undefined) refuse(`the file ${damaged.name} fails its checksum`);
  if (!unsound.some((file) => MANIFEST_FILE.test(file.name))) return;
  // A crash may have torn it, or it may have been cut. Only a trial on a copy can tell.
  const trial = readEarlierFolder(folder, false, refuse, async function* (contents) {
    for await (const map of contents.maps()) yield* map.rows('entries');
  });
  for await (const _ of trial);
}

/** Deletes what a migration that was cut short has written. An earlier release may have run since. */
async function discardAttempt(medium: Medium, contents: Contents | undefined): Promise<void> {
  const { name, logFiles } = medium;
  const isOfAnother = (await loadCheckpoints(medium)).some(
    ({ storeId, number }) => number > 0 || storeId !== contents?.storeId,
  );
  if (isOfAnother || (logFiles && (await holdsRecords(logFiles, 0)))) {
    throw new SojournError(
      'VERSION_MISMATCH',
      `${name} holds a store of format ${FORMAT} and one of an earlier format. Move the files of ` +
        'the one that you do not want to another folder. docs/storage.md lists the files of each.',
    );
  }
  await removeAll(medium, isOwnFile);
  // An old record must not outlast a power cut, and pass for that of the new files.
  await medium.files.syncNames();
}

/** Resolves to about what the copy will take. */
async function checkRoom({ name, files }: Medium, contents: Contents): Promise<number> {
  // The margin is for the second copies of the branches, and for the first write-ahead log.
  const needed = 1.05 * (await contents.bytes()) + MiB;
  const free = await files.freeBytes();
  if (needed <= free) return needed;
  throw new SojournError(
    'STORE_UNAVAILABLE',
    `${name} must be migrated to format ${FORMAT}, which needs ${Math.ceil(needed / MiB)} MiB of ` +
      `free space, and its disk has ${Math.floor(free / MiB)} MiB. Its data is unchanged. Free some ` +
      'space, or move the folder to a larger disk.',
  );
}

async function copy(medium: Medium, contents: Contents, bytes: number): Promise<void> {
  const { storeId, secret } = contents;
  const fileBytes = fileBytesFor(TUNING.pageFileBytes, bytes, await medium.files.freeBytes());
  const pageFiles = new PageFiles(medium.files);
  try {
    const trees = await copyContents(contents, pageFiles, fileBytes, refuseDamage(medium));
    await saveFirstCheckpoint(medium, TUNING, { storeId, ...(secret && { secret }), ...trees });
  } catch (error) {
    await removeAll(medium, isOwnFile).catch(() => {});
    throw error;
  } finally {
    await pageFiles.close();
  }
}

async function removeAll({ files }: Medium, isUnwanted: (name: string) => boolean): Promise<void> {
  for (const name of (await files.list()).filter(isUnwanted)) await files.remove(name);
}
