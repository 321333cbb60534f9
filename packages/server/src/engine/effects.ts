// What a call with a visitor answers, and asks to write.
import { encodeValue } from '@sojourn/serializer/internal';
import type { LogLine } from '@sojourn/serializer/protocol';
import type { Outcome } from '../interpreter/calls.js';
import { unreachable } from '../invariant.js';
import { visitorError } from '../sandbox/failures.js';
import type { FinalOutcome } from '../sandbox/jobs.js';
import {
  expiryAfterUpdate,
  type TransactionWrite,
  timeOfExpiry,
  unpackWrites,
} from '../sandbox/transaction-writes.js';
import type { Entry } from '../store/store.js';
import { type Answer, failed, succeeded } from './answer.js';
import type { Call } from './call.js';
import type { Change, Effect } from './change.js';

export const NO_CHANGES: readonly Change[] = [];

export function answerOnly(answer: Answer): Effect {
  return { answer, changes: NO_CHANGES };
}

/** The result of a step of `updateEach` or `deleteEach`. */
export function stepResult(done: number, changed: number): Uint8Array {
  return encodeValue([done, changed], 'result');
}

/** The sandbox's outcome in the interpreter's form. `hasWrites` is false to leave those packed. */
export function unpackOutcome(outcome: FinalOutcome, hasWrites = true): Outcome {
  if (!('writes' in outcome)) return outcome;
  return { ...outcome, writes: hasWrites ? outcome.writes.flatMap(unpackWrites) : [] };
}

export function changesOfWrites(
  call: Call,
  writes: readonly TransactionWrite[],
  now: number,
): Change[] {
  return writes.map((write) => {
    const { map, key, value } = write;
    const after = value === null ? undefined : { value, expiresAt: timeOfExpiry(write, now) };
    return { map: call.mapAt(map), key, after };
  });
}

/** `before` is the entry of a call on one key. */
export function effectOf(
  call: Call,
  outcome: Outcome,
  logs: LogLine[] | null,
  before: Entry | undefined,
  now: number,
): Effect {
  switch (outcome.kind) {
    case 'failed':
      return answerOnly(failed(visitorError(outcome.failure, call.visitors), logs));
    case 'transacted': {
      const { result, writes } = outcome;
      const answer = succeeded(result, logs);
      return { answer, changes: call.writes ? changesOfWrites(call, writes, now) : NO_CHANGES };
    }
    case 'stepped': {
      const answer = succeeded(stepResult(outcome.done, outcome.writes.length), logs);
      return { answer, changes: changesOfWrites(call, outcome.writes, now) };
    }
    case 'done': {
      const { request, map } = call;
      const answer = succeeded(outcome.result ?? outcome.stored, logs);
      if (request.kind !== 'updateKey') return answerOnly(answer);
      const expiresAt = expiryAfterUpdate(request.window, before?.expiresAt ?? 0, now);
      const after = { value: outcome.stored as Uint8Array, expiresAt };
      return { answer, changes: [{ map, key: request.key, after }] };
    }
    default:
      return unreachable(outcome);
  }
}
