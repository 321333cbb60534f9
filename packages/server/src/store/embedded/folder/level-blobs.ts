import { ClassicLevel } from 'classic-level';
import { reasonOf } from '../../../base/errors.js';
import type { Blobs } from '../medium.js';
import { DamagedPage } from '../pages.js';

const MiB = 1024 * 1024;

const OPTIONS = {
  keyEncoding: 'utf8',
  valueEncoding: 'buffer',
  writeBufferSize: 8 * MiB,
  // Pages are cached above, once they are verified.
  cacheSize: MiB,
  // Open tables are mapped into memory, 2 MiB each. This is the least that LevelDB takes.
  maxOpenFiles: 74,
} as const;

const FIRST_KEY = '\0';
const LAST_KEY = '\x7f';
/** Space is reclaimed when the tables take this many times the live data, and this much more. */
const MAX_AMPLIFICATION = 1.5;
const SLACK_BYTES = 8 * MiB;

export type Level = ClassicLevel<string, Buffer>;

/** LevelDB reports a table that is missing or cut short as an I/O error. */
export function isLevelDamage(error: unknown): boolean {
  return /Corruption|No such file|Invalid argument/i.test(reasonOf(error));
}

/**
 * Blobs in a LevelDB. classic-level has LevelDB verify no checksum of a table, so any answer may be
 * wrong, and none is trusted. After a failed write LevelDB would append behind a torn record, where
 * its recovery drops what it finds, so it is opened anew before the next.
 */
export class LevelBlobs implements Blobs {
  readonly level: Level;
  readonly #onClosed: () => void;
  #mustReopen = false;
  #reopening: Promise<void> | undefined;
  #hasWritten = false;
  #deletedSinceReclaim = true;

  static async open(folder: string, onClosed: () => void = () => {}): Promise<LevelBlobs> {
    const level: Level = new ClassicLevel(folder, OPTIONS);
    await level.open();
    return new LevelBlobs(level, onClosed);
  }

  private constructor(level: Level, onClosed: () => void) {
    this.level = level;
    this.#onClosed = onClosed;
  }

  getSync(key: string): Buffer | undefined {
    try {
      return this.level.getSync(key);
    } catch {
      // The caller goes on to `getMany`, which tells why.
      return undefined;
    }
  }

  async getMany(keys: string[]): Promise<(Buffer | undefined)[]> {
    if (this.level.status !== 'open') await this.#reopen();
    try {
      return await this.level.getMany(keys);
    } catch (error) {
      if (!isLevelDamage(error)) throw error;
      if (keys.length === 1) return [undefined];
      return (await Promise.all(keys.map((key) => this.getMany([key])))).flat();
    }
  }

  write(changes: readonly (readonly [string, Uint8Array | null])[]): Promise<void> {
    const operations = changes.map(([key, value]) => {
      this.#deletedSinceReclaim ||= value === null;
      return value === null
        ? { type: 'del' as const, key }
        : { type: 'put' as const, key, value: value as Buffer };
    });
    return this.#change(() => this.level.batch(operations, { sync: true }));
  }

  async deleteRange(gte: string, lt: string): Promise<void> {
    // Not `clear`, which does not sync: a deletion that is lost could uncover a stale blob.
    for (let from = gte; ; ) {
      const keys = await this.#change(() => this.level.keys({ gte: from, lt, limit: 4096 }).all());
      if (keys.length === 0) return;
      await this.write(keys.map((key) => [key, null]));
      from = `${keys.at(-1)}\0`;
    }
  }

  async reclaim(liveBytes: number): Promise<void> {
    if (!this.#deletedSinceReclaim || this.#mustReopen) return;
    this.#deletedSinceReclaim = false;
    // Deleted blobs go when LevelDB compacts, which only further writes would make it do.
    const storedBytes = await this.level.approximateSize(FIRST_KEY, LAST_KEY);
    if (storedBytes <= MAX_AMPLIFICATION * liveBytes + SLACK_BYTES) return;
    await this.level.compactRange(FIRST_KEY, LAST_KEY);
  }

  async close(): Promise<void> {
    try {
      await this.#reopening?.catch(() => {});
      // Empties LevelDB's own log into a table. One flipped bit there would cost a whole batch.
      const isSound = this.level.status === 'open' && !this.#mustReopen;
      if (isSound && this.#hasWritten) await this.level.compactRange(FIRST_KEY, FIRST_KEY);
      await this.level.close();
    } finally {
      this.#onClosed();
    }
  }

  async #change<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      if (this.#mustReopen) await this.#reopen();
      this.#hasWritten = true;
      return await work();
    } catch (error) {
      this.#mustReopen = true;
      throw /Corruption/.test(reasonOf(error)) ? new DamagedPage() : error;
    }
  }

  #reopen(): Promise<void> {
    const reopen = async (): Promise<void> => {
      if (!this.#mustReopen) return;
      await this.level.close();
      await this.level.open({ createIfMissing: false });
      this.#mustReopen = false;
    };
    this.#reopening ??= reopen().finally(() => {
      this.#reopening = undefined;
    });
    return this.#reopening;
  }
}
