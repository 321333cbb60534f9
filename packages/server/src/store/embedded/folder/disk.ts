// The files of a real folder, through the calls that Sojourn makes of the system.
import { fdatasyncSync, readSync, writeSync } from 'node:fs';
import { type FileHandle, open, readdir, rename, rm, stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { syncFolder } from '../../../base/sync-folder.js';
import type { File, Files } from '../medium.js';

export const REAL_DISK = {
  ...{ open, readdir, rename, rm, stat, statfs, syncFolder },
  ...{ readSync, writeSync, fdatasyncSync },
};

/** A simulation has its own. */
export type Disk = typeof REAL_DISK;

export function unlessMissing<Result>(pending: Promise<Result>): Promise<Result | undefined> {
  return pending.catch((error: NodeJS.ErrnoException) =>
    error.code === 'ENOENT' ? undefined : Promise.reject(error),
  );
}

export async function writeAll(
  handle: FileHandle,
  bytes: Uint8Array,
  offset: number,
): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    done += (await handle.write(bytes, done, bytes.length - done, offset + done)).bytesWritten;
  }
}

function fileOf(disk: Disk, handle: FileHandle): File {
  return {
    async read(offset, length) {
      const bytes = Buffer.allocUnsafeSlow(length);
      let done = 0;
      for (let count = 1; count > 0 && done < length; done += count)
        count = (await handle.read(bytes, done, length - done, offset + done)).bytesRead;
      return bytes.subarray(0, done);
    },
    readSync(offset, length) {
      const bytes = Buffer.allocUnsafeSlow(length);
      const count = disk.readSync(handle.fd, bytes, 0, length, offset);
      return count === length ? bytes : bytes.subarray(0, count);
    },
    size: async () => (await handle.stat()).size,
    write: (chunks, offset) => writeAll(handle, Buffer.concat(chunks), offset),
    sync: () => handle.datasync(),
    close: () => handle.close(),
  };
}

export function filesIn(folder: string, disk: Disk = REAL_DISK): Files {
  const pathOf = (name: string): string => join(folder, name);
  return {
    list: () => disk.readdir(folder),
    create: async (name) => fileOf(disk, await disk.open(pathOf(name), 'w+', 0o600)),
    async open(name) {
      const handle = await unlessMissing(disk.open(pathOf(name), 'r'));
      return handle && fileOf(disk, handle);
    },
    rename: (from, to) => disk.rename(pathOf(from), pathOf(to)),
    remove: (name) => disk.rm(pathOf(name), { force: true }),
    syncNames: () => disk.syncFolder(folder),
    async freeBytes() {
      const { blocks, bavail, bsize } = await disk.statfs(folder);
      // A file system that has no size, or does not tell it, reports no blocks.
      return blocks === 0 ? Number.MAX_SAFE_INTEGER : bavail * bsize;
    },
  };
}
