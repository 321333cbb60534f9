// A transaction's writes cross in pages, so that the server can take a great many in slices.
import { decodeFrame, encodeFrame } from '@sojourn/serializer/protocol';
import { type Entry, type Expiry, timeOfExpiry } from './entry.js';

/** What a write counts towards `transactionBytes` beside its key and value. */
export const WRITE_OVERHEAD = 64;

export const TRANSACTION_WAY_OUT =
  'To change many entries, use query().updateEach() or deleteEach(), which work in steps. To read many, use a query.';
export const READING_WAY_OUT =
  'Read fewer entries, by a narrower range or a limit, or keep their large fields in another map. To read many of one map, use query().';

const PAGE_WRITES = 512;
const FIELDS = 5;

export interface TransactionWrite extends Expiry {
  /** An index into the call's maps, each counted once. */
  readonly map: number;
  readonly key: string;
  /** Null deletes the key. */
  readonly value: Uint8Array | null;
}

/** Undefined for a deletion. */
export function entryOfWrite(write: TransactionWrite, now: number): Entry | undefined {
  const { value } = write;
  return value === null ? undefined : { value, expiresAt: timeOfExpiry(write, now) };
}

export function packWrites(writes: readonly TransactionWrite[]): Uint8Array[] {
  const pages: Uint8Array[] = [];
  for (let start = 0; start < writes.length; start += PAGE_WRITES) {
    const fields: unknown[] = [];
    for (const { map, key, value, ttlMs, expiresAt } of writes.slice(start, start + PAGE_WRITES)) {
      fields.push(map, key, value, ttlMs, expiresAt);
    }
    pages.push(encodeFrame(fields));
  }
  return pages;
}

export function unpackWrites(page: Uint8Array): TransactionWrite[] {
  const fields = decodeFrame(page);
  const writes: TransactionWrite[] = [];
  for (let at = 0; at < fields.length; at += FIELDS) {
    const [map, key, value, ttlMs, expiresAt] = fields.slice(at, at + FIELDS);
    writes.push({ map, key, value, ttlMs, expiresAt } as TransactionWrite);
  }
  return writes;
}
