import { SojournError } from '@sojourn/serializer';
import { reasonOf } from '../base/errors.js';
import { BrokenInvariant } from '../base/invariant.js';
import { MalformedRecord } from './bytes.js';

/** Drivers and the system give their errors a `code`. The language's own come from our mistakes. */
function isServerFault(error: unknown): error is Error {
  const fromLanguage = [TypeError, RangeError, ReferenceError].some(
    (type) => error instanceof type,
  );
  return error instanceof BrokenInvariant || (fromLanguage && !('code' in (error as Error)));
}

/** `what` names the data, and says what is wrong with it. */
export function damaged(what: string, wayOut: string): SojournError {
  return new SojournError('STORE_DAMAGED', `The store is damaged: ${what}. ${wayOut}`);
}

export function unreadable(what: string): SojournError {
  return damaged(`${what} is unreadable`, 'Restore a backup into a new store.');
}

export function isDamage(error: unknown): error is SojournError {
  return error instanceof SojournError && error.code === 'STORE_DAMAGED';
}

/** Passes on what is not the store's being out of reach: it would be no use to try that again. */
export function unavailable(cause: unknown): Error {
  if (cause instanceof SojournError || isServerFault(cause)) return cause;
  if (cause instanceof MalformedRecord) return damaged(cause.message, 'Restore it from a backup.');
  return new SojournError('STORE_UNAVAILABLE', `The store is unavailable: ${reasonOf(cause)}.`, {
    cause,
  });
}

export function outcomeUnknown(cause: unknown): SojournError {
  return new SojournError(
    'OUTCOME_UNKNOWN',
    `The store may or may not have kept the write: ${reasonOf(cause)}.`,
    { cause },
  );
}

export function snapshotClosed(): Error {
  return unavailable('the snapshot was closed while it was being read');
}

/** Throws unless `found` is a format that this version reads. `place` starts the message. */
export function checkFormat(found: number, known: number, place: string): void {
  if (found >= 1 && found <= known) return;
  throw new SojournError(
    'VERSION_MISMATCH',
    found > known
      ? `${place} holds data in format ${found}, and this Sojourn reads format ${known}. ` +
          'Upgrade Sojourn.'
      : `${place} holds data that is not Sojourn's. Give Sojourn a place of its own.`,
  );
}
