import { fdatasyncSync, writeSync } from 'node:fs';
import { type FileHandle, open, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { syncFolder } from '../../../base/sync-folder.js';
import { type LogFile, type LogFiles, logFileName } from '../medium.js';

const ZEROS_BYTES = 1024 * 1024;

const REAL_DISK = { open, readdir, rm, writeSync, fdatasyncSync, syncFolder };

/** The calls that the log makes of the system. A simulation has its own. */
type Disk = typeof REAL_DISK;

async function writeAll(handle: FileHandle, bytes: Uint8Array, offset: number): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    done += (await handle.write(bytes, done, bytes.length - done, offset + done)).bytesWritten;
  }
}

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

export function logFilesIn(folder: string, access: 'r' | 'r+', disk: Disk = REAL_DISK): LogFiles {
  const pathOf = (number: number): string => join(folder, logFileName(number));
  return {
    async list() {
      const numbers = (await disk.readdir(folder)).map((name) => /^wal-(\d+)$/.exec(name)?.[1]);
      return numbers.flatMap((digits) => (digits === undefined ? [] : Number(digits)));
    },
    async create(number, start, size) {
      const handle = await disk.open(pathOf(number), 'w+', 0o600);
      try {
        await writeAll(handle, start, 0);
        const zeros = Buffer.alloc(Math.min(size, ZEROS_BYTES));
        for (let at = start.length; at < size; at += zeros.length) {
          await writeAll(handle, zeros.subarray(0, size - at), at);
          // In steps, so that a commit's sync never queues behind all of it.
          await handle.datasync();
        }
        await disk.syncFolder(folder);
        return logFile(disk, handle);
      } catch (error) {
        await handle.close();
        throw error;
      }
    },
    open: (number) =>
      disk.open(pathOf(number), access).then(
        (handle) => logFile(disk, handle),
        (error: NodeJS.ErrnoException) =>
          error.code === 'ENOENT' ? undefined : Promise.reject(error),
      ),
    async remove(numbers) {
      if (numbers.length === 0) return;
      // On macOS LevelDB's syncs stop at the drive's cache, and this one flushes that.
      await disk.syncFolder(folder);
      for (const number of numbers) await disk.rm(pathOf(number), { force: true });
    },
  };
}
