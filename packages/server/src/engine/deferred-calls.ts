// The calls of a round from the first one that has to wait. Their visitors go to the sandbox in one
// exchange, and the pipeline asks their rules and indexes together.

import { required } from '../base/invariant.js';
import { atOnce, paced } from '../base/pacing.js';
import type { CheckedVisitor } from '../code/registry.js';
import type { VisitorCall } from '../model/calls.js';
import type { Check } from '../transaction/inquiry.js';
import { checkTogether } from '../transaction/inquiry.js';
import type { Change } from '../transaction/map-state.js';
import { PendingWrites } from '../transaction/pending-writes.js';
import type { Planned } from '../transaction/pipeline.js';
import { isPlan, loadForStaging, plan, stage, writesOf } from '../transaction/pipeline.js';
import type { Answer } from './answer.js';
import type { Call } from './call.js';
import { hasVisitor } from './request.js';
import type { Round } from './round.js';
import { SharedCallsJob } from './shared-calls-job.js';
import { answerAsStaged, needsPipeline } from './staging.js';

interface Deferred {
  readonly call: Call;
  /** The answer is worked out when the earlier calls are staged. Undefined for a call that the sandbox runs. */
  readonly effect: { readonly changes: readonly Change[]; answer(): Answer } | undefined;
}

export class DeferredCalls {
  readonly writes = new PendingWrites();
  readonly #round: Round;
  readonly #calls: Deferred[] = [];
  #job: SharedCallsJob | undefined;

  constructor(round: Round) {
    this.#round = round;
  }

  get needsSandbox(): boolean {
    return this.#job !== undefined;
  }

  addVisiting(call: Call, request: VisitorCall<CheckedVisitor>): void {
    if (this.#job === undefined) {
      this.#job = new SharedCallsJob(this.#round);
      for (const { effect } of this.#calls) this.#job.addChanges(effect?.changes ?? []);
    }
    this.#job.addCall(call, request);
    this.#calls.push({ call, effect: undefined });
    this.writes.addUnknown(call.transaction);
  }

  /** For changes that depend on no visitor that is still to run. */
  addKnown(call: Call, changes: readonly Change[], answer: () => Answer): void {
    this.#job?.addChanges(changes);
    this.#calls.push({ call, effect: { changes, answer } });
    this.writes.add(changes);
  }

  /** Stages the calls in order, up to the first that it cannot. */
  async finish(): Promise<void> {
    const round = this.#round;
    const { runner } = round.context;
    if (this.#job !== undefined) await runner.run(this.#job);

    const ready: { call: Call; answer(): Answer }[] = [];
    const checks: Check<Planned>[] = [];
    const earlier = new PendingWrites();
    for (const { call, effect = this.#job?.effectOf(call) } of this.#calls) {
      if (effect === undefined) break;
      const writes = writesOf(round, effect.changes, earlier);
      earlier.add(writes);
      ready.push({ call, answer: effect.answer });
      checks.push(plan(round, needsPipeline(round, call) ? call.transaction : undefined, writes));
    }
    const { results, isStuck } = await checkTogether(runner, checks, round.isExclusive);
    if (isStuck) ready[results.length]?.call.runAlone();
    if (round.hasIndexes)
      await loadForStaging(
        round,
        results.flatMap((planned) => (isPlan(planned) ? planned.moves : [])),
      );

    for (const [at, planned] of results.entries()) {
      const { call, answer } = required(ready[at], 'a plan has its call');
      const asked = answer();
      const steps = isPlan(planned) ? stage(round, planned) : undefined;
      const staged = steps && (round.isExclusive ? await paced(steps) : atOnce(steps));
      if (staged === 'unloaded') return call.runAlone();
      if (!answerAsStaged(round, call, asked, planned, isPlan(planned) ? staged : planned)) return;
      if (hasVisitor(call.request)) this.#job?.noteCounted(call);
    }
  }
}
