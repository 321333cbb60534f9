import { SojournError } from '@sojourn/serializer/runtime';
import type { Failure } from '../../model/failures.js';
import { current } from '../../semantics/ambient.js';
import { clip, describeThrown } from '../../semantics/format.js';
import { dropCarriedAccidents } from './accidents.js';
import { encode, encodeThrown } from './runtime.js';

/** A visitor can forge an error of the guest's, so only codes that promise nothing pass through. */
const GUEST_CODES: readonly string[] = [
  'UNSERIALIZABLE',
  'UNSUPPORTED_FUNCTION',
  'INVALID_DESCRIPTOR',
  'VERSION_MISMATCH',
  'TOO_LARGE',
  'KEY_NOT_FOUND',
  'INVALID_ARGUMENT',
];

function attempt<Result>(work: () => Result): Result | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

function travels(value: unknown): boolean {
  return attempt(() => encode(value, 'error')) !== undefined;
}

/** Looking at `thrown` can run the visitor's code, so this belongs in the visitor's time. */
export function describeFailure(thrown: unknown): Failure {
  const key = current.key;
  const serial = current.serial < 0 ? null : current.serial;
  const own = attempt((): Failure | undefined => {
    if (!(thrown instanceof SojournError)) return undefined;
    const { code, message } = thrown;
    return GUEST_CODES.includes(code)
      ? { code, message: clip(message), key, serial, thrown: null }
      : undefined;
  });
  if (own !== undefined) return own;

  const message = attempt(() => describeThrown(thrown)) ?? 'a value that cannot be shown';
  const cause =
    attempt(() => encodeThrown(thrown)) ?? attempt(() => encodeThrown(travelling(thrown)));
  return { code: 'VISITOR_THREW', message, key, serial, thrown: cause ?? null };
}

export function describeTriggerFailure(thrown: unknown): Failure {
  const isDeliberate = attempt(() => dropCarriedAccidents(thrown));
  return { ...describeFailure(thrown), isAccident: !isDeliberate };
}

/** What can be saved of a thrown value that cannot travel whole. */
function travelling(thrown: unknown): unknown {
  if (typeof thrown !== 'object' || thrown === null) return describeThrown(thrown);
  const fields = Object.fromEntries(Object.entries(thrown).filter(([, value]) => travels(value)));
  if (!(thrown instanceof Error)) return fields;

  const { name, message, cause } = thrown;
  const copy = new Error(
    travels(message) ? message : clip(message),
    cause !== undefined && travels(cause) ? { cause } : {},
  );
  Object.defineProperty(copy, 'name', { value: name, configurable: true });
  Object.defineProperties(copy, Object.getOwnPropertyDescriptors(fields));
  return Object.setPrototypeOf(copy, Object.getPrototypeOf(thrown));
}
