import { reasonOf } from '../../base/errors.js';
import { invariant } from '../../base/invariant.js';
import { outcomeUnknown, unavailable } from '../failures.js';
import { readAhead } from '../pages.js';
import { DiskSpeed } from './disk-speed.js';
import { isNoSpace, type LogFile, type LogFiles } from './medium.js';
import {
  bodyCapacity,
  FRAGMENT_HEADER_BYTES,
  Fragment,
  fileHeader,
  MAX_RECORD_BYTES,
  RECORD_HEADER_BYTES,
  SECTOR_BYTES,
  sealRecord,
  seedAt,
  type WalPosition,
} from './wal-record.js';
import { WAL_START, type WalEnd } from './wal-replay.js';

const MAX_INLINE_BYTES = 256 * 1024;
const FILE_GROWTH = 4;
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 1000;

interface Segment {
  readonly number: number;
  readonly size: number;
  readonly file: LogFile;
}

interface Append {
  readonly id: number;
  readonly message: Uint8Array;
  readonly mayBlock: boolean;
  /** How much of it is in records. */
  written: number;
  resolve(): void;
  reject(error: Error): void;
}

export interface WalOptions {
  readonly files: LogFiles;
  readonly salt: number;
  /** The most that a new file may take, in whole sectors. */
  fileBytes(): number;
  /** Whether a new file's zeros should be a hole. */
  isSparse(): boolean;
  /** Gives the error for the messages that a failure keeps out of the log. */
  explain(cause: unknown): Error;
  warn(message: string): void;
}

async function createSegment(
  { files, salt }: Pick<WalOptions, 'files' | 'salt'>,
  number: number,
  size: number,
  isSparse = false,
): Promise<Segment> {
  const header = fileHeader(salt, number, size);
  return { number, size, file: await files.create(number, header, size, isSparse) };
}

/**
 * The write-ahead log. Messages that wait share a record, and a record is one synced write into
 * space that reads as zeros. While records are small the zeros are written beforehand, so the sync has no
 * metadata to flush. A large message goes in fragments, with the small ones in between. A full file always has a successor.
 */
export class WriteAheadLog {
  /** Why it takes no messages for now. */
  problem: Error | undefined;
  readonly #options: WalOptions;
  readonly #speed = new DiskSpeed();
  readonly #buffer = Buffer.allocUnsafeSlow(MAX_RECORD_BYTES);
  #segment: Segment;
  #offset: number;
  #spare: Promise<Segment> | undefined;
  #queue: Append[] = [];
  #nextId = 0;
  #writing: Promise<void> | undefined;
  #retryTimer: NodeJS.Timeout | undefined;
  #closed = false;

  /** Starts an empty log in place of any other. */
  static async create(options: Pick<WalOptions, 'files' | 'salt'>, size: number): Promise<void> {
    await options.files.remove(await options.files.list());
    const { file } = await createSegment(options, WAL_START.file, size);
    await file.close();
  }

  /** Goes on where a replay ended. */
  static async resume(options: WalOptions, end: WalEnd): Promise<WriteAheadLog> {
    const { position, fileSize, lastRecord } = end;
    const open = async (number: number): Promise<LogFile> => {
      const file = await options.files.open(number);
      invariant(file !== undefined, 'a log file that was just replayed exists');
      return file;
    };
    const rewrite = async ({ file: number, offset }: WalPosition, bytes: Uint8Array) => {
      const file = await open(number);
      await file.write(bytes, offset).finally(() => file.close());
    };
    const mend = async (): Promise<void> => {
      if (lastRecord !== undefined) await rewrite(lastRecord, lastRecord.bytes);
      // What is left of a torn record must not pass for part of the next.
      await rewrite(position, Buffer.alloc(Math.min(MAX_RECORD_BYTES, fileSize - position.offset)));
    };
    const failure = await mend().catch((error) =>
      isNoSpace(error) ? error : Promise.reject(error),
    );
    const segment = { number: position.file, size: fileSize, file: await open(position.file) };
    const log = new WriteAheadLog(options, segment, position.offset);
    // On a disk with no room at all, the store can still be read.
    if (failure !== undefined) log.#fail(failure, [], mend);
    return log;
  }

  private constructor(options: WalOptions, segment: Segment, offset: number) {
    this.#options = options;
    this.#segment = segment;
    this.#offset = offset;
  }

