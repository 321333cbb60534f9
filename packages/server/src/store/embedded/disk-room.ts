import { randomBytes } from 'node:crypto';

import { Admission, logBudget, reserveOf, StoreFull } from '../room.js';
import type { Database } from './database.js';
import { isNoSpace, type Medium } from './medium.js';
import { type FileKind, fileBytesFor, type PageFiles, totalOf } from './page-files.js';
import type { WriterLimits } from './page-writer.js';
import type { CommitSize } from './wal-message.js';
import { SECTOR_BYTES } from './wal-record.js';

/** Takes room for the day when something else fills the disk, since even a deletion must write. */
const BALLAST_FILE = 'ballast';

/** How much room the store has, and the sizes that follow from that. All of them shrink as the disk fills. */
export class DiskRoom implements WriterLimits {
  readonly admission: Admission;
  /** Set from a checkpoint that found no room until one succeeds. */
  isStuck = false;
  /** The needs of the commits that are under way. */
  promisedBytes = 0;
  readonly #medium: Medium;
  readonly #database: Database;
  readonly #pageFiles: PageFiles;
  /** The free room and the store's own files, less those that only readers keep. */
  #capacity = 0;
  #freeBytes = 0;
  /** For the write-ahead log since the last checkpoint, and for the pages of the next. */
  #workingBytes = 0;
  #liveBytes = 0;
  #garbageBytes = 0;
  /** Of the live pages in files of these kinds. */
  #logBytes = 0;
  #branchBytes = 0;
  /** The pages other than the change logs', after the last checkpoint. */
  #storedBytes = 0;
  #ballastBytes: number | undefined;
  /** What the ballast should take. */
  #wantedBallast = 0;
  #loggedAtMeasure = 0;

  constructor(
    medium: Medium,
    database: Database,
    pageFiles: PageFiles,
    warn: (message: string) => void,
  ) {
    this.#medium = medium;
    this.#database = database;
    this.#pageFiles = pageFiles;
    this.admission = new Admission(() => this.refusal(), warn);
    this.noteCheckpoint();
  }

