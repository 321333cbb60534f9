// The server's libraries, in this process.
import { BUILT_INS, type LibraryReference } from '@sojourn/serializer/runtime';
import type { LoadJob, LoadOutcome } from '../../model/jobs.js';
import { Ambient, current, enter } from '../../semantics/ambient.js';
import { describeThrown } from '../../semantics/format.js';
import { missingExport } from '../library-errors.js';
import {
  CRYPTO_ALIAS,
  GLOBAL_OBJECT_NAMES,
  INERT_BUILT_INS,
  MISSING,
  STAND_INS,
} from '../library-globals.js';
import { seal } from './seal.js';

type Exports = Map<string | null, unknown>;
type Loaders = (() => { namespace: Record<string, unknown> })[];

export interface LibraryHost {
  evaluate(source: string): unknown;
  /** Fails the visitor that is running, even if the error is caught. */
  refuse(message: string): never;
}

const libraries = new Map<string, Exports>();
const classes = new WeakMap<object, LibraryReference>();
const users = new WeakSet<Ambient>();

/**
 * An ordinary error would not do. Libraries catch it and take it for bad input: to zod, no URL
 * would be valid.
 */
function refuseGlobal({ refuse }: LibraryHost, name: string): never {
  return refuse(
    `A library needs ${name}, which the sandbox does not have. Do that part in the client.`,
  );
}

function makeGlobals(host: LibraryHost): Record<string, unknown> {
  const globals = host.evaluate(`{ ${BUILT_INS.join(', ')}, ${CRYPTO_ALIAS}: crypto }`) as Record<
    string,
    unknown
  >;
  for (const name of STAND_INS) {
    // Not an arrow function, for which `new` and `instanceof` would throw a plain TypeError.
    function standIn(): never {
      return refuseGlobal(host, name);
    }
    globals[name] =
      name === 'URL' ? Object.assign(standIn, { canParse: standIn, parse: standIn }) : standIn;
  }
  for (const name of GLOBAL_OBJECT_NAMES) globals[name] = globals;
  // Read only now: before the lockdown, this constructor is the real one.
  return Object.assign(globals, { Promise, Function: Function.prototype.constructor });
}

function makeMissing(host: LibraryHost): object {
  const refuse = (_: object, name: string | symbol): never => refuseGlobal(host, String(name));
  return new Proxy(Object.freeze(Object.create(null)), { get: refuse, set: refuse });
}

function listExports(namespace: Record<string, unknown>): Exports {
  const whole = Object.create(null);
  // Not copies: a module may assign to an `export let` in a call.
  for (const name of Object.keys(namespace))
    Object.defineProperty(whole, name, { get: () => namespace[name], enumerable: true });
  Object.defineProperty(whole, Symbol.toStringTag, { value: 'Module' });
  // A client may have registered the default export, or what `require` gave it.
  const main = whole.default ?? whole;
  const members = Object(main) === main ? Object.entries(main) : [];
  const all = [[null, whole], ['default', main], ...members, ...Object.entries(whole)];
  return new Map(
    (all as [string | null, unknown][]).filter(([, value]) => Object(value) === value),
  );
}

export function loadLibraries(
  { names, script, now, seed }: LoadJob,
  host: LibraryHost,
): LoadOutcome {
  // The same in every process, so that all of them hold the same values.
  enter(new Ambient(now, seed, 0));
  let loading: string | null = null;
  try {
    const globals = makeGlobals(host);
    const builtIns = [...BUILT_INS, ...INERT_BUILT_INS, CRYPTO_ALIAS].map((name) => globals[name]);
    const scope = Object.keys(globals).filter((name) => !BUILT_INS.includes(name));
    const run = host.evaluate(`({ ${scope} }, ${MISSING}) => { ${script}\nreturn libraries; }`);
    const loaders = (run as (...given: object[]) => Loaders)(globals, makeMissing(host));
    for (const [at, name] of names.entries()) {
      loading = name;
      libraries.set(name, listExports((loaders[at] as Loaders[0])().namespace));
    }
    loading = null;
    for (const [library, exports] of libraries) {
      for (const [name, value] of exports) {
        const prototype: unknown = typeof value === 'function' ? value.prototype : undefined;
        if (prototype instanceof Error) classes.set(prototype, { library, name });
      }
    }
    seal([globals, ...[...libraries.values()].flatMap((all) => [...all.values()])], builtIns);
    return { exports: [...libraries.values()].map((all) => [...all.keys()]), failure: null };
  } catch (thrown) {
    return { exports: [], failure: { library: loading, message: describeThrown(thrown) } };
  }
}

export function libraryExport(reference: LibraryReference): unknown {
  const exports = libraries.get(reference.library);
  if (!exports?.has(reference.name)) throw missingExport(reference, exports !== undefined);
  users.add(current.ambient);
  return exports.get(reference.name);
}

export function libraryClass(prototype: object): LibraryReference | undefined {
  return classes.get(prototype);
}

/** Whether the visitor that is running may be inside a library. */
export function usesLibrary(): boolean {
  return users.has(current.ambient);
}
