// What can be wrong with a path that should be a data folder, in words.

import { resolve } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import { reasonOf } from '../../../base/errors.js';
import type { Medium } from '../medium.js';
import { isPageFile } from '../page-files.js';

const OWN_FILE = /^(checkpoint(\.copy)?(\.new)?|write-ahead-\d+|ballast)$/;
/** Of formats 1 and 2. */
const EARLIER_FILE = /^(CURRENT|LOCK|LOG(\.old)?|MANIFEST-\d+|\d+\.(ldb|sst|log|dbtmp)|wal-\d+)$/;
/** Those of them that no other program is likely to have, and that a first start makes last. */
const EARLIER_DATA = /^(CURRENT|\d+\.ldb|MANIFEST-(?!0+1$)\d+|wal-\d+)$/;
// What a first start leaves if it is cut short, and what a fresh volume holds.
const HARMLESS = /^(server-lock|LOCK|LOG|LOG\.old|MANIFEST-0+1|\d+\.dbtmp|lost\+found|\..*)$/;

export const isOwnFile = (name: string): boolean => OWN_FILE.test(name) || isPageFile(name);
export const isEarlierFile = (name: string): boolean => EARLIER_FILE.test(name);

export function holdsEarlierData(files: readonly string[]): boolean {
  return files.some((file) => EARLIER_DATA.test(file));
}

export function describeFolder(location: string): Pick<Medium, 'name' | 'remedy' | 'moreRoom'> {
  return {
    name: `The data folder ${JSON.stringify(resolve(location))}`,
    remedy:
      'Restore a backup into a new folder. With the server stopped, "sojourn check FOLDER --save ' +
      'FILE" makes one of all that is readable, and lists what is not.',
    moreRoom: 'free some space on its disk',
  };
}

/** Returns whether the files are a store's. Throws for a folder that holds only others' files. */
export function checkContents(name: string, files: readonly string[]): boolean {
  if (files.some(isOwnFile) || holdsEarlierData(files)) return true;
  const stranger = files.find((file) => !HARMLESS.test(file));
  if (stranger === undefined) return false;
  throw new SojournError(
    'VERSION_MISMATCH',
    `${name} holds files that are not Sojourn's, such as ${JSON.stringify(stranger)}. ` +
      'Give Sojourn a new or empty folder.',
  );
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
