import { SojournError } from './errors.js';
import { damaged, VIEW_TYPES } from './values/format.js';

/**
 * The globals that a function may use undeclared. The list is fixed, and holds only what Node 20
 * has, so that every client and server accepts the same code.
 */
export const BUILT_INS: readonly string[] = Object.freeze([
  ...['undefined', 'NaN', 'Infinity', 'isFinite', 'isNaN', 'parseFloat', 'parseInt'],
  ...['decodeURI', 'decodeURIComponent', 'encodeURI', 'encodeURIComponent', 'escape', 'unescape'],
  ...['Object', 'Array', 'Boolean', 'Number', 'BigInt', 'String', 'Symbol', 'Date', 'RegExp'],
  ...['Map', 'Set', 'WeakMap', 'WeakSet', 'Proxy', 'Reflect', 'Math', 'JSON', 'Intl'],
  ...['Error', 'AggregateError', 'EvalError', 'RangeError', 'ReferenceError', 'SyntaxError'],
  ...['TypeError', 'URIError', 'ArrayBuffer', 'Uint8Array', ...VIEW_TYPES.map((type) => type.name)],
  ...['console', 'structuredClone'],
]);

/**
 * Visitors have `crypto.randomUUID()` too. But stored code may have a capture of this name, and its id
 * must not change. So this name alone is a global or a capture, as the code's names say.
 */
export const CRYPTO = 'crypto';

/** Makes a code's source or id into a key that also tells those two cases apart. */
export function withVariant(text: string, { names }: { names: readonly string[] }): string {
  return names.includes(CRYPTO) ? `${text}\0` : text;
}

const NAMES = new Set(BUILT_INS);

// `constructor` leads to `Function`, and the others to what a visitor must not hold.
const PATH = /^\w+(\.prototype(?=\.))?(\.(?!(constructor|prototype|caller|arguments)$)[a-z]\w*)?$/i;

export function isBuiltIn(name: string): boolean {
  return NAMES.has(name);
}

function stepsOf(path: string): [string, ...string[]] | undefined {
  const steps = path.split('.') as [string, ...string[]];
  return PATH.test(path) && isBuiltIn(steps[0]) ? steps : undefined;
}

export function checkBuiltInPath(path: string): [string, ...string[]] {
  const steps = stepsOf(path);
  if (steps === undefined) throw damaged('it refers to a built-in that is not allowed');
  return steps;
}

/** Finds a global such as `Math`, or a function such as `Math.abs` or `String.prototype.trim`. */
export function resolveBuiltIn(path: string, global: (name: string) => unknown): unknown {
  const [root, ...steps] = checkBuiltInPath(path);
  let value = global(root);
  for (const step of steps) {
    const owner = Object(value) as Record<string, unknown>;
    value = Object.hasOwn(owner, step) ? owner[step] : undefined;
  }
  if (typeof value === 'function' || (steps.length === 0 && Object(value) === value)) return value;
  throw new SojournError(
    'UNSUPPORTED_FUNCTION',
    `The built-in ${path} does not exist where the function is run. Use a newer Node there.`,
  );
}

type Globals = Record<string, { prototype?: object } | undefined>;

function listPaths(): Map<unknown, string> {
  const globals = globalThis as unknown as Globals;
  const found = new Map<unknown, string>();
  const add = (value: unknown, path: string): void => {
    if (Object(value) === value && !found.has(value) && stepsOf(path)) found.set(value, path);
  };
  const addMethods = (owner: unknown, path: string): void => {
    for (const [key, { value }] of Object.entries(Object.getOwnPropertyDescriptors(owner ?? {}))) {
      if (typeof value === 'function') add(value, `${path}.${key}`);
    }
  };
  // Shortest paths first, since `Number.parseInt` is `parseInt`.
  for (const name of BUILT_INS) add(globals[name], name);
  for (const name of BUILT_INS) addMethods(globals[name], name);
  for (const name of BUILT_INS) addMethods(globals[name]?.prototype, `${name}.prototype`);
  return found;
}

// Listed at load: when they are first needed, a test may have replaced `Date` or `Math.random`.
const PATHS = listPaths();

/** The inverse of `resolveBuiltIn`, for this realm. */
export function builtInPath(value: unknown): string | undefined {
  return PATHS.get(value);
}
