// What the embedded store is kept on: a folder, memory, or a test's simulation of a disk.

/** It may lose or garble its bytes: the store checks all that it reads. */
export interface File {
  /** Both give fewer bytes if the file ends first. */
  read(offset: number, length: number): Promise<Buffer>;
  readSync(offset: number, length: number): Buffer;
  size(): Promise<number>;
  /** The caller does not change the chunks afterwards. */
  write(chunks: readonly Uint8Array[], offset: number): Promise<void>;
  /** Makes the writes durable. After a failure, any part of them may be. */
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** Creating, renaming and removing a file are durable only after `syncNames`. */
export interface Files {
  list(): Promise<string[]>;
  /** Replaces any file of this name by an empty one. */
  create(name: string): Promise<File>;
  open(name: string): Promise<File | undefined>;
  rename(from: string, to: string): Promise<void>;
  remove(name: string): Promise<void>;
  syncNames(): Promise<void>;
  freeBytes(): Promise<number>;
}

export interface LogFile {
  readAll(): Promise<Buffer>;
  /** Both return once the bytes are durable. After a failure, any part of them may be. */
  write(bytes: Uint8Array, offset: number): Promise<void>;
  writeSync(bytes: Uint8Array, offset: number): void;
  close(): Promise<void>;
}

/** The numbered files of the write-ahead log. */
export interface LogFiles {
  nameOf(number: number): string;
  list(): Promise<number[]>;
  /** What all of them take. */
  bytes(): Promise<number>;
  /**
   * Replaces any file of this number by a durable one of `size` bytes: `start`, then zeros. In one that
   * `isSparse`, the zeros are a hole, which takes no room until it is written.
   */
  create(number: number, start: Uint8Array, size: number, isSparse: boolean): Promise<LogFile>;
  open(number: number): Promise<LogFile | undefined>;
  remove(numbers: readonly number[]): Promise<void>;
}

export interface Medium {
  /** Starts a sentence. */
  readonly name: string;
  /** What to do about damage. */
  readonly remedy: string;
  /** How to get more room, after "Delete entries, or". */
  readonly moreRoom: string;
  readonly files: Files;
  /** Undefined where nothing outlives the process. */
  readonly logFiles: LogFiles | undefined;
  close(): Promise<void>;
}

export function numberedName(prefix: string, number: number): string {
  return `${prefix}-${String(number).padStart(6, '0')}`;
}

export function isNoSpace(error: unknown): boolean {
  return ['ENOSPC', 'EDQUOT'].includes((error as NodeJS.ErrnoException | undefined)?.code ?? '');
}