  /** Every message that is appended from now on starts at or after this. */
  get position(): WalPosition {
    return { file: this.#segment.number, offset: this.#offset };
  }

  /** Resolves once the message is durable. If it `mayBlock`, a fast disk is synced on this thread. */
  append(message: Uint8Array, mayBlock = true): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.problem !== undefined) throw this.problem;
      this.#queue.push({
        id: this.#nextId++ >>> 0,
        message,
        mayBlock,
        written: 0,
        resolve,
        reject,
      });
      this.#writing ??= this.#drain();
    });
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#retryTimer);
    await this.#writing;
    this.problem ??= unavailable('it is closed');
    const spare = await this.#spare?.catch(() => undefined);
    await Promise.all([this.#segment.file.close(), spare?.file.close()]);
  }

  async #drain(): Promise<void> {
    // Lets the other messages of this tick join the first record.
    await undefined;
    while (this.#queue.length > 0) await this.#writeRecord();
    this.#writing = undefined;
  }

  async #writeRecord(): Promise<void> {
    const segment = this.#segment;
    const offset = this.#offset;
    const { record, completed } = this.#nextRecord(segment.size - offset);
    const end = offset + record.length;
    let successor: Segment | undefined;
    try {
      if (end === segment.size) successor = await this.#successor();
      else if (2 * end > segment.size) this.#spare ??= readAhead(this.#createSuccessor());
    } catch (error) {
      return this.#fail(error, [], () => this.#successor());
    }
    try {
      const startedAt = performance.now();
      const mayBlock = completed.every((append) => append.mayBlock);
      if (mayBlock && this.#speed.isFast && record.length <= MAX_INLINE_BYTES) {
        segment.file.writeSync(record, offset);
        this.#speed.noteInline(performance.now() - startedAt);
      } else {
        await segment.file.write(record, offset);
        this.#speed.notePooled(performance.now() - startedAt);
      }
    } catch (error) {
      const erase = (): Promise<void> => segment.file.write(Buffer.alloc(record.length), offset);
      return this.#fail(error, completed, erase);
    }
    this.#queue = this.#queue.filter((append) => !completed.includes(append));
    this.#offset = end;
    if (successor !== undefined) {
      [this.#segment, this.#offset, this.#spare] = [successor, SECTOR_BYTES, undefined];
      segment.file.close().catch(() => {});
    }
    for (const { resolve } of completed) resolve();
  }

  #nextRecord(roomBytes: number): { record: Buffer; completed: Append[] } {
    const buffer = this.#buffer;
    const limit = RECORD_HEADER_BYTES + bodyCapacity(Math.min(roomBytes, MAX_RECORD_BYTES));
    const left = ({ message, written }: Append): number => message.length - written;
    const completed: Append[] = [];
    // Small messages go first, but the oldest always gets half of the record.
    const [oldest] = this.#queue as [Append];
    const reserved = left(oldest) > limit ? limit >> 1 : 0;
    const others = this.#queue.slice(1).sort((a, b) => left(a) - left(b));
    const order = reserved > 0 ? [...others, oldest] : [oldest, ...others];
    let at = RECORD_HEADER_BYTES;
    for (const append of order) {
      const room = limit - (append === oldest ? 0 : reserved) - at - FRAGMENT_HEADER_BYTES;
      if (room <= 0) continue;
      const { id, message, written } = append;
      const length = Math.min(room, left(append));
      append.written += length;
      const first = written === 0 ? Fragment.First : 0;
      const last = left(append) === 0 ? Fragment.Last : 0;
      at = buffer.writeUInt32BE((length << Fragment.LengthShift) | first | last, at);
      at = buffer.writeUInt32BE(id, at);
      buffer.set(message.subarray(written, append.written), at);
      at += length;
      if (last) completed.push(append);
    }
    const seed = seedAt(this.#options.salt, this.position);
    return { record: sealRecord(buffer, at - RECORD_HEADER_BYTES, seed), completed };
  }

  /** A spare that failed is tried again: the disk may have room by now. */
  #successor(): Promise<Segment> {
    this.#spare = this.#spare?.catch(() => this.#createSuccessor()) ?? this.#createSuccessor();
    return this.#spare;
  }

  #createSuccessor(): Promise<Segment> {
    const { number, size } = this.#segment;
    const nextSize = Math.min(FILE_GROWTH * size, this.#options.fileBytes());
    return createSegment(this.#options, number + 1, nextSize, this.#options.isSparse());
  }

  /** `doubtful` messages may be whole on the disk. Nothing is appended until `repair` succeeds. */
  #fail(error: unknown, doubtful: readonly Append[], repair: () => Promise<unknown>): void {
    const problem = this.#options.explain(error);
    this.problem = problem;
    for (const append of this.#queue.splice(0)) {
      append.reject(doubtful.includes(append) ? outcomeUnknown(error) : problem);
    }
    this.#options.warn(`takes no writes for now: a write failed (${reasonOf(error)})`);
    this.#repairAfter(FIRST_RETRY_MS, repair);
  }

  #repairAfter(ms: number, repair: () => Promise<unknown>): void {
    if (this.#closed) return;
    const attempt = async (): Promise<void> => {
      try {
        await repair();
        this.problem = undefined;
        this.#options.warn('takes writes again');
      } catch {
        this.#repairAfter(Math.min(2 * ms, LONGEST_RETRY_MS), repair);
      }
      this.#writing = undefined;
    };
    this.#retryTimer = setTimeout(() => {
      this.#writing = attempt();
    }, ms);
  }
}
