// What `keys`, `values` and `entries` of a transaction's map visit, for the sandbox and the interpreter.
import { ANYTHING, COUNT, FLAG, invalid, TEXT } from '@sojourn/serializer/arguments';
import { checkKey, compareKeys } from '@sojourn/serializer/protocol';
import type { Place, ReadRange } from '../model/calls.js';
import { readIndexRange } from '../model/index-range.js';
import { withPrefix } from '../model/key-range.js';
import { readOptions } from './map-options.js';

interface RangeOptions extends Record<'prefix' | 'gte' | 'lt' | 'equals', unknown> {
  reverse: boolean;
  limit: number;
  index: string;
}

/** What a bound may be depends on whether there is an index. */
const RULES = {
  prefix: ANYTHING,
  gte: ANYTHING,
  lt: ANYTHING,
  reverse: FLAG,
  limit: COUNT,
  index: TEXT,
  equals: ANYTHING,
};

export function readRange(method: string, options: unknown, keyBytes: number): ReadRange {
  const given = readOptions<RangeOptions>(method, options, RULES);
  const { prefix, gte, lt, reverse = false, limit: most = null, index, equals } = given;
  for (const name of index === undefined
    ? (['prefix', 'equals'] as const)
    : (['equals'] as const)) {
    if (name in given && given[name] === undefined)
      throw invalid(`The option ${name} of ${method} must be a value. Leave it out to read all.`);
  }
  if (index !== undefined) {
    if (prefix !== undefined)
      throw invalid(`${method} takes index or prefix, not both. Use gte and lt.`);
    return { keys: { reverse }, index: readIndexRange(index, equals, gte, lt), limit: most };
  }
  if (equals !== undefined) throw invalid(`The option equals of ${method} needs the option index.`);
  const [start = '', from, to] = [prefix, gte, lt].map((bound) => {
    if (bound !== undefined) checkKey(bound, keyBytes, 'A bound of a range');
    return bound;
  });
  return {
    keys: withPrefix({ gte: from || undefined, lt: to, reverse }, start),
    index: null,
    limit: most,
  };
}

/**
 * The keys that are in the range when this is called, each once, in order, less those that are
 * deleted on the way. `own` are the places of what the transaction has written, whose keys are `written`.
 */
export function* visitRange(
  { keys, index, limit }: ReadRange,
  stored: Iterator<Place, void>,
  own: Place[],
  written: ReadonlySet<string>,
  isDeleted: (key: string) => boolean,
): Generator<string, void> {
  const direction = keys.reverse ? -1 : 1;
  const compare = (a: Place, b: Place): number =>
    direction *
    (a.indexKey === b.indexKey ? compareKeys(a.key, b.key) : a.indexKey < b.indexKey ? -1 : 1);
  own.sort((a, b) => compare(b, a));
  const seen = index === null ? undefined : new Set<string>();
  let ahead: Place | undefined;
  for (let left = limit ?? Number.POSITIVE_INFINITY; left > 0; ) {
    while (ahead === undefined || written.has(ahead.key)) {
      const step = stored.next();
      ahead = step.done ? undefined : step.value;
      if (step.done) break;
    }
    const first = own.at(-1);
    const isOwnFirst = first !== undefined && (ahead === undefined || compare(first, ahead) < 0);
    const key = (isOwnFirst ? own.pop() : ahead)?.key;
    if (key === undefined) return;
    if (!isOwnFirst) ahead = undefined;
    if (isDeleted(key) || seen?.has(key)) continue;
    seen?.add(key);
    left--;
    yield key;
  }
}
