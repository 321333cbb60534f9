import { access, constants, mkdir, readdir, realpath } from 'node:fs/promises';
import { resolve } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import { ClassicLevel } from 'classic-level';
import { reasonOf } from '../failures.js';
import { ENCODINGS, type Level, type Medium, type Operation } from './level.js';

const MiB = 1024 * 1024;

const TUNING = {
  writeBufferSize: 16 * MiB,
  cacheSize: 8 * MiB,
  // Open tables are mapped into memory, 2 MiB each. This is the least that LevelDB takes.
  maxOpenFiles: 74,
};

// What a first start leaves if it is cut short, and what a fresh volume holds.
const HARMLESS = /^(LOCK|LOG|LOG\.old|MANIFEST-0+1|\d+\.dbtmp|lost\+found|\..*)$/;

// A POSIX lock ends when its process closes any handle to the file, as LevelDB does on finding
// that it holds the lock already. So a second opening in this process must not get that far.
const foldersInUse = new Set<string>();

const ClassicLevelBase = ClassicLevel as unknown as new (
  location: string,
  options: object,
) => Level & { _batch(operations: Operation[], options: object): Promise<void> };

/** Given to `batch`, the option would be copied into each operation, at five times the cost. */
class SyncedLevel extends ClassicLevelBase {
  override _batch(operations: Operation[]): Promise<void> {
    return super._batch(operations, { sync: true });
  }
}

export async function folderMedium(location: string): Promise<Medium> {
  const name = `The data folder ${JSON.stringify(resolve(location))}`;
  let folder: string;
  try {
    await mkdir(location, { recursive: true, mode: 0o700 });
    await access(location, constants.R_OK | constants.W_OK | constants.X_OK);
    folder = await realpath(location);
    checkContents(name, await readdir(folder));
  } catch (error) {
    throw explain(name, error);
  }
  if (foldersInUse.has(folder)) throw explain(name, { code: 'LEVEL_LOCKED' });
  foldersInUse.add(folder);

  let createIfMissing = true;
  return {
    name,
    async open(): Promise<Level> {
      const level = new SyncedLevel(folder, { ...ENCODINGS, ...TUNING, createIfMissing });
      createIfMissing = false;
      try {
        await level.open();
      } catch (error) {
        throw explain(name, (error as Error).cause ?? error);
      }
      return level;
    },
    release(): void {
      foldersInUse.delete(folder);
    },
  };
}

/** Without CURRENT, LevelDB starts afresh and deletes every file that looks like one of its own. */
function checkContents(name: string, files: string[]): void {
  const stranger = files.find((file) => !HARMLESS.test(file));
  if (stranger === undefined || files.includes('CURRENT')) return;
  if (files.some((file) => /^\d+\.ldb$|^MANIFEST-\d+$/.test(file))) {
    throw explain(
      name,
      Object.assign(new Error('CURRENT is missing'), { code: 'LEVEL_CORRUPTION' }),
    );
  }
  throw new SojournError(
    'VERSION_MISMATCH',
    `${name} holds files that are not Sojourn's, such as ${JSON.stringify(stranger)}. ` +
      'Give Sojourn a new or empty folder.',
  );
}

function explain(name: string, cause: unknown): SojournError {
  if (cause instanceof SojournError) return cause;
  return new SojournError('STORE_UNAVAILABLE', `${name} ${problemOf(cause)}`, { cause });
}

function problemOf(cause: unknown): string {
  const { code } = cause as { code?: string };
  const reason = reasonOf(cause);
  if (/permission denied|not permitted|read-only file system/i.test(reason)) {
    return `cannot be written (${reason}). Give this user permission, or choose another folder.`;
  }
  switch (code) {
    case 'LEVEL_LOCKED':
      return 'is locked by another server. Stop that one, or choose another folder.';
    case 'EEXIST':
    case 'ENOTDIR':
      return 'is a file, or lies under one. Move the file, or choose another folder.';
    case 'LEVEL_CORRUPTION':
      return `is damaged (${reason}). Restore a backup into a new folder.`;
    default:
      return `cannot be opened (${reason}). Check the disk and its free space.`;
  }
}
