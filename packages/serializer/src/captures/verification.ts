import { builtInPath, CRYPTO } from '../built-ins.js';
import { otherVariable, ownBuiltIn, takenForHelper } from '../source/advice.js';
import { isShortName } from '../source/minified.js';
import type { Slot, Translation } from '../source/translate.js';
import { NATIVE_CODE, sourceOf } from '../values/kinds.js';
import { differsFor } from './compare.js';
import { isFromAnotherFile, type Scopes, scopesOf, valueAt } from './scopes.js';

type Values = Readonly<Record<string, unknown>>;

/** One source can make many helpers, each with its own variables. So many are checked. */
const HELPERS_PER_SOURCE = 8;

/** A program's own version of these does the same, for all that a result shows. */
const INTERCHANGEABLE = new Set(['console', 'structuredClone']);

/** A capture that has agreed with its variable on one value, which may be chance. */
interface Watch {
  readonly key: string;
  readonly primitive: unknown;
  /** Weak, so that it keeps no capture alive. */
  readonly object: WeakSet<object> | undefined;
}

function watch(key: string, value: unknown): Watch {
  return Object(value) === value
    ? { key, primitive: undefined, object: new WeakSet([value as object]) }
    : { key, primitive: value, object: undefined };
}

function isUnchanged({ primitive, object }: Watch, value: unknown): boolean {
  return object === undefined ? Object.is(primitive, value) : object.has(value as object);
}

function isStandard(name: string, value: unknown): boolean {
  if (value === Reflect.get(globalThis, name)) return true;
  // The module `node:crypto` has the same `randomUUID`.
  if (name === CRYPTO && Object(value).webcrypto === globalThis.crypto) return true;
  // `Number.isFinite` has the name of a global, and does something else.
  const path = builtInPath(value);
  if (path !== undefined) return path === name;
  // That of another realm.
  if (typeof value === 'function') return value.name === name && NATIVE_CODE.test(sourceOf(value));
  return Object.prototype.toString.call(value) === `[object ${name}]`;
}

/**
 * Checks what a translation took for granted against the function's real variables. That costs a
 * hundred times what the rest of a closure does. So it is done at first, and again only when a
 * capture first changes: two variables that change together are taken to be one.
 */
export class Verification {
  /** Whether the runtime showed the variables. */
  isInformed = false;
  readonly #translation: Translation;
  readonly #helpers: WeakSet<object> | undefined;
  #helperCount = 0;
  #watches: Watch[] | undefined;

  constructor(translation: Translation, isHelper: boolean) {
    this.#translation = translation;
    this.#helpers = isHelper ? new WeakSet() : undefined;
    const { slots, builtIns, toolHelpers } = translation;
    if (slots.length + builtIns.length + toolHelpers.length === 0) this.#watches = [];
  }

  /** `thunks` are the functions that declared `values`, if any did. */
  check(fn: object, values: Values, thunks: readonly unknown[]): void {
    if (!this.#isDue(fn, values)) return;
    const scopes = scopesOf(fn);
    this.isInformed = scopes !== undefined;
    if (scopes === undefined) {
      this.#watches = [];
      return;
    }
    this.#checkUndeclared(scopes);
    const agreed = this.#translation.slots.flatMap((slot) => {
      const { key, path, uses } = slot;
      const real = key === null ? undefined : realValue(slot, scopes, thunks);
      if (key === null || real === undefined) return [];
      if (!uses.some((use) => differsFor(use, real, values[key]))) return [key];
      if (this.#helpers === undefined && isSubstitute(fn, slot, real, values)) return [];
      throw otherVariable(path.join('.'), key);
    });
    this.#watches =
      this.#watches?.filter((old) => isUnchanged(old, values[old.key])) ??
      agreed.map((key) => watch(key, values[key]));
    this.#helpers?.add(fn);
    this.#helperCount++;
  }

  #isDue(fn: object, values: Values): boolean {
    if (this.#watches === undefined) return true;
    for (const old of this.#watches) if (!isUnchanged(old, values[old.key])) return true;
    const mayBeNew = this.isInformed && this.#helperCount < HELPERS_PER_SOURCE;
    return mayBeNew && this.#helpers?.has(fn) === false;
  }

  #checkUndeclared(scopes: Scopes): void {
    for (const name of this.#translation.builtIns) {
      const value = INTERCHANGEABLE.has(name) ? undefined : valueAt(scopes, [name]);
      if (value !== undefined && !isStandard(name, value)) throw ownBuiltIn(name);
    }
    for (const name of this.#translation.toolHelpers) {
      const value = valueAt(scopes, [name]);
      if (value !== undefined && !/["'`]name["'`]/.test(sourceOf(value)))
        throw takenForHelper(name);
    }
  }
}

/** What the function reads where the slot is used. Undefined if there is nothing to compare. */
function realValue(slot: Slot, scopes: Scopes, thunks: readonly unknown[]): unknown {
  const { path, isByExpression } = slot;
  const root = path.slice(0, 1);
  const variable = valueAt(scopes, root);
  if (variable === undefined || path.length === 1) return variable;
  // A thunk has just read this path from the same object. Its getters need not run again.
  const isShared = (thunk: unknown): boolean => valueAt(scopesOf(thunk) ?? [], root) === variable;
  return isByExpression && thunks.some(isShared) ? undefined : valueAt(scopes, path);
}

/**
 * The object form may give a visitor's variable another value, as in `{ term: term.trim() }`. That
 * is taken as meant, unless the visitor is from elsewhere or a minifier has moved the names around.
 */
function isSubstitute(fn: object, slot: Slot, real: unknown, values: Values): boolean {
  if (slot.isByExpression || slot.path.length > 1) return false;
  const isMoved = isShortName(slot.path[0] as string) && Object.values(values).includes(real);
  return !isMoved && !isFromAnotherFile(fn);
}
