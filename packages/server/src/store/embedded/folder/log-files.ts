import type { FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { type LogFile, type LogFiles, numberedName } from '../medium.js';
import { type Disk, REAL_DISK, unlessMissing, writeAll } from './disk.js';

const LOG_PREFIX = 'write-ahead';
/** Linux caches a larger write as one unit, and each commit's sync would then go through all of that. */
const ZEROS_BYTES = 64 * 1024;
/** Zeros are synced in steps, so that a commit's sync never queues behind all of them. */
const UNSYNCED_BYTES = 1024 * 1024;

// Not O_DSYNC, which is no quicker, and on macOS stops at the drive's cache. Node's fdatasync
// is F_FULLFSYNC there.
function logFile(disk: Disk, handle: FileHandle): LogFile {
  return {
    readAll: () => handle.readFile(),
    async write(bytes, offset) {
      await writeAll(handle, bytes, offset);
      await handle.datasync();
    },
    writeSync(bytes, offset) {
      for (let done = 0; done < bytes.length; ) {
        done += disk.writeSync(handle.fd, bytes, done, bytes.length - done, offset + done);
      }
      disk.fdatasyncSync(handle.fd);
    },
    close: () => handle.close(),
  };
}

async function writeZeros(handle: FileHandle, from: number, size: number): Promise<void> {
  const zeros = Buffer.alloc(ZEROS_BYTES);
  for (let at = from; at < size; ) {
    // Side by side, since on a busy server each wait takes a turn of the event loop.
    const writes: Promise<void>[] = [];
    do {
      const end = Math.min(size, at - (at % ZEROS_BYTES) + ZEROS_BYTES);
      writes.push(writeAll(handle, zeros.subarray(0, end - at), at));
      at = end;
    } while (at < size && at % UNSYNCED_BYTES !== 0);
    await Promise.allSettled(writes).then(() => Promise.all(writes));
    if (at < size) await handle.datasync();
  }
}

export function logFilesIn(
  folder: string,
  access: 'r' | 'r+',
  { prefix = LOG_PREFIX, disk = REAL_DISK }: { prefix?: string; disk?: Disk } = {},
): LogFiles {
  const nameOf = (number: number): string => numberedName(prefix, number);
  const pathOf = (number: number): string => join(folder, nameOf(number));
  const pattern = new RegExp(`^${prefix}-(\\d+)$`);
  const list = async (): Promise<number[]> => {
    const numbers = (await disk.readdir(folder)).map((name) => pattern.exec(name)?.[1]);
    return numbers.flatMap((digits) => (digits === undefined ? [] : Number(digits)));
  };
  const remove = async (numbers: readonly number[]): Promise<void> => {
    for (const number of numbers) await disk.rm(pathOf(number), { force: true });
  };
  return {
    nameOf,
    list,
    remove,
    async bytes() {
      const sizes = (await list()).map((number) => unlessMissing(disk.stat(pathOf(number))));
      return (await Promise.all(sizes)).reduce((sum, file) => sum + (file?.size ?? 0), 0);
    },
    async create(number, start, size, isSparse) {
      const handle = await disk.open(pathOf(number), 'w+', 0o600);
      try {
        await writeAll(handle, start, 0);
        await (isSparse ? handle.truncate(size) : writeZeros(handle, start.length, size));
        await handle.datasync();
        await disk.syncFolder(folder);
        return logFile(disk, handle);
      } catch (error) {
        await handle.close();
        // On a full disk, a part of a file would hold the very room that a deletion needs.
        await remove([number]).catch(() => {});
        throw error;
      }
    },
    async open(number) {
      const handle = await unlessMissing(disk.open(pathOf(number), access));
      return handle && logFile(disk, handle);
    },
  };
}
