// An indexed value as a text that sorts by `<` as the values do. Its code units are bytes from 1 to
// 254, and no whole index key starts another. Stores keep these: docs/storage.md has the layout.
import { sha256 } from '@noble/hashes/sha2';
import { bytesToHex } from '@noble/hashes/utils';

/** What an encoded value starts with. */
export const Kind = {
  /** Stands alone, for an entry that every planned query must visit. */
  Irregular: '\x02',
  Undefined: '\x03',
  Null: '\x04',
  False: '\x05',
  True: '\x06',
  Number: '\x07',
  BigInt: '\x08',
  Date: '\x09',
  String: '\x0a',
  Array: '\x0b',
  /** Whatever has no order, such as `NaN` or a record. */
  Other: '\x0c',
} as const;

/** What an index key ends with. Of two marks, the greater wins. */
export const Mark = {
  Plain: 'a',
  /** It is or holds `null`, and so is never a duplicate. */
  Null: 'b',
  /** It is or holds what has no order. Only the planner reads it. */
  Hidden: 'c',
} as const;

/** Bytes lie within `Kind.Other`, which to the planner is any object that is no array and no date. */
export const BYTES = `${Kind.Other}\x0d`;
export const END = '\x01';
/** After everything that can follow a prefix. */
export const PAST = '\xff';
export const IRREGULAR = Kind.Irregular + Mark.Hidden;
/** A longer value is cut here, and told from others by a hash. */
export const MAX_INDEX_KEY_LENGTH = 2048;

const MAX_DEPTH = 8;
const HASH_BYTES = 16;
const PLAIN_TEXT = /^[ -~]*$/;
const bits = new DataView(new ArrayBuffer(8));

export interface Encoded {
  readonly text: string;
  readonly mark: string;
}

/** What an index's function makes of one entry. */
export interface EntryIndexKeys {
  readonly indexKeys: string[];
  /** Why the entry is left out, or a part of it, unless the function asked for that with `undefined`. */
  readonly fault: 'threw' | 'is impure' | 'gave no indexed value' | null;
}

/** A double's bits, seven to a byte, without the zeros at the end. */
function encodeNumber(number: number): string {
  bits.setFloat64(0, number + 0);
  const flip = number < 0 ? -1 : 0;
  const high = (bits.getInt32(0) ^ (flip | 0x80000000)) >>> 0;
  const low = (bits.getInt32(4) ^ flip) >>> 0;
  const digits = [high >>> 25, high >>> 18, high >>> 11, high >>> 4, (high << 3) | (low >>> 29)];
  digits.push(low >>> 22, low >>> 15, low >>> 8, low >>> 1, low << 6);
  let length = digits.length;
  while (length > 0 && ((digits[length - 1] as number) & 0x7f) === 0) length--;
  let text = '';
  for (let at = 0; at < length; at++) {
    text += String.fromCharCode(2 + ((digits[at] as number) & 0x7f));
  }
  return text + END;
}

function encodeBigInt(value: bigint): string {
  const digits = (value < 0n ? -value : value).toString(16);
  if (value >= 0n) return encodeNumber(digits.length) + digits;
  const inverted = (1n << BigInt(4 * digits.length)) - 1n + value;
  return encodeNumber(-digits.length) + inverted.toString(16).padStart(digits.length, '0');
}

/** Without its `END`, so that it starts the encoding of every text that starts with it. */
export function encodeText(text: string): string {
  if (PLAIN_TEXT.test(text)) return Kind.String + text;
  let encoded: string = Kind.String;
  for (let at = 0; at < text.length; at++) {
    const unit = text.charCodeAt(at);
    const last = 0x80 | (unit & 63);
    if (unit < 3) encoded += String.fromCharCode(2, unit + 1);
    else if (unit < 0x80) encoded += text[at];
    else if (unit < 0x800) encoded += String.fromCharCode(0x80 | (unit >> 6), last);
    else encoded += String.fromCharCode(0xc0 | (unit >> 12), 0x80 | ((unit >> 6) & 63), last);
  }
  return encoded;
}

const OTHER: Encoded = { text: Kind.Other, mark: Mark.Hidden };

function plain(text: string): Encoded {
  return { text, mark: Mark.Plain };
}

/** One after the other, as the parts of a compound value. */
export function join(first: Encoded, second: Encoded): Encoded {
  const { mark } = first.mark > second.mark ? first : second;
  return { text: first.text + second.text, mark };
}

export const ARRAY_START = plain(Kind.Array);
export const ARRAY_END = plain(END);

export function encodeIndexed(value: unknown, depth = 0): Encoded {
  if (typeof value === 'string') return plain(encodeText(value) + END);
  if (typeof value === 'number')
    return Number.isNaN(value) ? OTHER : plain(Kind.Number + encodeNumber(value));
  if (typeof value === 'boolean') return plain(value ? Kind.True : Kind.False);
  if (typeof value === 'bigint') return plain(Kind.BigInt + encodeBigInt(value));
  if (value === null) return { text: Kind.Null, mark: Mark.Null };
  if (value === undefined) return { text: Kind.Undefined, mark: Mark.Hidden };
  if (value instanceof Date) {
    const time = Date.prototype.getTime.call(value);
    return Number.isNaN(time) ? OTHER : plain(Kind.Date + encodeNumber(time));
  }
  if (value instanceof Uint8Array) return plain(BYTES + bytesToHex(value) + END);
  if (!Array.isArray(value) || depth === MAX_DEPTH) return OTHER;
  let encoded = ARRAY_START;
  for (let at = 0; at < value.length; at++) {
    encoded = join(encoded, encodeIndexed(value[at], depth + 1));
  }
  return join(encoded, ARRAY_END);
}

export function seal({ text, mark }: Encoded): string {
  if (text.length <= MAX_INDEX_KEY_LENGTH) return text + mark;
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  const hash = bytesToHex(sha256(bytes).subarray(0, HASH_BYTES));
  return text.slice(0, MAX_INDEX_KEY_LENGTH) + hash + mark;
}

function holdsUnordered(value: unknown, depth: number): boolean {
  return Array.isArray(value) && depth < MAX_DEPTH
    ? value.some((item) => holdsUnordered(item, depth + 1))
    : encodeIndexed(value, depth) === OTHER;
}

/** The index keys of an entry for which an index's function gave `result`, each once. */
export function indexKeysOf(result: unknown, multi: boolean): EntryIndexKeys {
  const hasItems = multi && Array.isArray(result);
  const indexKeys = hasItems
    ? [...new Set(Array.from(result, (item) => seal(encodeIndexed(item))))]
    : [seal(encodeIndexed(result))];
  // A cut value has lost its order, and `includes` on what is no array is another test.
  const isCut = indexKeys.some(({ length }) => length > MAX_INDEX_KEY_LENGTH + 1);
  if (isCut || (multi && !hasItems && result !== undefined)) indexKeys.push(IRREGULAR);
  const isUnordered = indexKeys.some(isHidden) && holdsUnordered(result, hasItems ? -1 : 0);
  return { indexKeys, fault: isUnordered ? 'gave no indexed value' : null };
}

export function isHidden(indexKey: string): boolean {
  return indexKey.endsWith(Mark.Hidden);
}

export function canBeDuplicate(indexKey: string): boolean {
  return indexKey.endsWith(Mark.Plain);
}
