import { SojournError } from '../errors.js';

// Stores keep these numbers. docs/formats.md specifies them, and none may change its meaning.

export const FORMAT_VERSION = 1;

/**
 * Captures with the records of version 2 begin with this byte, and whatever holds them has this
 * version too. All else is written as version 1, so that its bytes and hashes stay the same.
 */
export const EXTENDED_VERSION = 2;

export function versionOfCaptures(captures: Uint8Array | null): number {
  return captures?.[0] === EXTENDED_VERSION ? EXTENDED_VERSION : FORMAT_VERSION;
}

/** MessagePack extension types. */
export const Ext = { Undefined: 0, Tag: 1, Date: 2, BigInt: 3, Utf16: 4, Reference: 5 } as const;

/** A record is an array whose first item is an `Ext.Tag` that holds one of these. */
export const Tag = {
  Map: 0,
  Set: 1,
  RegExp: 2,
  Error: 3,
  ArrayBuffer: 4,
  View: 5,
  Boxed: 6,
  ArrayWithFields: 7,
  Closure: 8,
  // Only in captures.
  Function: 9,
  BuiltIn: 10,
  Instance: 11,
  // Only in captures of version 2.
  Partial: 12,
  Converted: 13,
  Library: 14,
} as const;

export const VIEW_TYPES = [
  DataView,
  Int8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
  BigInt64Array,
  BigUint64Array,
] as const;

export const ERROR_TYPES = [
  Error,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
  AggregateError,
] as const;

export type Callable = (...args: unknown[]) => unknown;

/** An export of a library, or with a null `name` its whole namespace. */
export interface LibraryReference {
  readonly library: string;
  readonly name: string | null;
}

/** In a thrown error, the field that tells the caller which of its classes the error is of. */
export const CLASS_FIELD = 'sojourn.class';

export function classLabel(name: string, { source }: CodeText): string {
  return JSON.stringify([name, source]);
}

export interface CodeText {
  readonly source: string;
  /** The captures that `source` uses, sorted by UTF-16 code units. */
  readonly names: readonly string[];
}

/** Code that was validated. */
export interface Code extends CodeText {
  /** The SHA-256 of `source`, in hex. */
  readonly id: string;
}

/** All that a closure is. `captures` refers to `codes` by index, and `codes[0]` is its own code. */
export interface ClosureParts<Form extends CodeText = CodeText> {
  readonly name: string;
  readonly codes: readonly Form[];
  readonly captures: Uint8Array | null;
}

export function damaged(reason: string): SojournError {
  return new SojournError('INVALID_DESCRIPTOR', `The bytes are damaged: ${reason}.`);
}

export function checkVersion(version: number, what: string, latest = EXTENDED_VERSION): void {
  if (version >= FORMAT_VERSION && version <= latest) return;
  if (version < FORMAT_VERSION) throw damaged(`they do not begin as ${what} does`);
  throw new SojournError(
    'VERSION_MISMATCH',
    `The bytes hold ${what} of format ${version}, and this release reads up to format ` +
      `${latest}. Upgrade Sojourn.`,
  );
}
