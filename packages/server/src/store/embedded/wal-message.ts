// What one atomic commit appends to the write-ahead log. docs/storage.md has the layout.
import { CostMeter } from '../../base/cost.js';
import type { Steps } from '../../base/pacing.js';
import type { Entry, Write } from '../../model/entry.js';
import { ByteReader, ByteWriter, NUMBER_BYTES, textBytes } from '../bytes.js';
import {
  commitBytes,
  decodeCommit,
  isPatched,
  type StoredCommit,
  withoutOldValues,
  writeCommit,
} from '../commit-record.js';
import {
  bytesOfWrite,
  type Commit,
  type IndexChanges,
  type MapChange,
  type Receipts,
} from '../store.js';
import { SECTOR_BYTES } from './wal-record.js';

export interface LoggedCommit {
  readonly map: string;
  /** Of the entries before its writes, only the expiries can be relied on. */
  readonly commit: Commit;
  /** As the map's change log keeps it. Undefined if there was no room, and the log starts after it. */
  readonly record: Uint8Array | undefined;
}

export interface LoggedReceipts extends Receipts {
  readonly time: number;
}

export interface WalMessage {
  readonly bytes: Uint8Array;
  readonly commits: readonly LoggedCommit[];
  readonly receipts: readonly LoggedReceipts[];
}

/** `Indexes` belongs to the commit before it. The change log keeps neither that nor `Unlogged`. */
const Part = { Commit: 1, Receipts: 2, Indexes: 3, Unlogged: 4 } as const;

function indexBytes({ catalog, added, removed }: IndexChanges): number {
  let bytes = 5 * NUMBER_BYTES + (catalog?.length ?? 0);
  for (const rows of [added, removed]) for (const { length } of rows) bytes += 3 + length;
  return bytes;
}

function* writeIndexChanges(writer: ByteWriter, changes: IndexChanges, meter: CostMeter): Steps {
  const { catalog, added, removed } = changes;
  writer.uint(Part.Indexes).uint(Number(catalog !== undefined));
  if (catalog !== undefined) writer.bytes(catalog);
  for (const rows of [added, removed]) {
    writer.uint(rows.length);
    for (const row of rows) {
      writer.latin1(row);
      if (meter.add(row.length)) yield;
    }
  }
}

function readIndexChanges(reader: ByteReader): IndexChanges {
  const rows = (): string[] => Array.from({ length: reader.uint() }, () => reader.text('latin1'));
  const catalog = reader.uint() === 1 ? reader.bytes() : undefined;
  return { catalog, added: rows(), removed: rows() };
}

function indexRowCount({ indexChanges }: Commit): number {
  return indexChanges ? indexChanges.added.length + indexChanges.removed.length : 0;
}

export function receiptsBytes({ client, outcomes }: Receipts): number {
  return textBytes(client) + 5 * NUMBER_BYTES + outcomes.length;
}

export function writeReceipts(writer: ByteWriter, receipts: LoggedReceipts): ByteWriter {
  const { client, epoch, lastId, floor, time, outcomes } = receipts;
  return writer.text(client).uint(epoch).uint(lastId).uint(floor).float(time).bytes(outcomes);
}

export function readReceipts(reader: ByteReader): LoggedReceipts {
  return {
    client: reader.text(),
    epoch: reader.uint(),
    lastId: reader.uint(),
    floor: reader.uint(),
    time: reader.float(),
    outcomes: reader.bytes(),
  };
}

/** Unless the message `isLogged`, its commits leave out the old values, and end their maps' change logs. */
export function* encodeMessage(given: readonly MapChange[], isLogged: boolean): Steps<WalMessage> {
  const changes = isLogged
    ? given
    : given.map(({ commit, ...rest }) => ({ ...rest, commit: commit && withoutOldValues(commit) }));
  let capacity = 0;
  for (const { map, commit, receipts } of changes) {
    if (commit !== undefined) capacity += NUMBER_BYTES + textBytes(map) + commitBytes(commit);
    if (commit?.indexChanges) capacity += indexBytes(commit.indexChanges);
    for (const each of receipts) capacity += 1 + receiptsBytes(each);
  }
  const writer = new ByteWriter(capacity);
  const meter = new CostMeter();
  const commits: LoggedCommit[] = [];
  const logged: LoggedReceipts[] = [];
  for (const { map, commit, receipts } of changes) {
    if (commit !== undefined) {
      writer.uint(isLogged ? Part.Commit : Part.Unlogged).text(map);
      const lengthAt = writer.reserveUint32();
      const start = writer.length;
      const omitted = yield* writeCommit(writer, commit, meter);
      writer.fillUint32(lengthAt, writer.length - start);
      commits.push({ map, commit, record: isLogged ? writer.finish(start) : undefined });
      // With these, a replay needs no page of the trees.
      for (const value of omitted) writer.raw(value);
      if (commit.indexChanges) yield* writeIndexChanges(writer, commit.indexChanges, meter);
    }
    for (const { client, epoch, lastId, floor, outcomes } of receipts) {
      const timed = { client, epoch, lastId, floor, outcomes, time: commit?.time ?? Date.now() };
      writeReceipts(writer.uint(Part.Receipts), timed);
      logged.push(timed);
    }
  }
  return { bytes: writer.finish(), commits, receipts: logged };
}

