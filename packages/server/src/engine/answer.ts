import { type ErrorCode, SojournError } from '@sojourn/serializer';
import type { LogLine, Payload } from '@sojourn/serializer/protocol';
import type { Outcome } from '../model/calls.js';
import { VisitorError, visitorError } from '../model/failures.js';
import type { Change } from '../transaction/map-state.js';
import type { Transaction } from '../transaction/transaction.js';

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

/** What an answer adds to a receipt. */
export function bytesOfAnswer({ payload, error }: Answer): number {
  const result = payload instanceof Uint8Array ? payload : error?.thrown;
  return (result?.length ?? 0) + (error?.message.length ?? 0);
}

/** All that a call does. A deferred call's answer is worked out when the calls before it are staged. */
export interface Effect {
  readonly changes: readonly Change[];
  /** For an interpreted transaction that ran beside pending writes: what it read of each map. Null is any key. */
  keysRead?: readonly (readonly string[] | null)[];
  answer(): Answer;
}

export const NO_CHANGES: readonly Change[] = [];

export function answerOnly(answer: Answer): Effect {
  return { answer: () => answer, changes: NO_CHANGES };
}

export function effectOf(
  transaction: Transaction,
  outcome: Outcome,
  logs: LogLine[] | null,
  now: number,
): Effect {
  if (outcome.kind === 'failed')
    return answerOnly(failed(visitorError(outcome.failure, transaction.visitors), logs));
  const { result, writes } = outcome;
  const answer = succeeded(result ?? writes[0]?.value ?? null, logs);
  return { answer: () => answer, changes: transaction.changesOf(writes, now) };
}
