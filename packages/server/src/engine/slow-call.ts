// The way of a call that needs a process to itself. The map goes on without it meanwhile.
import { SojournError } from '@sojourn/serializer';
import type { Lane } from '../sandbox/lane.js';
import type { Snapshot } from '../store/store.js';
import { type Attempt, attemptAlone, keysOfAttempt, stillHolds } from './attempt.js';
import type { Answer } from './caller.js';
import { applyOutcome } from './effects.js';
import { UNDONE } from './journal.js';
import { failed, type Operation } from './operation.js';
import { type MapContext, Round } from './round.js';
import { heldSnapshot } from './snapshots.js';

/** A call that takes this long with a process to itself did not stall the shared one by chance. */
const STALL_MS = 50;

export interface Turns {
  /** Runs `work` between two rounds of the map. */
  inTurn<Result>(work: () => Promise<Result>): Promise<Result>;
  snapshot(): Promise<Snapshot>;
  /** Opens a round and gives its calls their verdicts. */
  openRound(operations: Operation[]): Promise<Round>;
}

function answerOf(operation: Operation, { result, logs }: Attempt, round?: Round): Answer {
  if (!(result instanceof SojournError)) return applyOutcome(operation, result, round);
  operation.logs = logs;
  return failed(result);
}

/** Leaves the call answered or staged, unless it throws. */
export async function runSlowCall(
  operation: Operation,
  context: MapContext,
  turns: Turns,
): Promise<void> {
  const { sandbox } = context;
  const { caller, alone } = operation;
  const { tenant } = caller;
  const counted = Number(alone === 'slow' || alone === 'harmful');
  tenant.slowCalls += counted;
  try {
    await sandbox.slowCalls.use(tenant, caller.signal, async (lane) => {
      await lane.start();
      const snapshot = await turns.snapshot();
      const attempt = await attemptAlone(operation, snapshot, lane, context);
      const guilty = attempt.ms > STALL_MS && (alone === 'harmful' || tenant.quarantined);
      if (guilty) tenant.quarantine();
      if (operation.writes)
        await turns.inTurn(() => adopt(operation, attempt, lane, context, turns));
      else operation.finish(answerOf(operation, attempt));
    });
  } finally {
    tenant.slowCalls -= counted;
    caller.wake();
  }
}

/**
 * Takes the attempt's outcome if what it read is unchanged. If not, the call has shown that it
 * ends, so it runs once more while the map waits: a busy key must not starve it.
 */
async function adopt(
  operation: Operation,
  first: Attempt,
  lane: Lane,
  context: MapContext,
  turns: Turns,
): Promise<void> {
  const { journal, limits } = context;
  let attempt = first;
  operation.wanted = keysOfAttempt(attempt);
  let round = await turns.openRound([operation]);
  if (operation.verdict === undefined && !stillHolds(attempt, round, context)) {
    const snapshot = await heldSnapshot(context, 2 * limits.callMs);
    attempt = await attemptAlone(operation, snapshot, lane, context);
    operation.wanted = keysOfAttempt(attempt);
    round = await Round.reopen(context, operation, round);
    if (!stillHolds(attempt, round, context)) throw UNDONE;
  }
  journal.check(round.generation);
  operation.caller.signal.throwIfAborted();
  journal.answer(operation, operation.verdict ?? answerOf(operation, attempt, round));
}