export function* decodeMessage(bytes: Uint8Array): Steps<WalMessage> {
  const reader = new ByteReader(bytes);
  const commits: LoggedCommit[] = [];
  const receipts: LoggedReceipts[] = [];
  while (!reader.done) {
    const part = reader.uint();
    if (part === Part.Receipts) receipts.push(readReceipts(reader));
    else if (part === Part.Indexes) {
      const last = commits.pop() as LoggedCommit;
      commits.push({ ...last, commit: { ...last.commit, indexChanges: readIndexChanges(reader) } });
    } else {
      const map = reader.text();
      const record = reader.bytes(reader.uint32());
      const commit = withValuesAfter(yield* decodeCommit(record), reader);
      commits.push({ map, commit, record: part === Part.Commit ? record : undefined });
    }
  }
  return { bytes, commits, receipts };
}

function withValuesAfter(commit: StoredCommit, reader: ByteReader): Commit {
  const writes = commit.writes.map((write): Write => {
    if (!isPatched(write)) return write;
    const after = { value: reader.bytes(write.afterBytes), expiresAt: write.expiresAt };
    return { key: write.key, before: { value: after.value, expiresAt: write.expiredAt }, after };
  });
  return { ...commit, writes };
}

/** What applying one write costs, in the bytes of a message that cost as much. */
const WRITE_WEIGHT = 96;
const INDEX_ROW_WEIGHT = 32;

/** What a page spends on a row beside its key and value. */
const ROW_OVERHEAD = 12;

export interface CommitSize {
  /** About what `weightOf` will say of its message, at most. */
  weight: number;
  /** About what its message takes without the old values, and what those add at most. */
  newBytes: number;
  oldBytes: number;
  /** What it adds to the entries and index rows, less what it takes from them. */
  growth: number;
}

export function sizeOf(changes: readonly { readonly commit: Commit | undefined }[]): CommitSize {
  const size = { weight: 0, newBytes: 0, oldBytes: 0, growth: 0 };
  for (const { commit } of changes) {
    if (commit === undefined) continue;
    for (const write of commit.writes) {
      const { key, before, after } = write;
      size.weight += WRITE_WEIGHT + bytesOfWrite(write);
      size.newBytes += NUMBER_BYTES + key.length + (after?.value.length ?? 0);
      size.oldBytes += before?.value.length ?? 0;
      size.growth += storedBytes(key, after) - storedBytes(key, before);
    }
    const { indexChanges } = commit;
    if (indexChanges === undefined) continue;
    const rowBytes = indexBytes(indexChanges);
    size.weight += rowBytes + INDEX_ROW_WEIGHT * indexRowCount(commit);
    size.newBytes += rowBytes;
    for (const { length } of indexChanges.added) size.growth += ROW_OVERHEAD + length;
    for (const { length } of indexChanges.removed) size.growth -= ROW_OVERHEAD + length;
  }
  return size;
}

function storedBytes(key: string, entry: Entry | undefined): number {
  if (entry === undefined) return 0;
  // An entry that expires has a second row, and its time in both.
  const expiryBytes = entry.expiresAt > 0 ? ROW_OVERHEAD + key.length + 2 * NUMBER_BYTES : 0;
  return ROW_OVERHEAD + key.length + entry.value.length + expiryBytes;
}

/** About the memory that a message takes in the memtables, the work of replaying it, and its room on disk. */
export function weightOf({ bytes, commits, receipts }: WalMessage): number {
  let weight = bytes.length + WRITE_WEIGHT * receipts.length;
  for (const { commit } of commits) {
    weight += WRITE_WEIGHT * (1 + commit.writes.length) + INDEX_ROW_WEIGHT * indexRowCount(commit);
  }
  return Math.max(weight, SECTOR_BYTES * Math.ceil(bytes.length / SECTOR_BYTES));
}
