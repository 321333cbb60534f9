import { resolveBuiltIn } from '../built-ins.js';
import { SourceCache } from '../cache.js';
import type { ValueLimits } from '../limits.js';
import { readValue, writeValue } from '../values/envelope.js';
import {
  type Callable,
  type ClosureParts,
  type CodeText,
  classLabel,
  damaged,
  EXTENDED_VERSION,
  type LibraryReference,
  versionOfCaptures,
} from '../values/format.js';
import { prototypesOf } from '../values/kinds.js';
import { Guards } from './guards.js';
import { type Linker, unpackCaptures } from './unpack.js';

/** A fresh scope: what makes the function in it, and what sets its captured variables. */
type Scope = [create: () => Callable, bind: (captures: unknown[]) => void];

export interface Compiled extends CodeText {
  readonly newScope: () => Scope;
}

export interface RuntimeOptions {
  /** Evaluates an expression in strict mode, with the built-ins in scope. */
  evaluate(sourceText: string): unknown;
  /** Throws if there is no such export. */
  library(reference: LibraryReference): unknown;
  /** The export that is the class with this prototype, if any is. */
  libraryClass?(prototype: object): LibraryReference | undefined;
  /** Wraps the function of a closure that was found in a value, and not among captures. */
  asStored?(fn: Callable): Callable;
  limits: ValueLimits;
  /** How many compiled functions are kept. */
  cachedCode: number;
}

/** All code given to a runtime, the code tables of values included, must have been validated. */
export interface Runtime {
  /** Runs none of the code. */
  compile(code: CodeText): Compiled;
  /** A new function with new captures, which shares nothing with any other. */
  build(codes: readonly Compiled[], captures: Uint8Array | null): Callable;
  /**
   * A closure in the result is built when it is first called, and keeps its captures from then on:
   * a value that `holdsCode` must be decoded anew for each visitor.
   */
  decode(bytes: Uint8Array): unknown;
  /** The result may share its buffer with other results, but with nothing that was decoded. */
  encode(value: unknown, path: string): Uint8Array;
  /** Like `encode`, for a value that is to be stored. */
  encodeStored(value: unknown): Uint8Array;
  /** Like `encode`, and an error of a captured class says which that is. */
  encodeThrown(thrown: unknown): Uint8Array;
  /** Fails the function that is running and has a library among its captures, even if it catches this. */
  refuse(message: string): never;
  /** Makes the runtime sound again after execution was terminated at any point. */
  reset(): void;
}

function scopeText({ source, names }: CodeText): string {
  const declare = names.length === 0 ? '' : `let ${names.join(', ')};`;
  // `arguments` is the one name that no capture can have.
  const assign = names.map((name, index) => `${name} = arguments[0][${index}];`).join(' ');
  return `() => { ${declare} return [() => (${source}), function () { ${assign} }]; }`;
}

function sameNames(a: CodeText, b: CodeText): boolean {
  return a.names.length === b.names.length && a.names.every((name, at) => name === b.names[at]);
}

export function withName<Fn extends object>(fn: Fn, name: string): Fn {
  const { value } = Object.getOwnPropertyDescriptor(fn, 'name') ?? {};
  // A class may have a static member of that name.
  if (typeof value === 'string' && value !== name)
    Object.defineProperty(fn, 'name', { value: name });
  return fn;
}

export function createRuntime(options: RuntimeOptions): Runtime {
  const { evaluate, library, libraryClass, limits, cachedCode } = options;
  const guards = new Guards();
  const errorLabels = new WeakMap<object, string>();
  const compiled = new SourceCache<Compiled>(cachedCode);
  const globals = new Map<string, unknown>();
  // Not a property of the closure, which a visitor could read or forge.
  const closures = new WeakMap<Callable, ClosureParts>();
  const partsOf = (fn: Callable): ClosureParts | undefined => closures.get(fn);

  function compile(code: CodeText): Compiled {
    const known = compiled.get(code.source);
    if (known !== undefined && sameNames(known, code)) return known;
    const text = { source: code.source, names: Array.from(code.names) };
    const newScope = evaluate(scopeText(text)) as Compiled['newScope'];
    return compiled.set(code.source, { ...text, newScope });
  }

  function openScope(code: CodeText | Compiled, captures: unknown[]): Scope {
    const { newScope } = 'newScope' in code ? code : compile(code);
    const scope = newScope();
    if (captures.length > 0) scope[1](captures);
    return scope;
  }

  function build(codes: readonly CodeText[], captures: Uint8Array | null): Callable {
    const values = unpackCaptures(codes, captures, linker);
    const fn = openScope(codes[0] as CodeText, values)[0]();
    return versionOfCaptures(captures) === EXTENDED_VERSION ? guards.enforce(fn) : fn;
  }

  function labelOf(error: object): string | undefined {
    for (const prototype of prototypesOf(error)) {
      const label = errorLabels.get(prototype) ?? JSON.stringify(libraryClass?.(prototype));
      if (label !== undefined) return label;
    }
    return undefined;
  }

  function global(name: string): unknown {
    if (!globals.has(name)) globals.set(name, evaluate(name));
    return globals.get(name);
  }

  function closureOf(
    { name, codes, captures: view }: ClosureParts,
    wrap = (fn: Callable): Callable => fn,
  ): Callable {
    const captures = view && new Uint8Array(view);
    let built: Callable | undefined;
    const closure = function (this: unknown, ...args: unknown[]): unknown {
      built ??= wrap(build(codes, captures));
      return Reflect.apply(built, this, args);
    };
    closures.set(closure, { name, codes, captures });
    return withName(closure, name);
  }

  const storedClosure = (parts: ClosureParts): Callable => closureOf(parts, options.asStored);
  const linker: Linker<CodeText> = {
    closure: (parts) => closureOf(parts),
    helper(code, name, early) {
      const [create, bind] = openScope(code, early);
      const value = withName(create(), name);
      if (value.prototype instanceof Error)
        errorLabels.set(value.prototype, classLabel(name, code));
      return { value, bind };
    },
    builtIn: (path) => resolveBuiltIn(path, global),
    library,
    partial: (copy, outline) => guards.partial(copy, outline),
    converted: (json, outline) => guards.converted(json, outline),
    adopt(instance, type) {
      const { prototype } = type as { prototype?: unknown };
      if (typeof prototype !== 'object') throw damaged('the class of an instance is no class');
      Object.setPrototypeOf(instance, prototype);
    },
  };

  const asItIs = (code: CodeText): CodeText => code;
  return {
    compile,
    build,
    decode: (bytes) => readValue(bytes, asItIs, storedClosure),
    encode: (value, path) => writeValue(value, path, limits, partsOf),
    encodeStored: (value) => writeValue(value, 'value', limits, partsOf, { isStored: true }),
    encodeThrown: (thrown) => writeValue(thrown, 'error', limits, partsOf, { labelOf }),
    refuse: (message) => guards.refuse('UNSUPPORTED_FUNCTION', message),
    // The codec needs nothing: its state lasts for one value, or changes in a single step.
    reset: () => compiled.recount(),
  };
}
