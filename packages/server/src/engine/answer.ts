import { type ErrorCode, SojournError } from '@sojourn/serializer';
import type { LogLine, Payload } from '@sojourn/serializer/protocol';
import { VisitorError } from '../sandbox/failures.js';

export interface AnswerError {
  readonly code: ErrorCode;
  readonly message: string;
  /** The encoded value that a visitor threw. */
  readonly thrown: Uint8Array | null;
}

/** One of `payload` and `error`, and what the run that gave it printed. */
export interface Answer {
  readonly payload: Payload;
  readonly error: AnswerError | null;
  readonly logs: LogLine[] | null;
}

export function succeeded(payload: Payload, logs: LogLine[] | null = null): Answer {
  return { payload, error: null, logs };
}

export const NOTHING = succeeded(null);

export function failed(error: SojournError, logs: LogLine[] | null = null): Answer {
  const thrown = error instanceof VisitorError ? error.thrown : null;
  return {
    payload: null,
    error: { code: error.code, message: error.message.toWellFormed(), thrown },
    logs,
  };
}

export function unknownOutcome(reason: string): SojournError {
  const message = `The write may or may not have taken effect: read the entry to find out. ${reason}`;
  return new SojournError('OUTCOME_UNKNOWN', message);
}
