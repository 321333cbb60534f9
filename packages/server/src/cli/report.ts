import { inspect } from 'node:util';
import type { ErrorCode, SojournError } from '@sojourn/serializer';
import { escapeLines } from '../base/escape.js';
import { CommandError, Exit } from './failure.js';

const EXIT_CODES: Partial<Record<ErrorCode, number>> = {
  INVALID_ARGUMENT: Exit.BadInput,
  INVALID_DESCRIPTOR: Exit.BadInput,
  UNDECLARED_CAPTURE: Exit.BadInput,
  UNSUPPORTED_FUNCTION: Exit.BadInput,
  KEY_NOT_FOUND: Exit.NotFound,
  DISCONNECTED: Exit.Unavailable,
  STORE_UNAVAILABLE: Exit.Unavailable,
  STORE_DAMAGED: Exit.Damaged,
  OUTCOME_UNKNOWN: Exit.OutcomeUnknown,
};

// By name, so that `--help` need not load the serializer.
function isSojournError(error: unknown): error is SojournError {
  return error instanceof Error && error.name === 'SojournError';
}

function explain(error: unknown): [message: string, exitCode: number] {
  if (error instanceof CommandError) {
    if (error.cause === undefined) return [error.message, error.exitCode];
    const [cause, exitCode] = explain(error.cause);
    return [`${cause}\n${error.message}`, exitCode];
  }
  if (isSojournError(error)) {
    return [`${error.message} (${error.code})`, EXIT_CODES[error.code] ?? Exit.Failed];
  }
  if (error instanceof Error && 'syscall' in error) return [error.message, Exit.Failed];
  // Nobody's mistake but ours, so the stack is worth having.
  return [inspect(error), Exit.Failed];
}

/** Prints why a command failed, and returns its exit code. */
export function report(error: unknown): number {
  const [message, exitCode] = explain(error);
  process.stderr.write(`error: ${escapeLines(message)}\n`);
  return exitCode;
}
