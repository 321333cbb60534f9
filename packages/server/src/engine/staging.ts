// Takes a call's changes through the write pipeline, and gives the call the answer that results.

import type { SojournError } from '@sojourn/serializer';
import { atOnce } from '../base/pacing.js';
import { checkAtOnce } from '../transaction/inquiry.js';
import type { Change } from '../transaction/map-state.js';
import type { Planned } from '../transaction/pipeline.js';
import { isPlan, plan, stage, writesOf } from '../transaction/pipeline.js';
import type { Answer } from './answer.js';
import { failed, succeeded } from './answer.js';
import type { Call } from './call.js';
import type { Round } from './round.js';

/** A call that has a receipt must get that answer again, whatever its user has spent since. */
export function needsPipeline(round: Round, call: Call): boolean {
  return call.writes && round.replayOf(call) === undefined;
}

/** Returns false, with nothing done, if the pipeline has to wait for something. */
export function stageAtOnce(
  round: Round,
  call: Call,
  answer: Answer,
  changes: readonly Change[],
): boolean {
  if (!needsPipeline(round, call)) {
    round.answer(call, answer);
    return true;
  }
  const planned = checkAtOnce(plan(round, call.transaction, writesOf(round, changes)));
  if (planned === undefined) return false;
  const refusal = isPlan(planned) ? atOnce(stage(round, planned)) : planned;
  if (refusal === 'unloaded') return false;
  answerAsStaged(round, call, answer, planned, refusal);
  return true;
}

/** Returns whether the call did just what it asked for, as the calls after it may have assumed. */
export function answerAsStaged(
  round: Round,
  call: Call,
  answer: Answer,
  planned: Planned,
  refusal: SojournError | undefined,
): boolean {
  const isAltered = isPlan(planned) && planned.isAltered;
  if (refusal !== undefined) round.answer(call, failed(refusal, answer.logs));
  // The rules drop the change of a `setIfAbsent` whose key has a hidden entry.
  else
    round.answer(
      call,
      isAltered && call.request.kind === 'setIfAbsent' ? succeeded(false) : answer,
    );
  return refusal === undefined && !isAltered;
}
