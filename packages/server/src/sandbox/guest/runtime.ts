// The codec and the code of this process.
import {
  BUILT_INS,
  type Compiled,
  CRYPTO,
  createRuntime,
  type Runtime,
  SERVER_LOCALE,
  SojournError,
} from '@sojourn/serializer/runtime';
import { required } from '../../base/invariant.js';
import type { Limits } from '../../base/limits.js';
import type { Definition, LoadJob, LoadOutcome } from '../../model/jobs.js';
import type { VisitorRef } from '../../model/visitor.js';
import { current } from '../../semantics/ambient.js';
import type { Visit } from '../../semantics/stages/evaluator.js';
import { libraryClass, libraryExport, loadLibraries } from './libraries.js';
import { inLocale, leaveLocale } from './locale.js';
import { harden, lockDown } from './realm.js';

export let limits: Limits;
let runtime: Runtime;
let evaluate: (source: string) => unknown;
const defined = new Map<number, Definition & { compiled?: Compiled }>();

export function startRuntime(given: Limits): void {
  limits = given;
  const structuredClone = (value: unknown): unknown => decode(encode(value, 'value'));
  const crypto = { randomUUID: () => current.ambient.uuid() };
  evaluate = lockDown([...BUILT_INS, CRYPTO], { structuredClone, crypto });
  // A visitor can catch one, and so reach the class.
  harden(SojournError);
  runtime = createRuntime({
    evaluate,
    library: libraryExport,
    libraryClass,
    asStored: (fn) => inLocale(SERVER_LOCALE, fn),
    limits: given,
    cachedCode: given.cachedCode,
  });
}

export function runLoad(job: LoadJob): LoadOutcome {
  return loadLibraries(job, { evaluate, refuse: runtime.refuse });
}

export function define(definitions: readonly Definition[], forget: boolean): void {
  if (forget) defined.clear();
  for (const definition of definitions) defined.set(definition.serial, definition);
}

export function definitionOf(serial: number | undefined): Definition & { compiled?: Compiled } {
  return required(defined.get(serial ?? Number.NaN), 'the server defines code before it names it');
}

function compiledCodes({ serials }: VisitorRef): Compiled[] {
  current.serial = serials[0] as number;
  return serials.map((serial) => {
    const code = definitionOf(serial);
    code.compiled ??= runtime.compile(code);
    return code.compiled;
  });
}

/** A new function with new captures, so that nothing is left from an earlier call. */
export function build(visitor: VisitorRef): Visit {
  const visit = runtime.build(compiledCodes(visitor), visitor.captures);
  return visitor.locale ? inLocale(visitor.locale, visit) : visit;
}

export function decode(bytes: Uint8Array): unknown {
  return runtime.decode(bytes);
}

export function encode(value: unknown, path: string): Uint8Array {
  return runtime.encode(value, path);
}

export function encodeStored(value: unknown): Uint8Array {
  return runtime.encodeStored(value);
}

export function encodeThrown(thrown: unknown): Uint8Array {
  return runtime.encodeThrown(thrown);
}

export function recoverFromCutOff(): void {
  runtime.reset();
  leaveLocale();
}
