// What each kind of call does to a round, and answers.
import { type Payload, Up } from '@sojourn/serializer/protocol';
import { tooLarge } from '../errors.js';
import { visitorError } from '../sandbox/failures.js';
import { type CallOutcome, Status } from '../sandbox/jobs.js';
import type { Answer } from './caller.js';
import { failed, type Operation } from './operation.js';
import { isDue, type MapContext, type Round } from './round.js';

export type FinalOutcome = Exclude<CallOutcome, [typeof Status.Missed, ...unknown[]]>;

export const NOTHING: Answer = { payload: null, error: null };

function ok(payload: Payload): Answer {
  return { payload, error: null };
}

/** The writes of a call that has no visitor, as keys and values. */
export function plainWrites(
  { call }: Operation,
  now: number,
): [key: string, value: Uint8Array | null][] {
  if (call[0] === Up.Set) return [[call[3], call[4]]];
  if (call[0] === Up.Delete) return [[call[3], null]];
  return call[0] === Up.SetMany
    ? call[3].map(([key, value, at]) => [key, isDue(at, now) ? null : value])
    : [];
}

export function applyPlain({ call }: Operation, round: Round, context: MapContext): Answer {
  switch (call[0]) {
    case Up.Get:
      return ok(round.entry(call[3])?.value ?? null);
    case Up.Has:
      return ok(round.entry(call[3]) !== undefined);
    case Up.GetMany: {
      const values = call[3].map((key) => round.entry(key)?.value ?? null);
      const { limits } = context;
      const bytes = values.reduce((total, value) => total + (value?.length ?? 0), 0);
      if (bytes <= limits.transactionBytes) return ok(values);
      return failed(
        tooLarge('The result', 'transactionBytes', limits, 'Ask for fewer keys at once.'),
      );
    }
    case Up.Set:
      round.write(call[3], { value: call[4], expiresAt: expiryAfter(call[5], round) });
      return NOTHING;
    case Up.SetMany:
      for (const [key, value, expiresAt] of call[3]) {
        round.write(key, isDue(expiresAt, round.now) ? undefined : { value, expiresAt });
      }
      return NOTHING;
    case Up.Delete: {
      const existed = round.entry(call[3]) !== undefined;
      round.write(call[3], undefined);
      return ok(existed);
    }
    default:
      return ok(context.journal.size);
  }
}

function expiryAfter(ttlMs: number, round: Round): number {
  return ttlMs === 0 ? 0 : Math.min(round.now + ttlMs, Number.MAX_SAFE_INTEGER);
}

export function applyOutcome(operation: Operation, outcome: FinalOutcome, round?: Round): Answer {
  operation.logs = outcome[2];
  if (outcome[0] === Status.Failed) return failed(visitorError(outcome[3], operation.visitors));
  if (round === undefined || !operation.writes) return ok(outcome[3]);
  if (outcome[0] === Status.Transacted) {
    for (const [key, value, ttlMs] of outcome[4]) {
      round.write(
        key,
        value === null ? undefined : { value, expiresAt: expiryAfter(ttlMs, round) },
      );
    }
    return ok(outcome[3]);
  }
  const key = operation.keys?.[0] as string;
  const value = outcome[4] as Uint8Array;
  round.write(key, { value, expiresAt: round.entry(key)?.expiresAt ?? 0 });
  return ok(outcome[3] ?? value);
}
