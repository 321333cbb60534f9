import { SojournError } from '@sojourn/serializer';
import type { Limits } from './limits.js';
import type { Monitor } from './monitor.js';

/** Anything but a `SojournError` is a fault of the server: it goes to the log, not to a client. */
export function expected(error: unknown, monitor: Monitor): SojournError {
  if (error instanceof SojournError) return error;
  monitor.log.error({ err: error }, 'unexpected error');
  return new SojournError(
    'INTERNAL',
    "The server failed, through a fault of its own. See the server's log.",
  );
}

/** The innermost message on one line: drivers wrap the cause in errors that say less. */
export function reasonOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  if (error.cause instanceof Error && !(error instanceof SojournError))
    return reasonOf(error.cause);
  if (error instanceof AggregateError) return reasonOf(error.errors[0]);
  return error.message.replace(/\s+/g, ' ').replace(/\.? ?$/, '');
}

export function tooLarge(
  what: string,
  limit: keyof Limits,
  limits: Limits,
  wayOut = '',
): SojournError {
  const message = `${what} is past the limit ${limit} (${limits[limit]}). ${wayOut}`;
  return new SojournError('TOO_LARGE', message.trimEnd());
}

export function tooMany(
  what: string,
  limit: keyof Limits,
  limits: Limits,
  wayOut: string,
): SojournError {
  const message = `Too many ${what}: the limit ${limit} is ${limits[limit]}. ${wayOut}`;
  return new SojournError('OVERLOADED', message);
}

/** The reason that work stops with when nobody waits for its answer any more. */
export const ABANDONED = new SojournError('DISCONNECTED', 'The request was abandoned.');
