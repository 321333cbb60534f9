/**
 * Bytes held in a string, one to a code unit. Such strings sort by `<` as their bytes do, and can be
 * the keys of a `Map`.
 */
export type SortKey = string;

const BEYOND_ASCII = /[^\0-\x7f]/;

export function toSortKey(text: string): SortKey {
  return BEYOND_ASCII.test(text) ? Buffer.from(text).toString('latin1') : text;
}

export function fromSortKey(key: SortKey): string {
  return BEYOND_ASCII.test(key) ? Buffer.from(key, 'latin1').toString() : key;
}

export const NUMBER_KEY_LENGTH = 8;
const scratch = Buffer.alloc(2 * NUMBER_KEY_LENGTH);

/** For one or two numbers that are not negative: such doubles sort as their bytes do. */
export function numberKey(first: number, second?: number): SortKey {
  let end = scratch.writeDoubleBE(first);
  if (second !== undefined) end = scratch.writeDoubleBE(second, end);
  return scratch.toString('latin1', 0, end);
}

/** Reads the first or second number of a key that starts with a `numberKey`. */
export function numberIn(key: SortKey, index: 0 | 1): number {
  scratch.write(key, 'latin1');
  return scratch.readDoubleBE(index * NUMBER_KEY_LENGTH);
}

/** Like `Range`, in sort keys. */
export interface KeyRange {
  readonly gte?: SortKey | undefined;
  readonly lt?: SortKey | undefined;
  readonly reverse?: boolean | undefined;
}

/** The first index from `low` on whose key is not before `key`. */
export function lowerBound(keys: readonly SortKey[], key: SortKey, low = 0): number {
  let first = low;
  let last = keys.length;
  while (first < last) {
    const middle = (first + last) >>> 1;
    if ((keys[middle] as SortKey) < key) first = middle + 1;
    else last = middle;
  }
  return first;
}

/** After every sort key. */
export const PAST_SORT_KEYS = '\u0100';
