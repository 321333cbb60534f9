import type { Entry, KeyedEntry } from '../model/entry.js';
import { ByteReader, ByteWriter, NUMBER_BYTES } from './bytes.js';
import type { Rows } from './store.js';

// An entry that never expires is stored as its bare value, so it is neither copied nor sliced.
// The others start with this byte and their expiry, as does a value that starts with it itself.
const HAS_EXPIRY = 0xc1;

export function encodeEntry({ value, expiresAt }: Entry): Uint8Array {
  if (expiresAt === 0 && value[0] !== HAS_EXPIRY) return value;
  return new ByteWriter(1 + NUMBER_BYTES + value.length)
    .raw(Uint8Array.of(HAS_EXPIRY))
    .float(expiresAt)
    .raw(value)
    .finish();
}

export function hasExpiry(record: Uint8Array): boolean {
  return record[0] === HAS_EXPIRY;
}

export function decodeEntry(record: Uint8Array): Entry {
  if (!hasExpiry(record)) return { value: record, expiresAt: 0 };
  const reader = new ByteReader(record);
  reader.bytes(1);
  const expiresAt = reader.float();
  return { value: reader.rest(), expiresAt };
}

export function emptyRows(): Rows {
  return { keys: [], values: [], expiries: [] };
}

export function addRow(rows: Rows, key: string, { value, expiresAt }: Entry): void {
  rows.keys.push(key);
  rows.values.push(value);
  rows.expiries.push(expiresAt);
}

export function entriesOf({ keys, values, expiries }: Rows): KeyedEntry[] {
  return keys.map((key, row) => {
    return { key, value: values[row] as Uint8Array, expiresAt: expiries[row] as number };
  });
}
