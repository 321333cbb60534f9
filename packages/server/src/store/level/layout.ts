import { ByteReader, ByteWriter, NUMBER_BYTES } from '../bytes.js';
import { HEAD_BYTES, readHead, writeHead } from '../commit-record.js';
import type { Head } from '../store.js';

// The keys of the embedded store. docs/storage.md has them as a table.

export const FORMAT = 1;
export const FORMAT_KEY = '!sojourn';
export const MAPS = { gte: 'm', lt: 'n' };
export const RECEIPTS = { gte: 'r', lt: 's' };

/** A run of keys that belongs to one map. */
export interface Section {
  readonly prefix: string;
  /**
   * Keys that are stored just outside the section. LevelDB steps over deleted keys until it finds
   * a live one, so without them a read could wade through all that a neighbour has deleted.
   */
  readonly start: string;
  readonly end: string;
}

export interface Sections {
  readonly entries: Section;
  readonly expiries: Section;
  readonly log: Section;
}

export function sectionsOf(mapId: number): Sections {
  const section = (kind: string): Section => {
    const name = kind + mapId.toString(36);
    return { prefix: `${name}#`, start: `${name}!`, end: `${name}$` };
  };
  return { entries: section('e'), expiries: section('x'), log: section('l') };
}

export interface MapRecord {
  readonly id: number;
  readonly head: Head;
  /** The bytes of all the log records that the map has ever had. */
  readonly logEnd: number;
}

export function encodeMap({ id, head, logEnd }: MapRecord): Uint8Array {
  const writer = new ByteWriter(HEAD_BYTES + 2 * NUMBER_BYTES);
  return writeHead(writer.uint(id), head).uint(logEnd).finish();
}

export function decodeMap(record: Uint8Array): MapRecord {
  const reader = new ByteReader(record);
  return { id: reader.uint(), head: readHead(reader), logEnd: reader.uint() };
}

const float = Buffer.alloc(8);

/** Positive doubles sort as their bytes do. */
export function expiryKey({ prefix }: Section, expiresAt: number, key: string): string {
  float.writeDoubleBE(expiresAt);
  return prefix + float.toString('hex') + key;
}

export function parseExpiryKey({ prefix }: Section, stored: string): [number, string] {
  const keyStart = prefix.length + 2 * float.length;
  float.write(stored.slice(prefix.length, keyStart), 'hex');
  return [float.readDoubleBE(), stored.slice(keyStart)];
}

/** All that trimming needs to know of a log record. It is in the key, so no value is read. */
export interface LogMark {
  readonly revision: number;
  readonly time: number;
  /** The map's `logEnd` before this record. */
  readonly offset: number;
}

export function logKeyStart({ prefix }: Section, revision: number): string {
  return prefix + revision.toString(16).padStart(14, '0');
}

export function logKey(log: Section, { revision, time, offset }: LogMark): string {
  return `${logKeyStart(log, revision)},${time},${offset}`;
}

export function parseLogKey({ prefix }: Section, stored: string): LogMark {
  const [revision, time, offset] = stored.slice(prefix.length).split(',');
  return { revision: Number(`0x${revision}`), time: Number(time), offset: Number(offset) };
}
