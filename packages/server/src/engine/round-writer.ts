// Takes the calls of a round through the write pipeline, in order. A call is staged at once, until one
// has to wait. From that call on all are deferred: their visitors go to the sandbox in one exchange,
// and the pipeline asks their rules, triggers and indexes together.
import type { SojournError } from '@sojourn/serializer';
import { required } from '../base/invariant.js';
import { atOnce, paced } from '../base/pacing.js';
import type { CheckedVisitor } from '../code/registry.js';
import type { VisitorCall } from '../model/calls.js';
import type { MapState } from '../transaction/map-state.js';
import { PendingWrites } from '../transaction/pending-writes.js';
import { isPlan, loadForStaging, type Planned, stage, writesOf } from '../transaction/pipeline.js';
import type { Transaction } from '../transaction/transaction.js';
import { type Asked, planAtOnce, planTogether } from '../transaction/write-plans.js';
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

  /**
   * Stages the deferred calls, up to the first that it cannot. In a round with triggers it gives the
   * calls that were left only because an earlier one did not do just what they assumed.
   */
  async finish(): Promise<Call[]> {
    const round = this.#round;
    if (this.#job !== undefined) await round.context.runner.run(this.#job);

    const ready: [Call, Effect][] = [];
    const asked: Asked[] = [];
    const earlier = new PendingWrites();
    for (const [call, effect = this.#job?.effectOf(call)] of this.#deferred) {
      if (effect === undefined) break;
      ready.push([call, effect]);
      asked.push({
        transaction: this.#boundBy(call),
        writes: writesOf(round, effect.changes, earlier),
        isOvertaken: (added) => dependsOn(call, effect, added),
      });
      earlier.add(effect.changes);
    }
    const { results, isStuck, mayRetry } = await planTogether(round, asked);
    if (isStuck) ready[results.length]?.[0].runAlone();
    await loadForStaging(round, results);

    let staged = 0;
    for (const planned of results) {
      const [call, effect] = required(ready[staged++], 'a plan has its call');
      const answer = effect.answer();
      const steps = stage(round, planned);
      const refusal = round.isExclusive ? await paced(steps) : atOnce(steps);
      if (refusal === 'unloaded') {
        call.runAlone();
        return [];
      }
      this.#job?.noteCounted(call);
      if (!this.#answer(call, answer, planned, refusal)) break;
    }
    return mayRetry ? ready.slice(staged).map(([call]) => call) : [];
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
    const planned = planAtOnce(round, transaction, writesOf(round, effect.changes));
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

/** Whether the call's function, its rules or its user's facts may rest on any of these keys. */
function dependsOn(
  { maps, keys, factsCheck }: Call,
  { keysRead }: Effect,
  written: ReadonlyMap<MapState, ReadonlySet<string>>,
): boolean {
  const mapsOfFacts = factsCheck?.signIn.facts?.maps ?? [];
  for (const [map, own] of written) {
    if (mapsOfFacts.includes(map.name)) return true;
    const at = maps.indexOf(map);
    if (at !== -1 && ((keys ?? keysRead?.[at])?.some((key) => own.has(key)) ?? true)) return true;
  }
  return false;
}
