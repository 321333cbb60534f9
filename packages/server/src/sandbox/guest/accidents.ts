// Tells the errors that code made on purpose from those that the engine made. The text of the latter
// quotes values, as in "Cannot read properties of undefined (reading 'salary')".
import { SojournError } from '@sojourn/serializer/runtime';

/** The engine throws no plain `Error`. */
const ENGINE_TYPES = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];

const made = new WeakSet<object>();

function noted(error: object): object {
  made.add(error);
  return error;
}

/** The constructors that visitors and libraries get. They note each error that they make. */
export function makeErrorTypes(): Record<string, unknown> {
  const entries = ENGINE_TYPES.map((type) => {
    const noting: unknown = new Proxy(type, {
      apply: (_, __, args) => noted(Reflect.construct(type, args)),
      construct: (_, args, target) =>
        noted(Reflect.construct(type, args, target === noting ? type : target)),
    });
    Object.defineProperty(type.prototype, 'constructor', { value: noting });
    return [type.name, noting];
  });
  return Object.fromEntries(entries);
}

function isAccident(thrown: unknown): boolean {
  if (thrown instanceof SojournError) return true;
  return ENGINE_TYPES.some((type) => thrown instanceof type) && !made.has(thrown as object);
}

/** Takes out the accidents that a thrown value carries, as an error does in its `cause`. False if one stays. */
export function dropCarriedAccidents(thrown: unknown): boolean {
  const reached = new Set([thrown]);
  for (const value of reached) {
    if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) continue;
    if (isAccident(value)) return false;
    if (value instanceof Map || value instanceof Set) for (const item of value) reached.add(item);
    for (const name of Object.getOwnPropertyNames(value)) {
      const field: unknown = Object.getOwnPropertyDescriptor(value, name)?.value;
      const holdsOne = isAccident(field) || (Array.isArray(field) && field.some(isAccident));
      if (!holdsOne || !(value instanceof Error) || !Reflect.deleteProperty(value, name))
        reached.add(field);
    }
  }
  return true;
}
