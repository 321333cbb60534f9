import { sha256 } from '@noble/hashes/sha2';
import { concatBytes } from '@noble/hashes/utils';
import { withVariant } from './built-ins.js';
import { SourceCache } from './cache.js';
import { type Parts, partsOf } from './captures/brand.js';
import { checkCaptures } from './captures/inert.js';
import { createRuntime } from './captures/run.js';
import { type AnyFunction, type Closure, inertClosure, makeClosure } from './closure.js';
import { SojournError } from './errors.js';
import { registeredExport } from './libraries.js';
import { WIDEST_LIMITS } from './limits.js';
import { isCodeText, packArray, unpackArray } from './messagepack.js';
import { admitCode } from './source/code.js';
import {
  type Callable,
  checkVersion,
  damaged,
  type LibraryReference,
  versionOfCaptures,
} from './values/format.js';
import { contentsOf } from './values/kinds.js';

/** `SJC`. The version follows. */
const MAGIC = Uint8Array.of(0x53, 0x4a, 0x43);
const HEAD_BYTES = MAGIC.length + 1;
const CHECKSUM_BYTES = 16;

function checksum(bytes: Uint8Array): Uint8Array {
  return sha256(bytes).subarray(0, CHECKSUM_BYTES);
}

function partsOfArgument(closure: unknown, caller: string): Parts {
  const parts = typeof closure === 'function' ? partsOf(closure as Callable) : undefined;
  if (parts !== undefined) return parts;
  throw new SojournError(
    'INVALID_ARGUMENT',
    `${caller}() takes what closure() or deserialize() returns.`,
  );
}

/** The bytes of a closure, for `deserialize` in this process or any other. */
export function serialize(closure: Closure<AnyFunction>): Uint8Array {
  const { name, codes, captures } = partsOfArgument(closure, 'serialize');
  const table = codes.map(({ source, names }) => [source, names]);
  const body = concatBytes(
    MAGIC,
    Uint8Array.of(versionOfCaptures(captures)),
    packArray([name, table, captures]),
  );
  return concatBytes(body, checksum(body));
}

/** Checks the bytes and runs nothing. The result throws if it is called: see `revive`. */
export function deserialize<F extends AnyFunction = Callable>(bytes: Uint8Array): Closure<F>;
export function deserialize(input: Uint8Array): Closure {
  const contents = ArrayBuffer.isView(input) ? contentsOf(input) : undefined;
  if (contents?.kind !== 'Uint8Array') {
    throw new SojournError('INVALID_ARGUMENT', 'deserialize() takes a Uint8Array.');
  }
  const { bytes } = contents;
  const isClosure = MAGIC.every((byte, at) => byte === bytes[at]);
  checkVersion(isClosure ? (bytes[MAGIC.length] ?? 0) : 0, 'a serialized closure');
  const body = bytes.subarray(0, Math.max(HEAD_BYTES, bytes.length - CHECKSUM_BYTES));
  if (checksum(body).some((byte, at) => byte !== bytes[body.length + at])) {
    throw damaged('they were cut or changed, as their checksum shows');
  }

  const [name, table, captures, ...rest] = unpackArray(body.subarray(HEAD_BYTES));
  const hasCode = Array.isArray(table) && table.length > 0 && table.every(isCodeText);
  const hasCaptures = captures === null || captures instanceof Uint8Array;
  if (typeof name !== 'string' || !hasCode || !hasCaptures || rest.length > 0)
    throw damaged('they are not a name, code and captures');
  if (new Set(table.map(([source, names]) => withVariant(source, { names }))).size < table.length)
    throw damaged('their code table repeats itself');
  const codes = table.map(([source, names]) => admitCode({ source, names }));
  const parts = { name, codes, captures };
  checkCaptures(parts);
  return inertClosure(parts);
}

function library(reference: LibraryReference): unknown {
  const found = registeredExport(reference);
  if (found !== undefined) return found;
  const name = JSON.stringify(reference.library);
  throw new SojournError(
    'UNSUPPORTED_FUNCTION',
    `The closure uses ${reference.name ?? 'all'} of the library ${name}, which this process has ` +
      `not registered. Call registerLibrary(${name}, ...) before revive().`,
  );
}

const runtime = createRuntime({
  library,
  evaluate: (text) => new Function(`'use strict'; return (${text});`)(),
  limits: WIDEST_LIMITS,
  cachedCode: 2048,
});

const revivedWithoutCaptures = new SourceCache<Closure>();

/**
 * Rebuilds a closure from its code and captures, so that it can be called. It runs in this process
 * with no sandbox: revive only what you trust.
 */
export function revive<F extends AnyFunction>(closure: Closure<F>): Closure<F>;
export function revive(closure: unknown): Closure {
  const parts = partsOfArgument(closure, 'revive');
  const rebuild = (): Closure =>
    makeClosure(parts, runtime.build(parts.codes.map(runtime.compile), parts.captures));
  if (parts.captures !== null) return rebuild();
  const key = `${parts.codes[0]?.id} ${parts.name}`;
  return revivedWithoutCaptures.get(key) ?? revivedWithoutCaptures.set(key, rebuild());
}
