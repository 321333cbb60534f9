import { isObject } from '@sojourn/serializer/arguments';
import type { Packed } from '@sojourn/serializer/internal';
import { encodeFrame } from '@sojourn/serializer/protocol';
import type { ResultPlan } from '../query-result.js';

const BYTES_PER_CALL = 8192;

/** One character for each byte, to key a `Map` by. */
export function bytesAsKey(bytes: Uint8Array): string {
  let key = '';
  for (let at = 0; at < bytes.length; at += BYTES_PER_CALL) {
    key += Reflect.apply(String.fromCharCode, null, bytes.subarray(at, at + BYTES_PER_CALL));
  }
  return key;
}

/** A request holds arrays, primitives, bytes, and visitors. */
function withCodeIds(part: unknown): unknown {
  if (Array.isArray(part)) return part.map(withCodeIds);
  if (!isObject(part) || !('codes' in part)) return part;
  const { captures, codes } = part as Packed;
  return [captures, ...codes.map(({ id }) => id)];
}

/** By the bytes of the captures: closures that `equals` finds equal can differ in the order of keys. */
export function queryKey({ request }: ResultPlan): string {
  return bytesAsKey(encodeFrame(request.map(withCodeIds)));
}
