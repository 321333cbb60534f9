import { CostMeter } from '../base/cost.js';
import type { Steps } from '../base/pacing.js';
import type { Entry, Write } from '../model/entry.js';
import { ByteReader, type ByteWriter, NUMBER_BYTES, textBytes } from './bytes.js';
import { makePatch } from './patch.js';
import { bytesOfWrite, type Commit, type Head } from './store.js';

const BEFORE = 1;
const BEFORE_EXPIRES = 2;
const AFTER = 4;
const AFTER_EXPIRES = 8;
const PATCHED = 16;

/** Smaller values are logged whole, since reading a patched write takes a lookup. */
const MIN_PATCHED_BYTES = 512;
/** About how many bytes a reader shifts in the time that it takes to apply one byte of a patch. */
const MOVES_A_BYTE = 512;

/** A write of which the log has only the patch that turns the value after it into the value before. */
export interface PatchedWrite {
  readonly key: string;
  /** Of the entries before and after. */
  readonly expiredAt: number;
  readonly expiresAt: number;
  readonly afterBytes: number;
  readonly undo: Uint8Array;
}

/** A commit as its change record has it. `LogExpander` makes it whole. */
export interface StoredCommit extends Omit<Commit, 'writes'> {
  readonly writes: readonly (Write | PatchedWrite)[];
}

export function isPatched(write: Write | PatchedWrite): write is PatchedWrite {
  return 'undo' in write;
}

export const HEAD_BYTES = 4 * NUMBER_BYTES;
const NO_BYTES = new Uint8Array(0);

export function writeHead(writer: ByteWriter, head: Head): ByteWriter {
  return writer.uint(head.revision).uint(head.stamp).uint(head.size).float(head.nextExpiry);
}

export function readHead(reader: ByteReader): Head {
  return {
    revision: reader.uint(),
    stamp: reader.uint(),
    size: reader.uint(),
    nextExpiry: reader.float(),
  };
}

/** The most that `writeCommit` writes. */
export function commitBytes(commit: Commit): number {
  let capacity = HEAD_BYTES + 2 * NUMBER_BYTES;
  for (const { key, before, after } of commit.writes) {
    capacity += textBytes(key) + 7 * NUMBER_BYTES;
    capacity += (before?.value.length ?? 0) + (after?.value.length ?? 0);
  }
  return capacity;
}

/** Returns the values after the patched writes, which the record lacks. */
export function* writeCommit(
  writer: ByteWriter,
  commit: Commit,
  meter = new CostMeter(),
): Steps<Uint8Array[]> {
  const omitted: Uint8Array[] = [];
  writeHead(writer, commit.head).uint(commit.previousStamp).float(commit.time);
  for (const write of commit.writes) {
    const { key, before, after } = write;
    const undo = before && after && undoPatch(before.value, after.value);
    const flags = flagsOf(before, BEFORE, BEFORE_EXPIRES) | flagsOf(after, AFTER, AFTER_EXPIRES);
    writer.uint(undo ? flags | PATCHED : flags).text(key);
    if (before?.expiresAt) writer.float(before.expiresAt);
    if (before && !undo) writer.bytes(before.value);
    if (after?.expiresAt) writer.float(after.expiresAt);
    if (after && undo) {
      writer.uint(after.value.length).bytes(undo);
      omitted.push(after.value);
    } else if (after) writeDifference(writer, before?.value ?? NO_BYTES, after.value);
    if (meter.add(bytesOfWrite(write))) yield;
  }
  return omitted;
}

/**
 * Undefined if the write is logged whole. A reader applies a key's patches from its next whole value
 * back, so some writes are logged whole by chance: at odds that double the log's size on average, and
 * keep the work for one write in proportion to its value.
 */
function undoPatch(before: Uint8Array, after: Uint8Array): Uint8Array | undefined {
  if (Math.min(before.length, after.length) < MIN_PATCHED_BYTES) return undefined;
  const patch = makePatch(after, before);
  if (patch === undefined) return undefined;
  const cost = 2 * NUMBER_BYTES + patch.bytes.length + patch.movedBytes / MOVES_A_BYTE;
  return Math.random() * before.length < cost ? undefined : patch.bytes;
}

function readCommitHeader(reader: ByteReader): Omit<Commit, 'writes'> {
  return { head: readHead(reader), previousStamp: reader.uint(), time: reader.float() };
}

/** Needs only the start of the record. */
export function timeOfCommit(record: Uint8Array): number {
  return readCommitHeader(new ByteReader(record)).time;
}

export function* decodeCommit(record: Uint8Array, meter = new CostMeter()): Steps<StoredCommit> {
  const reader = new ByteReader(record);
  const { head, previousStamp, time } = readCommitHeader(reader);
  const writes: (Write | PatchedWrite)[] = [];
  while (!reader.done) {
    const flags = reader.uint();
    const key = reader.text();
    if (flags & PATCHED) {
      const expiredAt = flags & BEFORE_EXPIRES ? reader.float() : 0;
      const expiresAt = flags & AFTER_EXPIRES ? reader.float() : 0;
      writes.push({ key, expiredAt, expiresAt, afterBytes: reader.uint(), undo: reader.bytes() });
      if (meter.add()) yield;
      continue;
    }
    let before: Entry | undefined;
    let after: Entry | undefined;
    if (flags & BEFORE) {
      const expiresAt = flags & BEFORE_EXPIRES ? reader.float() : 0;
      before = { value: reader.bytes(), expiresAt };
    }
    if (flags & AFTER) {
      const expiresAt = flags & AFTER_EXPIRES ? reader.float() : 0;
      after = { value: readDifference(reader, before?.value ?? NO_BYTES), expiresAt };
    }
    writes.push({ key, before, after });
    if (meter.add(after?.value.length)) yield;
  }
  return { head, previousStamp, time, writes };
}

export function* decodeCommits(records: readonly Uint8Array[]): Steps<StoredCommit[]> {
  const meter = new CostMeter();
  const commits: StoredCommit[] = [];
  for (const record of records) commits.push(yield* decodeCommit(record, meter));
  return commits;
}

/** The commit with no old values, for a store that has no room to log it. Its entries come out the same. */
export function withoutOldValues(commit: Commit): Commit {
  const writes = commit.writes.map(({ key, before, after }) => {
    return { key, before: before && { value: NO_BYTES, expiresAt: before.expiresAt }, after };
  });
  return { ...commit, writes };
}

function flagsOf(entry: Entry | undefined, present: number, expires: number): number {
  if (!entry) return 0;
  return entry.expiresAt === 0 ? present : present | expires;
}

/** Most updates change one field, so leaving out the shared start and end halves the log. */
function writeDifference(writer: ByteWriter, before: Uint8Array, after: Uint8Array): void {
  const shared = Math.min(before.length, after.length);
  let start = 0;
  while (start < shared && before[start] === after[start]) start++;
  let end = 0;
  while (
    end < shared - start &&
    before[before.length - 1 - end] === after[after.length - 1 - end]
  ) {
    end++;
  }
  writer.uint(start).uint(end);
  writer.bytes(after, start, after.length - end);
}

function readDifference(reader: ByteReader, before: Uint8Array): Uint8Array {
  const start = reader.uint();
  const end = reader.uint();
  const middle = reader.bytes();
  if (start + end === 0) return middle;
  const after = Buffer.allocUnsafe(start + middle.length + end);
  if (after.length === before.length) {
    after.set(before);
  } else {
    after.set(before.subarray(0, start));
    after.set(before.subarray(before.length - end), start + middle.length);
  }
  after.set(middle, start);
  return after;
}
