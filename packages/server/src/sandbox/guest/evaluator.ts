import type { IndexKeysJob } from '../../model/entry-jobs.js';
import { type EntryIndexKeys, IRREGULAR, indexKeysOf } from '../../model/index-key.js';
import type { VisitorRef } from '../../model/visitor.js';
import { Ambient, nested } from '../../semantics/ambient.js';
import type { Evaluator } from '../../semantics/stages/evaluator.js';
import { build, decode, encode, limits } from './runtime.js';
import { countOutput, sliceIsOver } from './slice.js';

/** New captures for each entry, no clock and no console: its index keys depend on the entry alone. */
function indexKeysOfEntry(
  keyOf: VisitorRef,
  multi: boolean,
  bytes: Uint8Array,
  key: string,
): EntryIndexKeys {
  const ambient = new Ambient(null, '', 0);
  try {
    return nested(ambient, () => indexKeysOf(build(keyOf)(decode(bytes), key), multi));
  } catch {
    return { indexKeys: [IRREGULAR], fault: ambient.hasRefused ? 'is impure' : 'threw' };
  }
}

export function runIndexKeys(
  { keyOf, multi, keys, values }: IndexKeysJob,
  outcomes: unknown[],
): void {
  for (const [index, key] of keys.entries()) {
    const found = indexKeysOfEntry(keyOf, multi, values[index] as Uint8Array, key);
    outcomes.push(found);
    for (const { length } of found.indexKeys) countOutput(length);
    if (sliceIsOver()) return;
  }
}

export const SANDBOX: Evaluator<VisitorRef> = {
  get valueBytes() {
    return limits.valueBytes;
  },
  build,
  decode,
  encode,
  pick(element, fields) {
    const isRecord =
      typeof element === 'object' && element && Object.getPrototypeOf(element) === Object.prototype;
    if (fields === null || !isRecord) return element;
    return Object.fromEntries(Object.entries(element).filter(([name]) => fields.includes(name)));
  },
  indexKeySource: (keyOf, multi) => (value, key) =>
    indexKeysOfEntry(keyOf, multi, encode(value, 'value'), key).indexKeys,
  mustPause: () => sliceIsOver(),
};
