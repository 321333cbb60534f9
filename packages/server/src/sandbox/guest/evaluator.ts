import type { TokensJob } from '../../model/entry-jobs.js';
import { type EntryTokens, IRREGULAR, tokensOf } from '../../model/token.js';
import type { VisitorRef } from '../../model/visitor.js';
import { Ambient, current, enter } from '../../semantics/ambient.js';
import type { Evaluator } from '../../semantics/query/evaluator.js';
import { build, decode, encode, settings } from './runtime.js';
import { countOutput, sliceIsOver } from './slice.js';

/** New captures for each entry, no clock and no console: its tokens depend on the entry alone. */
function tokensOfEntry(
  keyOf: VisitorRef,
  multi: boolean,
  bytes: Uint8Array,
  key: string,
): EntryTokens {
  const outer = { ...current };
  const ambient = new Ambient(null, 0, 0);
  enter(ambient);
  try {
    const visit = build(keyOf);
    return tokensOf(visit(decode(bytes), key), multi);
  } catch {
    return { tokens: [IRREGULAR], fault: ambient.hasRefused ? 'is impure' : 'threw' };
  } finally {
    Object.assign(current, outer);
  }
}

export function runTokens({ keyOf, multi, keys, values }: TokensJob, outcomes: unknown[]): void {
  for (const [index, key] of keys.entries()) {
    const found = tokensOfEntry(keyOf, multi, values[index] as Uint8Array, key);
    outcomes.push(found);
    for (const { length } of found.tokens) countOutput(length);
    if (sliceIsOver()) return;
  }
}

export const SANDBOX: Evaluator<VisitorRef> = {
  get valueBytes() {
    return settings.valueBytes;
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
  tokenSource: (keyOf, multi) => (value, key) =>
    tokensOfEntry(keyOf, multi, encode(value, 'value'), key).tokens,
  mustPause: () => sliceIsOver(),
};
