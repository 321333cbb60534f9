// What can be wrong with a path that should be a data folder, in words.

import { resolve } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import { reasonOf } from '../../../base/errors.js';
import type { Medium } from '../medium.js';

// What a first start leaves if it is cut short, and what a fresh volume holds.
const HARMLESS = /^(LOCK|LOG|LOG\.old|MANIFEST-0+1|\d+\.dbtmp|lost\+found|\..*)$/;
const OURS = /^CURRENT$|^\d+\.ldb$|^MANIFEST-\d+$|^wal-\d+$/;

export function describeFolder(location: string): Pick<Medium, 'name' | 'remedy'> {
  return {
    name: `The data folder ${JSON.stringify(resolve(location))}`,
    remedy:
      'Restore a backup into a new folder. With the server stopped, "sojourn check FOLDER --save ' +
      'FILE" makes one of all that is readable, and lists what is not.',
  };
}

/** Throws for a folder that holds others' files. */
export function holdsDatabase(name: string, files: readonly string[]): boolean {
  const stranger = files.find((file) => !HARMLESS.test(file));
  if (stranger === undefined) return false;
  if (files.some((file) => OURS.test(file))) return true;
  throw new SojournError(
    'VERSION_MISMATCH',
    `${name} holds files that are not Sojourn's, such as ${JSON.stringify(stranger)}. ` +
      'Give Sojourn a new or empty folder.',
  );
}

export function hasOwnLog(files: readonly string[]): boolean {
  return files.some((file) => file.startsWith('wal-'));
}

/** A file whose loss LevelDB would pass over, or answer by starting afresh. */
export function missingFile(files: readonly string[]): string | undefined {
  if (!files.includes('CURRENT')) return 'the file CURRENT is missing';
  // Only a first start that was cut short leaves no log. Format 2 finds out what a log held.
  const hasLog = files.some((file) => /^\d+\.log$|^MANIFEST-0+1$/.test(file));
  return hasLog || hasOwnLog(files) ? undefined : "LevelDB's log is missing";
}

export function explainOpening(name: string, error: unknown): SojournError {
  if (error instanceof SojournError) return error;
  const cause = (error as Error).cause ?? error;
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
    default:
      return `cannot be opened (${reason}). Check the disk and its free space.`;
  }
}
