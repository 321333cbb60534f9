import { CostMeter } from '../base/cost.js';
import type { Steps } from '../base/pacing.js';
import type { Entry, Write } from '../model/entry.js';
import { ByteReader, type ByteWriter, NUMBER_BYTES, textBytes } from './bytes.js';
import { bytesOfWrite, type Commit, type Head } from './store.js';

const BEFORE = 1;
const BEFORE_EXPIRES = 2;
const AFTER = 4;
const AFTER_EXPIRES = 8;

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

export function* writeCommit(writer: ByteWriter, commit: Commit, meter = new CostMeter()): Steps {
  writeHead(writer, commit.head).uint(commit.previousStamp).float(commit.time);
  for (const write of commit.writes) {
    const { key, before, after } = write;
    writer.uint(flagsOf(before, BEFORE, BEFORE_EXPIRES) | flagsOf(after, AFTER, AFTER_EXPIRES));
    writer.text(key);
    if (before?.expiresAt) writer.float(before.expiresAt);
    if (before) writer.bytes(before.value);
    if (after?.expiresAt) writer.float(after.expiresAt);
    if (after) writeDifference(writer, before?.value ?? NO_BYTES, after.value);
    if (meter.add(bytesOfWrite(write))) yield;
  }
}

function readCommitHeader(reader: ByteReader): Omit<Commit, 'writes'> {
  return { head: readHead(reader), previousStamp: reader.uint(), time: reader.float() };
}

/** Needs only the start of the record. */
export function timeOfCommit(record: Uint8Array): number {
  return readCommitHeader(new ByteReader(record)).time;
}

export function* decodeCommit(record: Uint8Array, meter = new CostMeter()): Steps<Commit> {
  const reader = new ByteReader(record);
  const { head, previousStamp, time } = readCommitHeader(reader);
  const writes: Write[] = [];
  while (!reader.done) {
    const flags = reader.uint();
    const key = reader.text();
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

export function* decodeCommits(records: readonly Uint8Array[]): Steps<Commit[]> {
  const meter = new CostMeter();
  const commits: Commit[] = [];
  for (const record of records) commits.push(yield* decodeCommit(record, meter));
  return commits;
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
