import type { Packed } from '@sojourn/serializer/internal';
import { convertStage, convertTerminal, encodeFrame } from '@sojourn/serializer/protocol';
import type { FullPlan } from '../query-result.js';

const BYTES_PER_CALL = 8192;

/** One character for each byte, to key a `Map` by. */
export function bytesAsKey(bytes: Uint8Array): string {
  let key = '';
  for (let at = 0; at < bytes.length; at += BYTES_PER_CALL) {
    key += Reflect.apply(String.fromCharCode, null, bytes.subarray(at, at + BYTES_PER_CALL));
  }
  return key;
}

function visitorKey({ codes, captures }: Packed): unknown[] {
  return [captures, ...codes.map(({ id }) => id)];
}

/** By the bytes of the captures: closures that `equals` finds equal can differ in the order of keys. */
export function queryKey(map: string, { range, stages, terminal }: FullPlan): string {
  const steps = stages.map((stage) => convertStage(stage, visitorKey));
  return bytesAsKey(encodeFrame([map, range, steps, convertTerminal(terminal, visitorKey)]));
}
