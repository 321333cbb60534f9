// Node has no call that locks a file. An empty LevelDB has one, which the system releases when its
// process dies, and which holds between containers that share the folder.
import {
  access,
  constants,
  mkdir,
  mkdtemp,
  readdir,
  rm,
  stat,
  symlink,
  writeFile,
} from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ClassicLevel } from 'classic-level';

const LOCK_FOLDER = 'server-lock';
/** LevelDB writes a few small files as it opens. They get this file's room, so that a full disk is no obstacle. */
const PADDING_BYTES = 64 * 1024;

export type Unlock = () => Promise<void>;

// A POSIX lock ends when its process closes any handle to the file, as LevelDB does on finding
// that it holds the lock already. So a second opening in this process must not get that far.
const foldersInUse = new Set<string>();

/** Throws an error whose code, or whose cause's, is `LEVEL_LOCKED` if another has the folder. */
export async function lockFolder(folder: string): Promise<Unlock> {
  const { dev, ino } = await stat(folder, { bigint: true });
  const [place, identity] = [join(folder, LOCK_FOLDER), `${dev} ${ino}`];
  if (foldersInUse.has(identity))
    throw Object.assign(new Error('locked'), { code: 'LEVEL_LOCKED' });
  foldersInUse.add(identity);
  try {
    await mkdir(place, { recursive: true, mode: 0o700 });
    // Only LOCK matters, also to a server that runs. The others could be damaged, and keep LevelDB from opening.
    for (const name of await readdir(place))
      if (name !== 'LOCK') await rm(join(place, name), { force: true }).catch(() => {});
    const level = new ClassicLevel(place);
    await level.open();
    await writeFile(join(place, 'padding'), Buffer.alloc(PADDING_BYTES, 1)).catch(() => {});
    return () => level.close().finally(() => foldersInUse.delete(identity));
  } catch (error) {
    foldersInUse.delete(identity);
    throw error;
  }
}

/** A temporary folder in which LevelDB takes the lock of the one at `place`, if this user may. */
export async function standInFor(place: string): Promise<string> {
  const standIn = await mkdtemp(join(tmpdir(), 'sojourn-check-'));
  const lock = join(place, 'LOCK');
  await access(lock, constants.W_OK)
    .then(() => symlink(lock, join(standIn, 'LOCK')))
    .catch(() => {});
  return standIn;
}

/** The same lock, with no change to the folder. */
export async function lockForReading(folder: string): Promise<Unlock> {
  const standIn = await standInFor(join(folder, LOCK_FOLDER));
  const level = new ClassicLevel(standIn);
  const unlock = (): Promise<void> =>
    level.close().finally(() => rm(standIn, { recursive: true, force: true }));
  await level.open().catch((error: unknown) => unlock().then(() => Promise.reject(error)));
  return unlock;
}
