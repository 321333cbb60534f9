import { SojournError } from '@sojourn/serializer';

/** The innermost message on one line: drivers wrap the cause in errors that say less. */
export function reasonOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  if (error.cause instanceof Error && !(error instanceof SojournError))
    return reasonOf(error.cause);
  if (error instanceof AggregateError) return reasonOf(error.errors[0]);
  return error.message.replace(/\s+/g, ' ').replace(/\.? ?$/, '');
}

export function unavailable(cause: unknown): SojournError {
  if (cause instanceof SojournError) return cause;
  return new SojournError('STORE_UNAVAILABLE', `The store is unavailable: ${reasonOf(cause)}.`, {
    cause,
  });
}

export async function orUnavailable<T>(pending: Promise<T>): Promise<T> {
  try {
    return await pending;
  } catch (error) {
    throw unavailable(error);
  }
}

export function outcomeUnknown(cause: unknown): SojournError {
  return new SojournError(
    'OUTCOME_UNKNOWN',
    `The store may or may not have kept the write: ${reasonOf(cause)}.`,
    { cause },
  );
}

export function snapshotClosed(): SojournError {
  return unavailable('the snapshot was closed while it was being read');
}

/** Throws unless `found` is the format that this version writes. `place` starts the message. */
export function checkFormat(found: number, known: number, place: string): void {
  if (found === known) return;
  throw new SojournError(
    'VERSION_MISMATCH',
    found > known
      ? `${place} holds data in format ${found}, and this Sojourn reads format ${known}. ` +
          'Upgrade Sojourn.'
      : `${place} holds data that is not Sojourn's. Give Sojourn a place of its own.`,
  );
}
