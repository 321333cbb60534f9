// MessagePack for what is off the hot path, such as descriptors, backups and catalogs: nested arrays of
// null, booleans, numbers, strings and bytes.
import type * as Msgpackr from 'msgpackr';
// This build needs no `eval` and no native add-on, and is CommonJS, which Jest with jsdom can load.
// @ts-expect-error: it comes without declarations
import { Packr } from 'msgpackr/index-no-eval';
import { Reader } from './values/reader.js';

const packr: Msgpackr.Packr = new Packr({
  // With records, the numbers from 64 to 127 would take two bytes.
  useRecords: false,
  encodeUndefinedAsNil: true,
  int64AsType: 'number',
  // Only `false`, and not the default, keeps damaged input from making cycles.
  structuredClone: false,
});

/** The result is a copy, because msgpackr's own is a view that keeps its whole buffer alive. */
export function packArray(items: readonly unknown[]): Uint8Array {
  return new Uint8Array(packr.pack(items));
}

/**
 * Empty unless `bytes` hold exactly one array. The caller checks its items, since msgpackr also reads
 * maps and extensions. Bytes in the result are views of `bytes`.
 */
export function unpackArray(bytes: Uint8Array): unknown[] {
  // msgpackr adds a property to its input, and would give `Buffer`s for a `Buffer`.
  const view = new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
  try {
    const items = withMarks(packr.unpack(view), view);
    return Array.isArray(items) ? items : [];
  } catch {
    return [];
  }
}

function holdsMark(bytes: Uint8Array): boolean {
  for (let at = bytes.indexOf(0xef); at !== -1; at = bytes.indexOf(0xef, at + 1))
    if (bytes[at + 1] === 0xbb && bytes[at + 2] === 0xbf) return true;
  return false;
}

/**
 * msgpackr drops U+FEFF from the start of a string of more than 64 bytes, and a key may start with it.
 * This reads the strings of `item` that hold one again from `bytes`, which are its encoding.
 */
function withMarks(item: unknown, bytes: Uint8Array): unknown {
  if (!(typeof item === 'string' || Array.isArray(item)) || !holdsMark(bytes)) return item;
  if (typeof item === 'string') return new Reader(bytes, 0).string();
  const body = bytes.subarray(bytes[0] === 0xdd ? 5 : bytes[0] === 0xdc ? 3 : 1);
  const parts: Uint8Array[] = [];
  packr.unpackMultiple(body, (_, start, end) => void parts.push(body.subarray(start, end)));
  return parts.map((part, at) => withMarks(item[at], part));
}

export function isCodeText(code: unknown): code is [source: string, names: string[]] {
  const [source, names, ...rest]: unknown[] = Array.isArray(code) ? code : [];
  const areNames = Array.isArray(names) && names.every((name) => typeof name === 'string');
  return typeof source === 'string' && areNames && rest.length === 0;
}
