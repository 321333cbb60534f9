// Tells the errors that code made on purpose from those that the engine made. The text of the latter
// quotes values, as in "Cannot read properties of undefined (reading 'salary')".
import { SojournError } from '@sojourn/serializer/runtime';

/** The engine throws no plain `Error`. */
const ENGINE_TYPES = [EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];
const MAX_CAUSES = 16;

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

export function isAccident(thrown: unknown): boolean {
  if (thrown instanceof SojournError) return true;
  return ENGINE_TYPES.some((type) => thrown instanceof type) && !made.has(thrown as object);
}

/** Takes out the accidents that an error carries as its `cause` or among its `errors`. False if one stays. */
export function dropAccidentalCauses(thrown: unknown): boolean {
  const errors = [thrown];
  for (const error of errors) {
    if (!(error instanceof Error)) continue;
    for (const field of ['cause', 'errors']) {
      const inner: unknown[] = [Object.getOwnPropertyDescriptor(error, field)?.value].flat();
      if (!inner.some(isAccident)) errors.push(...inner.filter((each) => each instanceof Error));
      else if (!Reflect.deleteProperty(error, field)) return false;
    }
    if (errors.length > MAX_CAUSES) return false;
  }
  return true;
}
