import { type Parts, partsOf } from './captures/brand.js';
import { Declaration } from './captures/declaration.js';
import { checkCaptures } from './captures/inert.js';
import { type Packed, packFunction } from './captures/pack.js';
import { type Captures, type Closure, checkFunction, inertClosure } from './closure.js';
import { DEFAULT_LIMITS, tooLarge, type ValueLimits } from './limits.js';
import { ownLocale, zoneRefusal } from './locale.js';
import { admitCode } from './source/code.js';
import { codesIn, holdsCode, readValue, writeValue } from './values/envelope.js';
import type { CodeText } from './values/format.js';
import { toUtf8 } from './values/text.js';

function checkSources(codes: readonly CodeText[], { sourceBytes }: ValueLimits): void {
  for (const { source } of codes) {
    if (source.length * 3 > sourceBytes && toUtf8(source).length > sourceBytes) {
      throw tooLarge("The size of a function's source", 'sourceBytes', sourceBytes);
    }
  }
}

/** A closure keeps its own captures. `captures` are for a plain function, and hide those in `outer`. */
export function packVisitor(
  fn: unknown,
  captures: Captures | undefined,
  limits = DEFAULT_LIMITS,
  outer?: readonly Captures[],
): Packed {
  checkFunction(fn);
  const packed = partsOf(fn) ?? packFunction(fn, new Declaration(captures, outer), limits);
  if (packed.captures !== null && packed.captures.length > limits.valueBytes) {
    throw tooLarge('The size of captures', 'valueBytes', limits.valueBytes);
  }
  checkSources(packed.codes, limits);
  return packed;
}

/** `path` names the value in errors. The result may be a view of a larger buffer. */
export function encodeValue(value: unknown, path: string, limits = DEFAULT_LIMITS): Uint8Array {
  const bytes = writeValue(value, path, limits, partsOf);
  if (holdsCode(bytes)) checkSources(codesIn(bytes), limits);
  return bytes;
}

/** For a value that is to be stored, and so must mean the same to whoever reads it later. */
export function encodeStored(value: unknown, path: string, limits = DEFAULT_LIMITS): Uint8Array {
  const bytes = writeValue(value, path, limits, partsOf, { isStored: true });
  if (!holdsCode(bytes)) return bytes;
  checkSources(codesIn(bytes), limits);
  const refusal = zoneRefusal(`A closure in ${path}`, codesIn(bytes), ownLocale().timeZone);
  if (refusal !== undefined) throw refusal;
  return bytes;
}

function checkedClosure(parts: Parts): Closure {
  checkCaptures(parts);
  return inertClosure(parts);
}

/** The result shares no memory with `bytes`. Closures in it are as from `deserialize`. */
export function decodeValue(bytes: Uint8Array): unknown {
  return readValue(bytes, admitCode, checkedClosure);
}
