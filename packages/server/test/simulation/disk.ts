import { basename } from 'node:path';
import { filesIn } from '../../src/store/embedded/folder/disk.js';
import { logFilesIn } from '../../src/store/embedded/folder/log-files.js';
import { isPageFile } from '../../src/store/embedded/page-files.js';

const SECTOR = 512;
const NEVER = new Promise(() => {});

function resized(bytes: Buffer, length: number) {
  return Buffer.concat([bytes], Math.max(length, bytes.length));
}

/** A file as programs see it, and as a power cut would leave it. */
class File {
  cached = Buffer.alloc(0);
  durable = Buffer.alloc(0);
  dirty = new Set<number>();

  constructor(readonly holdsPages: boolean) {}

  write(bytes: Uint8Array, offset: number) {
    // A TypeError counts as the server's own fault, and so ends the simulation.
    if (this.holdsPages && offset < this.cached.length)
      throw new TypeError('A page is overwritten.');
    this.cached = resized(this.cached, offset + bytes.length);
    this.cached.set(bytes, offset);
    for (let at = offset - (offset % SECTOR); at < offset + bytes.length; at += SECTOR) {
      this.dirty.add(at);
    }
  }

  /** `share` gives how much of each dirty sector gets to the disk. All are clean afterwards. */
  flush(share = () => SECTOR) {
    for (const at of this.dirty) {
      const part = this.cached.subarray(at, at + share());
      if (part.length === 0) continue;
      this.durable = resized(this.durable, at + part.length);
      part.copy(this.durable, at);
    }
    this.dirty.clear();
  }
}

/** A disk that loses, tears and reorders what was not synced, fails, and fills up. */
export class SimulatedDisk {
  /** One in this many operations. */
  odds = { failure: Infinity, crash: Infinity };
  capacity = 1e9;
  skipsSync = false;
  readonly seen = { tornSectors: 0, lostSectors: 0, failures: 0, refusedAsFull: 0 };
  #files = new Map<string, File>();
  #durableNames = new Map<string, File>();
  /** What other programs have taken. */
  #foreignBytes = 0;
  #boot = { isOver: false };

  constructor(
    readonly random: (bound: number) => number,
    readonly onCrash: () => void,
  ) {}

  /** The files by name, as programs see them. */
  get contents() {
    return new Map(Array.from(this.#files, ([name, { cached }]) => [name, cached]));
  }

  get usedBytes() {
    return [...this.#files.values()].reduce((sum, { cached }) => sum + cached.length, 0);
  }

  get freeBytes() {
    return Math.max(0, this.capacity - this.#foreignBytes - this.usedBytes);
  }

  /** Whether another program has taken all the room that there was. */
  get isFull() {
    return this.#foreignBytes > 0;
  }

  set isFull(isFull: boolean) {
    this.#foreignBytes = isFull ? this.#foreignBytes + this.freeBytes : 0;
  }

  /** Ends the process. Whatever it still does comes to nothing. */
  crash(cutsPower: boolean) {
    this.#boot.isOver = true;
    if (!cutsPower) return;
    for (const name of new Set([...this.#files.keys(), ...this.#durableNames.keys()])) {
      const file = (this.random(2) ? this.#files : this.#durableNames).get(name);
      if (file === undefined) this.#files.delete(name);
      else this.#files.set(name, file);
      file?.flush(() => this.#survivingBytes());
      if (file) file.cached = Buffer.from(file.durable);
    }
    this.#durableNames = new Map(this.#files);
  }

  /** The medium of a new process. */
  boot() {
    const boot = { isOver: false };
    this.#boot = boot;
    const happens = (odds: number) => odds < Infinity && this.random(odds) === 0;
    /** `partly` is what a failure or a crash in the middle leaves. */
    const now = (whole, partly = () => {}) => {
      if (boot.isOver) throw new Error('The process is gone.');
      const crashes = happens(this.odds.crash);
      if (!crashes && !happens(this.odds.failure)) return whole();
      partly();
      if (crashes) this.onCrash();
      else this.seen.failures++;
      throw Object.assign(new Error('EIO: i/o error'), { code: 'EIO' });
    };
    const later = async (whole, partly?) => {
      const ms = [0, 0, 0, 1, 5][this.random(5)];
      await new Promise((resolve) => (ms ? setTimeout(resolve, ms) : setImmediate(resolve)));
      try {
        return now(whole, partly);
      } finally {
        if (boot.isOver) await NEVER;
      }
    };
    const checkRoom = (growth: number) => {
      if (growth <= this.freeBytes) return;
      this.seen.refusedAsFull++;
      throw Object.assign(new Error('ENOSPC: no space left on device'), { code: 'ENOSPC' });
    };
    const write = (when, file: File, bytes, start, length, offset) =>
      when(
        () => {
          checkRoom(offset + length - file.cached.length);
          const count = this.random(8) === 0 ? 1 + this.random(length) : length;
          file.write(bytes.subarray(start, start + count), offset);
          return count;
        },
        () => file.write(bytes.subarray(start, start + this.random(length)), offset),
      );
    // As on Linux, a failed sync leaves pages clean that never reached the disk.
    const sync = (when, file: File) =>
      when(
        () => this.skipsSync || file.flush(),
        () => this.random(2) && file.flush(() => this.#survivingBytes()),
      );

    const fileAt = (path: string) => {
      const file = this.#files.get(basename(path));
      if (file === undefined) throw Object.assign(new Error('ENOENT'), { code: 'ENOENT' });
      return file;
    };
    const read = (file: File, into, start, length, offset) =>
      file.cached.subarray(offset, offset + length).copy(into, start);
    const disk = {
      open: (path, flags) =>
        later(() => {
          if (flags === 'w+') this.#files.set(basename(path), new File(isPageFile(basename(path))));
          const file = fileAt(path);
          return {
            fd: file,
            readFile: () => later(() => Buffer.from(file.cached)),
            read: (...given) => later(() => ({ bytesRead: read(file, ...given) })),
            write: async (...given) => ({ bytesWritten: await write(later, file, ...given) }),
            truncate: (size) =>
              later(() => file.write(Buffer.alloc(size - file.cached.length), file.cached.length)),
            datasync: () => sync(later, file),
            stat: () => later(() => ({ size: file.cached.length })),
            close: async () => {},
          };
        }),
      readdir: () => later(() => [...this.#files.keys()]),
      rename: (from, to) =>
        later(() => {
          this.#files.set(basename(to), fileAt(from));
          this.#files.delete(basename(from));
        }),
      rm: (path) => later(() => this.#files.delete(basename(path))),
      stat: (path) => later(() => ({ size: fileAt(path).cached.length })),
      statfs: () => later(() => ({ blocks: this.capacity, bavail: this.freeBytes, bsize: 1 })),
      readSync: (...given) => now(() => read(...given)),
      writeSync: (...given) => write(now, ...given),
      fdatasyncSync: (file) => sync(now, file),
      syncFolder: () =>
        later(() => {
          this.#durableNames = new Map(this.#files);
        }),
    };
    return {
      ...{ name: 'The simulated folder', remedy: '', moreRoom: '' },
      files: filesIn('/simulated', disk),
      logFiles: logFilesIn('/simulated', 'r+', { disk }),
      async close() {},
    };
  }

  #survivingBytes() {
    const bytes = [0, SECTOR, SECTOR, this.random(SECTOR)][this.random(4)];
    if (bytes === 0) this.seen.lostSectors++;
    else if (bytes < SECTOR) this.seen.tornSectors++;
    return bytes;
  }
}
