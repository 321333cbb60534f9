import { access, chmod, constants, mkdir, readdir, realpath, stat } from 'node:fs/promises';
import { SojournError } from '@sojourn/serializer';
import { reasonOf } from '../../../base/errors.js';
import type { StoreOptions } from '../../options.js';
import type { ReportDamage } from '../database.js';
import type { Medium } from '../medium.js';
import { type Predecessor, refuseDamage } from '../open.js';
import { checkFolder } from './check.js';
import { isLevelDamage, LevelBlobs } from './level-blobs.js';
import { LOG_FILE, MANIFEST_FILE, TABLE_FILE, unsoundFiles } from './level-checksums.js';
import {
  describeFolder,
  explainOpening,
  hasOwnLog,
  holdsDatabase,
  missingFile,
} from './location.js';
import { logFilesIn } from './log-files.js';
import { format1Of } from './migration.js';

// A POSIX lock ends when its process closes any handle to the file, as LevelDB does on finding
// that it holds the lock already. So a second opening in this process must not get that far.
const foldersInUse = new Set<string>();

export async function openFolder(
  location: string,
  options: StoreOptions,
): Promise<{ medium: Medium; predecessor: Predecessor }> {
  const description = describeFolder(location);
  const { name } = description;
  const refuse = refuseDamage(description);
  let release = (): void => {};
  try {
    await mkdir(location, { recursive: true, mode: 0o700 });
    await access(location, constants.R_OK | constants.W_OK | constants.X_OK);
    const folder = await realpath(location);
    if (foldersInUse.has(folder)) throw explainOpening(name, { code: 'LEVEL_LOCKED' });
    foldersInUse.add(folder);
    release = () => void foldersInUse.delete(folder);
    await checkBeforeOpening(folder, name, refuse);
    await makePrivate(folder, name);
    const blobs = await LevelBlobs.open(folder, release).catch((error: unknown) => {
      if (isLevelDamage(error)) refuse(`LevelDB does not open (${reasonOf(error)})`);
      throw error;
    });
    const medium = { ...description, blobs, logFiles: logFilesIn(folder, 'r+') };
    return { medium, predecessor: format1Of(medium, blobs, (message) => options.warn(message)) };
  } catch (error) {
    release();
    throw explainOpening(name, error);
  }
}

/** LevelDB makes its files as the umask allows, so it is the folder that keeps other users out. */
async function makePrivate(folder: string, name: string): Promise<void> {
  const { mode } = await stat(folder);
  if ((mode & 0o077) === 0) return;
  try {
    await chmod(folder, mode & ~0o077);
  } catch {
    // A mounted volume may belong to another user. Then the umask has to keep the files private.
    if ((mode & 0o001) === 0 || (process.umask() & 0o004) !== 0) return;
    throw new SojournError(
      'STORE_UNAVAILABLE',
      `${name} is open to all users, and this user cannot change that. Name a new folder inside it.`,
    );
  }
}

/** Opening makes LevelDB delete what it cannot account for, which `sojourn check` might have saved. */
async function checkBeforeOpening(
  folder: string,
  name: string,
  refuse: ReportDamage,
): Promise<void> {
  const files = await readdir(folder);
  if (!holdsDatabase(name, files)) return;
  const missing = missingFile(files);
  if (missing !== undefined) refuse(missing);
  // Format 2 checks each page as it is read. Format 1 has only LevelDB's checksums.
  const kinds = [LOG_FILE, MANIFEST_FILE, ...(hasOwnLog(files) ? [] : [TABLE_FILE])];
  const unsound = await unsoundFiles(folder, kinds);
  const damaged = unsound.find(({ verdict }) => verdict === 'damaged');
  if (damaged !== undefined) refuse(`the file ${damaged.name} fails its checksum`);
  if (!unsound.some((file) => MANIFEST_FILE.test(file.name))) return;
  // A crash may have torn it, or it may have been cut. Only a trial on a copy can tell.
  const [problem] = await checkFolder(folder);
  if (problem !== undefined) refuse(problem);
}
