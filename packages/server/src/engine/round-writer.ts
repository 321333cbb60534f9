// Takes the calls of a round through the write pipeline, in order. A call is staged at once, until one
// has to wait. From that call on all are deferred: their visitors go to the sandbox in one exchange,
// and the pipeline asks their rules and indexes together.
import type { SojournError } from '@sojourn/serializer';
import { required } from '../base/invariant.js';
import { atOnce, paced } from '../base/pacing.js';
import type { CheckedVisitor } from '../code/registry.js';
import type { VisitorCall } from '../model/calls.js';
import { type Check, checkAtOnce, checkTogether } from '../transaction/inquiry.js';
import { PendingWrites } from '../transaction/pending-writes.js';
import {
  isPlan,
  loadForStaging,
  type Planned,
  plan,
  stage,
  writesOf,
} from '../transaction/pipeline.js';
import type { Transaction } from '../transaction/transaction.js';
import { type Answer, type Effect, failed, succeeded } from './answer.js';
import type { Call } from './call.js';
import type { Round } from './round.js';
import { SharedCallsJob } from './shared-calls-job.js';

export class RoundWriter {
  /** What the deferred calls will write. Undefined while none is deferred. */
  pending: PendingWrites | undefined;
  readonly #round: Round;
  /** A call that the sandbox runs has no effect yet. */
  readonly #deferred: [Call, Effect | undefined][] = [];
  #job: SharedCallsJob | undefined;

  constructor(round: Round) {
    this.#round = round;
  }

  get needsSandbox(): boolean {
    return this.#job !== undefined;
  }

  /** For changes that depend on no visitor that is still to run. */
  add(call: Call, effect: Effect): void {
    if (this.pending === undefined && this.#stageAtOnce(call, effect)) return;
    this.#job?.addChanges(effect.changes);
    this.#defer(call, effect).add(effect.changes);
  }

  addForSandbox(call: Call, request: VisitorCall<CheckedVisitor>): void {
    if (this.#job === undefined) {
      this.#job = new SharedCallsJob(this.#round);
      for (const [, effect] of this.#deferred) this.#job.addChanges(effect?.changes ?? []);
    }
    this.#job.addCall(call, request);
    this.#defer(call, undefined).addUnknown(call.transaction);
  }

  /** Stages the deferred calls, up to the first that it cannot. */
  async finish(): Promise<void> {
    const round = this.#round;
    const { runner } = round.context;
    if (this.#job !== undefined) await runner.run(this.#job);

    const ready: [Call, Effect][] = [];
    const checks: Check<Planned>[] = [];
    const earlier = new PendingWrites();
    for (const [call, effect = this.#job?.effectOf(call)] of this.#deferred) {
      if (effect === undefined) break;
      ready.push([call, effect]);
      checks.push(plan(round, this.#boundBy(call), writesOf(round, effect.changes, earlier)));
      earlier.add(effect.changes);
    }
    const { results, isStuck } = await checkTogether(runner, checks, round.isExclusive);
    if (isStuck) ready[results.length]?.[0].runAlone();
    await loadForStaging(round, results);

    for (const [at, planned] of results.entries()) {
      const [call, effect] = required(ready[at], 'a plan has its call');
      const answer = effect.answer();
      const steps = stage(round, planned);
      const refusal = round.isExclusive ? await paced(steps) : atOnce(steps);
      if (refusal === 'unloaded') return call.runAlone();
      this.#job?.noteCounted(call);
      if (!this.#answer(call, answer, planned, refusal)) return;
    }
  }

  #defer(call: Call, effect: Effect | undefined): PendingWrites {
    this.#deferred.push([call, effect]);
    this.pending ??= new PendingWrites();
    return this.pending;
  }

  /** No rule or budget binds a read, or a call that has a receipt and must get that answer again. */
  #boundBy(call: Call): Transaction | undefined {
    return call.writes && this.#round.replayOf(call) === undefined ? call.transaction : undefined;
  }

  /** Returns false, with nothing done, if the pipeline has to wait for something. */
  #stageAtOnce(call: Call, effect: Effect): boolean {
    const round = this.#round;
    const transaction = this.#boundBy(call);
    const answer = effect.answer();
    if (transaction === undefined) {
      round.answer(call, answer);
      return true;
    }
    const planned = checkAtOnce(plan(round, transaction, writesOf(round, effect.changes)));
    const refusal = planned && atOnce(stage(round, planned));
    if (planned === undefined || refusal === 'unloaded') return false;
    this.#answer(call, answer, planned, refusal);
    return true;
  }

  /** Returns whether the call did just what it asked for, as the calls after it may have assumed. */
  #answer(
    call: Call,
    answer: Answer,
    planned: Planned,
    refusal: SojournError | undefined,
  ): boolean {
    const isAltered = isPlan(planned) && planned.isAltered;
    // The rules drop the change of a `setIfAbsent` whose key has a hidden entry.
    const given = isAltered && call.request.kind === 'setIfAbsent' ? succeeded(false) : answer;
    this.#round.answer(call, refusal === undefined ? given : failed(refusal, answer.logs));
    return refusal === undefined && !isAltered;
  }
}
