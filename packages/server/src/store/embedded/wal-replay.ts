import type { LogFiles } from './medium.js';
import {
  FRAGMENT_HEADER_BYTES,
  Fragment,
  nextRecordStart,
  readRecord,
  SECTOR_BYTES,
  seedAt,
  type WalPosition,
} from './wal-record.js';

export const WAL_START: WalPosition = { file: 1, offset: SECTOR_BYTES };

export interface WalVisitor {
  message(bytes: Buffer): Promise<void>;
  /** Throws to stop, or returns to go on with the next record that can be read. */
  damage(what: string): void;
}

export interface WalEnd {
  readonly position: WalPosition;
  readonly fileSize: number;
  /** It may have been read from the system's cache, and never have reached the disk. */
  readonly lastRecord: (WalPosition & { readonly bytes: Uint8Array }) | undefined;
}

async function contentsOf(files: LogFiles, number: number): Promise<Buffer | undefined> {
  const file = await files.open(number);
  return file?.readAll().finally(() => file.close());
}

/** Whether a file from this number on holds a record beside its header. */
export async function holdsRecords(files: LogFiles, fromNumber: number): Promise<boolean> {
  for (const number of await files.list()) {
    const contents = number >= fromNumber ? await contentsOf(files, number) : undefined;
    if (contents && nextRecordStart(contents, SECTOR_BYTES) !== undefined) return true;
  }
  return false;
}

/** Gives the visitor each whole message that starts at or after `from`. It changes no file. */
export async function replayWal(
  files: LogFiles,
  salt: number,
  from: WalPosition,
  visitor: WalVisitor,
): Promise<WalEnd> {
  const assembler = new Assembler();
  const damage = (what: string): void => {
    assembler.forget();
    visitor.damage(what);
  };
  let lastRecord: WalEnd['lastRecord'];
  for (let { file, offset } = from; ; file++, offset = SECTOR_BYTES) {
    const name = `the write-ahead log's file ${files.nameOf(file)}`;
    const found = await contentsOf(files, file);
    const contents = found ?? Buffer.alloc(0);
    const header = readRecord(contents, 0, seedAt(salt, { file, offset: 0 }));
    const isWhole = typeof header === 'object' && header.body.readUInt32BE() === contents.length;
    if (!isWhole)
      damage(`${name} ${found ? 'is cut short, or has a damaged header' : 'is missing'}`);

    while (offset < contents.length) {
      const record = readRecord(contents, offset, seedAt(salt, { file, offset }));
      if (typeof record === 'object') {
        for (const message of assembler.add(record.body)) await visitor.message(message);
        lastRecord = { file, offset, bytes: contents.subarray(offset, record.end) };
        offset = record.end;
        continue;
      }
      // Records are written one at a time, so only the very last one can be torn.
      const next = nextRecordStart(contents, offset + SECTOR_BYTES);
      const isLast = next === undefined && !(await holdsRecords(files, file + 1));
      if (record === 'damaged' || !isLast) damage(`${name} fails its checksum at byte ${offset}`);
      if (isLast) return { position: { file, offset }, fileSize: contents.length, lastRecord };
      offset = next ?? contents.length;
    }
    if (!isWhole && !(await holdsRecords(files, file + 1))) {
      return { position: { file, offset }, fileSize: contents.length, lastRecord };
    }
  }
}

/** Joins fragments. A message that lacks one was never acknowledged, or is in the checkpoint. */
class Assembler {
  readonly #partial = new Map<number, Buffer[]>();

  *add(body: Buffer): Generator<Buffer> {
    for (let at = 0; at < body.length; ) {
      const flags = body.readUInt32BE(at);
      const id = body.readUInt32BE(at + 4);
      const start = at + FRAGMENT_HEADER_BYTES;
      at = start + (flags >>> Fragment.LengthShift);
      const parts = flags & Fragment.First ? [] : this.#partial.get(id);
      if (parts === undefined) continue;
      parts.push(body.subarray(start, at));
      if (flags & Fragment.Last) {
        this.#partial.delete(id);
        yield parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts);
      } else {
        this.#partial.set(id, parts);
      }
    }
  }

  forget(): void {
    this.#partial.clear();
  }
}
