// The codec and the code of this process.
import type { WireVisitor } from '@sojourn/serializer/protocol';
import {
  BUILT_INS,
  type Compiled,
  createRuntime,
  type Runtime,
  SojournError,
} from '@sojourn/serializer/runtime';
import type { Definition, GuestSettings } from '../jobs.js';
import { current } from './ambient.js';
import { harden, lockDown } from './realm.js';

/** Call it through a local variable: as a method it would get its holder as `this`. */
export type Visit = (...args: unknown[]) => unknown;

export let settings: GuestSettings;
let runtime: Runtime;
const defined = new Map<
  number,
  { source: string; names: readonly string[]; compiled?: Compiled }
>();

export function startRuntime(given: GuestSettings): void {
  settings = given;
  const structuredClone = (value: unknown): unknown => decode(encode(value, 'value'));
  const evaluate = lockDown(BUILT_INS, { structuredClone });
  // A visitor can catch one, and so reach the class.
  harden(SojournError);
  runtime = createRuntime({ evaluate, limits: given, cachedCode: given.cachedCode });
}

export function define(definitions: readonly Definition[], forget: boolean): void {
  if (forget) defined.clear();
  for (const [serial, source, names] of definitions) defined.set(serial, { source, names });
}

function compiledCodes(visitor: WireVisitor): Compiled[] {
  current.serial = visitor[1] as number;
  const codes: Compiled[] = [];
  for (let index = 1; index < visitor.length; index++) {
    const code = defined.get(visitor[index] as number);
    if (code === undefined) throw new Error('The server did not define this code.');
    code.compiled ??= runtime.compile(code);
    codes.push(code.compiled);
  }
  return codes;
}

/** A new function with new captures, so that nothing is left from an earlier call. */
export function build(visitor: WireVisitor): Visit {
  return runtime.build(compiledCodes(visitor), visitor[0]);
}

export function capturesOf(visitor: WireVisitor): unknown[] {
  return runtime.capturesOf(compiledCodes(visitor), visitor[0]);
}

export function decode(bytes: Uint8Array): unknown {
  return runtime.decode(bytes);
}

export function encode(value: unknown, path: string): Uint8Array {
  return runtime.encode(value, path);
}

export function recoverFromCutOff(): void {
  runtime.reset();
}