  get checkpointBytes(): number {
    return Math.min(this.#database.tuning.checkpointBytes, this.#workingBytes / 8);
  }

  get fileBytes(): number {
    const { pageFileBytes, leafBytes } = this.#database.tuning;
    return Math.max(4 * leafBytes, fileBytesFor(pageFileBytes, this.#liveBytes, this.#capacity));
  }

  get stepBytes(): number {
    const wanted = Math.max(3 * this.#database.tuning.pageFileBytes, this.#liveBytes / 4);
    return Math.min(wanted, this.#freeBytes / 3);
  }

  get garbageLimit(): number {
    return Math.min(this.#liveBytes / 2 + this.#database.tuning.pageFileBytes, this.#freeBytes / 2);
  }

  get logFileBytes(): number {
    const { logFileBytes } = this.#database.tuning;
    const bytes = Math.min(logFileBytes, this.#capacity / 128, this.#freeBytes / 8);
    return SECTOR_BYTES * Math.max(4, Math.floor(bytes / SECTOR_BYTES));
  }

  /**
   * Zeros that are written beforehand spare each sync its metadata, and double what the log writes. That
   * is a poor trade for bulk writes, unless the disk is so full that a file must take its room at once.
   */
  get wantsSparseLog(): boolean {
    const { bulkShare, tuning } = this.#database;
    return bulkShare > 1 / 2 && this.#freeBytes > 64 * tuning.logFileBytes;
  }

  /** Whether most of the reserve is gone. */
  get isScarce(): boolean {
    return this.isStuck || this.#freeBytes < this.#reserve / 6;
  }

  /** Whether readers of earlier checkpoints keep much room. */
  get isHeldUp(): boolean {
    return this.#pageFiles.retiredBytes > this.garbageLimit / 4;
  }

  /** The most that one commit may take and leave the others their room. */
  get commitBytes(): number {
    return Math.min(this.#workingBytes / 8, this.#freeBytes / 4);
  }

  /** Other programs use the disk too, so a busy store looks again after this much. */
  get isStale(): boolean {
    return this.#database.loggedBytes - this.#loggedAtMeasure > this.checkpointBytes / 4;
  }

  get #spareBytes(): number {
    return this.#capacity - this.#storedBytes - this.#database.growth;
  }

  get #reserve(): number {
    // Moving scattered leaves may rewrite every branch, while the branches' own garbage still waits.
    const forBranches = Math.min(3 * this.#branchBytes, this.#capacity / 4);
    return reserveOf(this.#capacity, this.#storedBytes) + forBranches;
  }

  logBudget(logBytes: number): number {
    if (this.isStuck) return 0;
    // Room that readers or garbage hold is spare, but not yet there to be written to.
    const withinReach = 2 * (this.#freeBytes + this.#logBytes);
    return logBudget(logBytes, Math.min(this.#spareBytes, withinReach));
  }

  /** Whether a commit's change records are worth their room. */
  canLog({ newBytes, oldBytes }: CommitSize): boolean {
    return !this.isStuck && newBytes + oldBytes <= this.commitBytes;
  }

  /** What a commit takes of the write-ahead log and of the next checkpoint. */
  needOf(size: CommitSize): number {
    const { newBytes, oldBytes, growth } = size;
    return (this.canLog(size) ? 2 * (newBytes + oldBytes) : newBytes) + Math.max(0, growth);
  }

  /** Whether the commit and all before it could be logged and checkpointed now. */
  fits(size: CommitSize): boolean {
    // Writes that were admitted side by side may not take much of the reserve.
    if (size.growth > 0 && this.#spareBytes - size.growth < this.#reserve / 2) return false;
    const earlier = this.promisedBytes + 2 * this.#database.loggedBytes;
    return earlier + this.needOf(size) <= (3 / 4) * this.#workingBytes;
  }

  /** Whether new pages of this size would leave half of the ballast's room, once that is given up. */
  canSpare(bytes: number): boolean {
    return this.#ballastBytes !== 0 || this.#freeBytes - bytes >= this.#wantedBallast / 2;
  }

  refusal(): StoreFull {
    const { name, moreRoom } = this.#medium;
    const isFull = this.isStuck || this.admission.isFull;
    const reserve = `${(this.#reserve / 2 ** 20).toFixed(1)} MiB`;
    const what = `has no room for this beside the ${reserve} that it keeps for deletions`;
    return new StoreFull(
      `${name.replace('The', 'the')} ${what}`,
      isFull ? moreRoom : `write less at once, or ${moreRoom}`,
    );
  }

  /** When the memtables' growth has become pages. */
  noteCheckpoint(): void {
    const files = [...this.#pageFiles.current.values()].filter(({ kind }) => kind !== 'changes');
    this.#storedBytes = totalOf(files, 'liveBytes');
  }

  /** After each commit and each measurement. */
  updateAdmission(): void {
    // Garbage and logs count as spare, but it takes some free room to be rid of them.
    const clean = this.#spareBytes - this.#garbageBytes;
    const spare = Math.min(this.#spareBytes, 2 * clean, 16 * this.#workingBytes);
    this.admission.update(spare - this.#reserve, this.#capacity);
  }

  /** Only between two checkpoint steps, when the page files stand still. */
  async measure(): Promise<void> {
    const { files, logFiles } = this.#medium;
    const pageFiles = [...this.#pageFiles.current.values()];
    const pageBytes = totalOf(pageFiles, 'bytes');
    let freeBytes = await files.freeBytes();
    const walBytes = (await logFiles?.bytes()) ?? 0;
    if (logFiles && (await this.#adjustBallast(freeBytes, pageBytes, walBytes)))
      freeBytes = await files.freeBytes();
    this.#freeBytes = Math.max(0, freeBytes);
    this.#capacity = freeBytes + pageBytes + walBytes + (this.#ballastBytes ?? 0);
    this.#liveBytes = totalOf(pageFiles, 'liveBytes');
    this.#garbageBytes = pageBytes - this.#liveBytes;
    const liveIn = (wanted: FileKind): number =>
      totalOf(
        pageFiles.filter(({ kind }) => kind === wanted),
        'liveBytes',
      );
    this.#logBytes = liveIn('changes');
    this.#branchBytes = liveIn('branches');
    this.#loggedAtMeasure = this.#database.loggedBytes;
    this.#workingBytes = this.#freeBytes + Math.min(walBytes, this.#loggedAtMeasure);
    this.updateAdmission();
  }

  /** Resolves to whether it changed the file. */
  async #adjustBallast(freeBytes: number, pageBytes: number, walBytes: number): Promise<boolean> {
    const { files } = this.#medium;
    if (this.#ballastBytes === undefined) {
      const file = await files.open(BALLAST_FILE);
      this.#ballastBytes = (await file?.size().finally(() => file.close())) ?? 0;
    }
    const { ballastBytes: least, logFileBytes } = this.#database.tuning;
    // A restart writes to the log's last file, which may be sparse.
    const forLog = Math.min(walBytes, logFileBytes, this.#capacity / 16) / 4;
    const wanted = Math.floor(Math.min(32 * least, Math.max(least, forLog, pageBytes / 64)));
    const size = this.#ballastBytes;
    this.#wantedBallast = wanted;
    const isNeeded = size > 0 && (this.isStuck || freeBytes < size);
    const hasRoom = !this.isStuck && freeBytes > 3 * wanted + 2 * this.#database.loggedBytes;
    const isUnfit = hasRoom && (size < wanted / 2 || size > 2 * wanted);
    if (!isNeeded && !isUnfit) return false;
    this.#ballastBytes = undefined;
    await files.remove(BALLAST_FILE);
    this.#ballastBytes = isNeeded ? 0 : await this.#writeBallast(wanted);
    return true;
  }

  /** Resolves to its size. A quota may leave less room than the file system tells. */
  async #writeBallast(bytes: number): Promise<number> {
    const { files } = this.#medium;
    try {
      const file = await files.create(BALLAST_FILE);
      // A file system may compress zeros away.
      await file.write([randomBytes(bytes)], 0).finally(() => file.close());
      return bytes;
    } catch (error) {
      if (!isNoSpace(error)) throw error;
      await files.remove(BALLAST_FILE);
      return 0;
    }
  }
}
