import { access, chmod, constants, mkdir, readdir, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import type { StoreOptions } from '../../options.js';
import type { Medium } from '../medium.js';
import { filesIn } from './disk.js';
import { checkContents, describeFolder, explainOpening, isEarlierFile } from './location.js';
import { lockFolder, type Unlock } from './lock.js';
import { logFilesIn } from './log-files.js';

/** Locks the folder, and brings one of an earlier format up to date. */
export async function openFolder(location: string, options: StoreOptions): Promise<Medium> {
  const folder = resolve(location);
  const description = describeFolder(folder);
  const { name } = description;
  let unlock: Unlock | undefined;
  try {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    await access(folder, constants.R_OK | constants.W_OK | constants.X_OK);
    checkContents(name, await readdir(folder));
    await makePrivate(folder, name);
    unlock = await lockFolder(folder);
    const [files, logFiles] = [filesIn(folder), logFilesIn(folder, 'r+')];
    const medium = { ...description, files, logFiles, close: unlock };
    if ((await files.list()).some(isEarlierFile)) {
      const { migrate } = await import('./earlier/migration.js');
      await migrate(folder, medium, (message) => options.warn(`${name} ${message}.`));
    }
    return medium;
  } catch (error) {
    await unlock?.();
    throw explainOpening(name, error);
  }
}

/** The files of LevelDB are as open as the umask allows, so it is the folder that keeps other users out. */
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
