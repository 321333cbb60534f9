// What one atomic commit appends to the write-ahead log. docs/storage.md has the layout.
import { CostMeter } from '../../base/cost.js';
import type { Steps } from '../../base/pacing.js';
import { ByteReader, ByteWriter, NUMBER_BYTES, textBytes } from '../bytes.js';
import { commitBytes, decodeCommit, writeCommit } from '../commit-record.js';
import {
  bytesOfWrite,
  type Commit,
  type IndexChanges,
  type MapChange,
  type Receipts,
} from '../store.js';

export interface LoggedCommit {
  readonly map: string;
  readonly commit: Commit;
  /** As the map's change log keeps it. */
  readonly record: Uint8Array;
}

export interface LoggedReceipts extends Receipts {
  readonly time: number;
}

export interface WalMessage {
  readonly bytes: Uint8Array;
  readonly commits: readonly LoggedCommit[];
  readonly receipts: readonly LoggedReceipts[];
}

/** `Indexes` belongs to the commit before it. The change log does not keep it. */
const Part = { Commit: 1, Receipts: 2, Indexes: 3 } as const;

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

export function* encodeMessage(changes: readonly MapChange[]): Steps<WalMessage> {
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
      const lengthAt = writer.uint(Part.Commit).text(map).reserveUint32();
      const start = writer.length;
      yield* writeCommit(writer, commit, meter);
      writer.fillUint32(lengthAt, writer.length - start);
      commits.push({ map, commit, record: writer.finish(start) });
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
      commits.push({ map, commit: yield* decodeCommit(record), record });
    }
  }
  return { bytes, commits, receipts };
}

/** What applying one write costs, in the bytes of a message that cost as much. */
const WRITE_WEIGHT = 96;
const INDEX_ROW_WEIGHT = 32;

/** About what `weightOf` will say of the message of these changes. */
export function estimateWeight(changes: readonly MapChange[]): number {
  let weight = 0;
  for (const { commit } of changes) {
    for (const write of commit?.writes ?? []) weight += WRITE_WEIGHT + bytesOfWrite(write);
    if (commit?.indexChanges)
      weight += indexBytes(commit.indexChanges) + INDEX_ROW_WEIGHT * indexRowCount(commit);
  }
  return weight;
}

/** About the memory that a message takes in the memtables, and the work of replaying it. */
export function weightOf({ bytes, commits, receipts }: WalMessage): number {
  let weight = bytes.length + WRITE_WEIGHT * receipts.length;
  for (const { commit } of commits) {
    weight += WRITE_WEIGHT * (1 + commit.writes.length) + INDEX_ROW_WEIGHT * indexRowCount(commit);
  }
  return weight;
}
