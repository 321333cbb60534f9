// The entries of the map that keeps the timers whose triggers failed.
import { createHash } from 'node:crypto';
import { decodeValue, encodeValue, WIDEST_LIMITS } from '@sojourn/serializer/internal';
import type { KeyedEntry, KeyedValue } from '../model/entry.js';
import type { TriggerFault } from './faults.js';

/**
 * The key follows from the timer, so recording it again changes nothing. It starts with the time of
 * expiry, so the failures are in order.
 */
export function recordOfFailure(
  map: string,
  { name: trigger }: { readonly name: string },
  { key, value, expiresAt }: KeyedEntry,
  { code, message }: TriggerFault,
): KeyedValue {
  const expiredAt = new Date(expiresAt);
  const digest = createHash('sha256').update(JSON.stringify([map, key, trigger]));
  const id = `${expiredAt.toISOString()}/${digest.digest('base64url').slice(0, 16)}`;
  const encode = (kept: unknown): Uint8Array => {
    const error = { code, message: message.toWellFormed() };
    const record = { map, key, value: kept, expiredAt, trigger, error };
    return new Uint8Array(encodeValue(record, 'value', WIDEST_LIMITS));
  };
  try {
    return { key: id, value: encode(decodeValue(value)) };
  } catch {
    // A value that cannot be decoded may be why the trigger failed, so its bytes are kept.
    return { key: id, value: encode(value) };
  }
}
