// The root of all that a folder holds. docs/storage.md has the layout.
import { crc32 } from 'node:zlib';
import { ByteReader, ByteWriter, NUMBER_BYTES, textBytes } from '../bytes.js';
import { checkFormat } from '../failures.js';
import type { Files, Medium } from './medium.js';
import { PAGE_REF_BYTES, type PageRef, readPageRef, writePageRef } from './page.js';
import { FILE_KINDS, type FileKind, type PageFile } from './page-files.js';
import type { WalPosition } from './wal-record.js';

export const FORMAT = 3;
/** Two copies of one record. */
export const CHECKPOINT_FILES = ['checkpoint', 'checkpoint.copy'];

export interface Checkpoint {
  readonly storeId: string;
  readonly secret: string;
  /** Rises with each one. */
  readonly number: number;
  /** Every message that the trees may lack starts at or after this. */
  readonly replayFrom: WalPosition;
  readonly catalog: PageRef | undefined;
  readonly receipts: PageRef | undefined;
  readonly files: readonly PageFile[];
}

function encode(checkpoint: Checkpoint): Buffer {
  const { storeId, secret, replayFrom, files } = checkpoint;
  const capacity = textBytes(storeId + secret) + 2 * PAGE_REF_BYTES;
  const writer = new ByteWriter(capacity + (6 + 5 * files.length) * NUMBER_BYTES);
  const checksumAt = writer.reserveUint32();
  writer.uint(FORMAT).text(storeId).text(secret).uint(checkpoint.number);
  writer.uint(replayFrom.file).uint(replayFrom.offset);
  writePageRef(writePageRef(writer, checkpoint.catalog), checkpoint.receipts);
  for (const { number, kind, born, bytes, liveBytes } of files)
    writer.uint(number).uint(FILE_KINDS.indexOf(kind)).uint(born).uint(bytes).uint(liveBytes);
  writer.fillUint32(checksumAt, crc32(writer.finish(checksumAt + 4)));
  return writer.finish();
}

/** Undefined for a record that is missing or fails its checksum. Format 2 has the same frame. */
export function verifiedFields(record: Buffer | undefined): ByteReader | undefined {
  if (record === undefined || record.length <= 4) return undefined;
  const reader = new ByteReader(record);
  return reader.uint32() === crc32(record.subarray(4)) ? reader : undefined;
}

function decode(record: Buffer | undefined, place: string): Checkpoint | undefined {
  const reader = verifiedFields(record);
  if (reader === undefined) return undefined;
  checkFormat(reader.uint(), FORMAT, place);
  const checkpoint = {
    storeId: reader.text(),
    secret: reader.text(),
    number: reader.uint(),
    replayFrom: { file: reader.uint(), offset: reader.uint() },
    catalog: readPageRef(reader),
    receipts: readPageRef(reader),
    files: [] as PageFile[],
  };
  while (!reader.done) {
    const [number, kind] = [reader.uint(), FILE_KINDS[reader.uint()] as FileKind];
    const [born, bytes, liveBytes] = [reader.uint(), reader.uint(), reader.uint()];
    checkpoint.files.push({ number, kind, born, bytes, liveBytes });
  }
  return checkpoint;
}

/** Writes both copies under other names. This is the part of saving that needs room. */
export async function draftCheckpoint(files: Files, checkpoint: Checkpoint): Promise<void> {
  const record = encode(checkpoint);
  for (const name of CHECKPOINT_FILES) {
    const file = await files.create(`${name}.new`);
    try {
      await file.write([record], 0);
      await file.sync();
    } finally {
      await file.close();
    }
  }
}

/** The files that the draft names must be synced. After a failure, either copy may be the old or the new one. */
export async function publishDraft(files: Files): Promise<void> {
  // The record must not outlast the names of its files.
  await files.syncNames();
  for (const name of CHECKPOINT_FILES) await files.rename(`${name}.new`, name);
  await files.syncNames();
}

/** The copies that pass their checksums, the newest first. */
export async function loadCheckpoints({
  name,
  files,
}: Pick<Medium, 'name' | 'files'>): Promise<Checkpoint[]> {
  const copies: Checkpoint[] = [];
  for (const copy of CHECKPOINT_FILES) {
    const file = await files.open(copy);
    try {
      const checkpoint = decode(await file?.read(0, await file.size()), name);
      if (checkpoint !== undefined) copies.push(checkpoint);
    } finally {
      await file?.close();
    }
  }
  return copies.sort((a, b) => b.number - a.number);
}
