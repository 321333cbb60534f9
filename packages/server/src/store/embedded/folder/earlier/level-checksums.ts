// Verifies the checksums in LevelDB's own files, which LevelDB as we run it ignores in a table, and
// in a log answers by dropping records without a word. The layouts are in its doc/log_format.md and
// doc/table_format.md.
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';

const CRC32C = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

function extend(crc: number, byte: number): number {
  return (CRC32C[(crc ^ byte) & 0xff] as number) ^ (crc >>> 8);
}

/** As LevelDB stores a running checksum. */
function masked(running: number): number {
  const crc = ~running;
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0;
}

const LOG_BLOCK_BYTES = 32 * 1024;
const LOG_HEADER_BYTES = 7;
const SECTOR_BYTES = 512;
const BLANK_SECTOR = Buffer.alloc(SECTOR_BYTES);

/** `torn`: it ends as a crash could leave it. */
type Verdict = 'sound' | 'torn' | 'damaged';

function hasBlankSector(file: Buffer, from: number, to: number): boolean {
  for (let at = from; at < to; at += SECTOR_BYTES - (at % SECTOR_BYTES)) {
    const part = file.subarray(at, at + SECTOR_BYTES - (at % SECTOR_BYTES));
    if (part.equals(BLANK_SECTOR.subarray(0, part.length))) return true;
  }
  return false;
}

function verifyLog(file: Buffer): Verdict {
  for (let at = 0; at < file.length; ) {
    const blockLeft = LOG_BLOCK_BYTES - (at % LOG_BLOCK_BYTES);
    if (blockLeft < LOG_HEADER_BYTES) {
      at += blockLeft;
      continue;
    }
    if (at + LOG_HEADER_BYTES > file.length) return 'torn';
    const size = LOG_HEADER_BYTES + file.readUInt16LE(at + 4);
    if (size > blockLeft) return 'damaged';
    if (at + size > file.length) return 'torn';
    let crc = -1;
    for (let index = at + 6; index < at + size; index++) crc = extend(crc, file[index] as number);
    if (masked(crc) !== file.readUInt32LE(at)) {
      return hasBlankSector(file, at, at + size) ? 'torn' : 'damaged';
    }
    at += size;
  }
  return 'sound';
}

const FOOTER_BYTES = 48;
const TABLE_MAGIC = 0xdb4775248b80fb57n;

/** Blocks lie end to end, each closed by a type byte and its checksum, so no index is needed. */
function verifyTable(file: Buffer): Verdict {
  const end = file.length - FOOTER_BYTES;
  if (end < 0 || file.readBigUInt64LE(file.length - 8) !== TABLE_MAGIC) return 'torn';
  /** The end of the block that starts at `start`, if it is past `after`. */
  const blockEnd = (start: number, after: number): number | undefined => {
    let crc = -1;
    for (let at = start; at + 5 <= end; at++) {
      const byte = file[at] as number;
      crc = extend(crc, byte);
      if (byte <= 1 && at + 5 > after && masked(crc) === file.readUInt32LE(at + 1)) return at + 5;
    }
    return undefined;
  };
  for (let [previous, start] = [0, 0]; start < end; ) {
    const next = blockEnd(start, start);
    if (next !== undefined) previous = start;
    // Four bytes of data may equal the running checksum by chance, and end a block too soon.
    start = next ?? blockEnd(previous, start) ?? -1;
    if (start < 0) return 'damaged';
  }
  return 'sound';
}

export const TABLE_FILE = /^\d+\.(ldb|sst)$/;
export const LOG_FILE = /^\d+\.log$/;
export const MANIFEST_FILE = /^MANIFEST-\d+$/;

/** The files that are not sound, among those that match one of `kinds`. */
export async function unsoundFiles(
  folder: string,
  kinds: readonly RegExp[],
): Promise<{ name: string; verdict: Verdict }[]> {
  const found: { name: string; verdict: Verdict }[] = [];
  for (const name of (await readdir(folder)).sort()) {
    if (!kinds.some((kind) => kind.test(name))) continue;
    // A server that has the folder open may delete a file meanwhile. Its lock tells the rest.
    const file = await readFile(join(folder, name)).catch((error: NodeJS.ErrnoException) =>
      error.code === 'ENOENT' ? undefined : Promise.reject(error),
    );
    const verdict = file && (TABLE_FILE.test(name) ? verifyTable(file) : verifyLog(file));
    if (verdict !== undefined && verdict !== 'sound') found.push({ name, verdict });
  }
  return found;
}
