import { randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { type FileHandle, open, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CommandError, LineError, systemFailure } from '../failure.js';

const CHUNK_BYTES = 64 * 1024;

/** A file that can be read more than once, so that all of it is checked before any is used. */
export class InputFile {
  readonly name: string;
  readonly size: number;
  readonly #handle: FileHandle;
  #position = 0;

  constructor(name: string, handle: FileHandle, size: number) {
    this.name = name;
    this.size = size;
    this.#handle = handle;
  }

  /** How far the latest reading has come. */
  get percent(): string {
    return `${Math.floor((100 * this.#position) / Math.max(1, this.size))}%`;
  }

  /** Up to `length` bytes: fewer only at the end of the file. */
  async read(position: number, length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe(Math.max(0, Math.min(length, this.size - position)));
    for (let filled = 0; filled < bytes.length; ) {
      const { bytesRead } = await this.#handle.read(bytes, { offset: filled, position });
      if (bytesRead === 0) throw new CommandError(`${this.name} shrank while it was being read.`);
      filled += bytesRead;
      position += bytesRead;
    }
    this.#position = position;
    return bytes;
  }

  async *chunks(): AsyncGenerator<Buffer> {
    for (let position = 0; position < this.size; position += CHUNK_BYTES) {
      yield await this.read(position, CHUNK_BYTES);
    }
  }
}

/** A pipe can be read only once, so it is copied to a file that has no name. */
async function spool(source: AsyncIterable<Buffer>): Promise<FileHandle> {
  const path = join(tmpdir(), `sojourn-${randomUUID()}`);
  const handle = await open(path, 'wx+', 0o600);
  await rm(path);
  await writeFile(handle, source);
  return handle;
}

async function openRereadable(path: string): Promise<FileHandle> {
  if (path === '-') return spool(process.stdin);
  const status = await stat(path);
  if (status.isDirectory()) throw new CommandError(`Cannot read ${path}: it is a folder.`);
  return status.isFile() ? open(path) : spool(createReadStream(path));
}

/** Opens `path`, or standard input for `-`, and puts its name into the errors that have a line. */
export async function withInput<T>(path: string, use: (file: InputFile) => Promise<T>): Promise<T> {
  const name = path === '-' ? 'standard input' : path;
  const handle = await openRereadable(path).catch((error: unknown) => {
    throw systemFailure(`Cannot read ${name}`, error);
  });
  try {
    return await use(new InputFile(name, handle, (await handle.stat()).size));
  } catch (error) {
    throw error instanceof LineError ? new CommandError(`${name}, ${error.message}`) : error;
  } finally {
    await handle.close();
  }
}
