// The step of the write pipeline that runs triggers. Runs go one after the other, on a draft, so each sees
// all that came before it.
import { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { CostMeter, ROUND_COST } from '../base/cost.js';
import { tooLarge } from '../base/errors.js';
import type { Limits } from '../base/limits.js';
import { Pacer } from '../base/pacing.js';
import { stepsSpent } from '../interpreter/budget.js';
import { isDue } from '../model/entry.js';
import { limitError } from '../model/failures.js';
import { faultOfError, faultOfFailure, type TriggerFault } from '../triggers/faults.js';
import { Cascade, type Firing, MAX_DEPTH, type Occasion } from './cascade.js';
import { Draft, POSTPONED } from './draft.js';
import { Lookahead } from './lookahead.js';
import type { Change, MapState, MapWrite } from './map-state.js';
import { type ExpectedFiring, runInSandbox } from './trigger-job.js';
import { type Obstacle, TriggerRunner } from './trigger-runner.js';
import type { Workspace } from './workspace.js';

const MAX_LOOKAHEAD_BYTES = 8 * 1024 * 1024;
/** After this much time in the sandbox, no further call or timer is begun, so that the others are committed. */
const SANDBOX_MS = 50;
/** What a step may cost with no pause. */
const SLICE_COST = ROUND_COST / 4;
/** On a shared store, a step that takes longer must keep the other servers out for longer. */
const SHORT_STEP_MS = 100;

/** What the triggers made of an occasion. With a `fault`, its writes are void. */
export interface Fired {
  readonly cascade: Cascade;
  readonly fault: (TriggerFault & Pick<Firing, 'origin'>) | undefined;
  /** Whether the fault may depend on anything but the entry's own change. */
  readonly restsOnReads: boolean;
  readonly printed: readonly Printed[];
  readonly cost: number;
}

export interface Printed {
  readonly firing: Firing;
  readonly lines: readonly LogLine[];
}

/** One occasion on its way through the step. */
class Progress {
  readonly cascade: Cascade;
  readonly asked: readonly MapWrite[];
  readonly meter = new CostMeter();
  readonly printed: Printed[] = [];
  readonly loadedBefore: number;
  askedCount = 0;
  fault: Fired['fault'];
  restsOnReads = true;
  #printedBytes = 0;

  constructor(draft: Draft, occasion: Occasion) {
    this.cascade = new Cascade(draft, occasion);
    this.asked = occasion.writesIn(draft);
    this.loadedBefore = draft.workspace.loadedBytes;
  }

  get fired(): Fired {
    const { cascade, fault, restsOnReads, printed, meter } = this;
    return { cascade, fault, restsOnReads, printed, cost: meter.cost };
  }

  /** All the runs together may print about as much as one call. */
  print(printed: Printed, maxBytes: number): void {
    if (this.#printedBytes < maxBytes) this.printed.push(printed);
    for (const [, text] of printed.lines) this.#printedBytes += 16 + text.length;
  }

  fail(firing: Firing, fault: TriggerFault | SojournError): 'ended' {
    const full = 'trigger' in fault ? fault : faultOfError(firing.trigger, firing.key, fault);
    this.fault = { ...full, origin: firing.origin };
    return 'ended';
  }
}

export class TriggerStep {
  /** Why `fireAll` gave fewer results than it had occasions, if a new attempt would fare no better. */
  shortfall: 'postponed' | 'too large' | undefined;
  readonly #workspace: Workspace;
  readonly #runner: TriggerRunner;
  readonly #lookahead: Lookahead;
  #sandboxMs = 0;

  constructor(workspace: Workspace) {
    this.#workspace = workspace;
    this.#runner = new TriggerRunner(workspace);
    this.#lookahead = new Lookahead(this.#runner);
  }

  /** Whether its triggers have had their share of one round. */
  get isSpent(): boolean {
    return this.#sandboxMs > SANDBOX_MS;
  }

  /** After a commit, or where nothing else waits for one. */
  renewShare(): void {
    this.#sandboxMs = 0;
  }

  /** Undefined if it would have to wait, or to pause. */
  fireAtOnce(occasion: Occasion): Fired | undefined {
    const draft = new Draft(this.#workspace, false);
    const progress = new Progress(draft, occasion);
    if (this.#advance(progress, draft) === 'ended') return progress.fired;
    this.#runner.forgetNeeds();
    return undefined;
  }

  /** Gives the results of the first occasions. None follows one that has failed. */
  async fireAll(occasions: readonly Occasion[]): Promise<Fired[]> {
    const draft = new Draft(this.#workspace, occasions[0]?.failed !== undefined);
    const added = new Map<MapState, Set<string>>();
    const [results, pacer]: [Fired[], Pacer] = [[], new Pacer()];
    let cost = 0;
    this.shortfall = undefined;
    for (const [at, occasion] of occasions.entries()) {
      if (at > 0 && (cost > ROUND_COST || this.isSpent || occasion.isOvertaken?.(added))) break;
      const progress = new Progress(draft, occasion);
      const lookAhead = (): ExpectedFiring[] =>
        this.#lookahead.look(draft, progress.cascade, occasions, at + 1);
      const fired = await this.#fire(progress, draft, lookAhead, pacer);
      this.#runner.forgetNeeds();
      if (typeof fired === 'string') {
        this.shortfall = fired;
        break;
      }
      results.push(fired);
      if (fired.fault !== undefined) break;
      for (const { map, key } of fired.cascade.added())
        added.set(map, (added.get(map) ?? new Set()).add(key));
      cost += fired.cost;
    }
    return results;
  }

  async #fire(
    progress: Progress,
    draft: Draft,
    lookAhead: () => ExpectedFiring[],
    pacer: Pacer,
  ): Promise<Fired | NonNullable<TriggerStep['shortfall']>> {
    const workspace = this.#workspace;
    const { limits } = workspace.services;
    const [startedAt, queuedBefore] = [performance.now(), draft.queuedMs];
    for (;;) {
      const state = this.#advance(progress, draft);
      if (pacer.isDue) await pacer.pause();
      if (state === 'ended') return progress.fired;
      if (state === 'postponed') return state;
      // Its writes would then be staged with no pause.
      if (!workspace.isExclusive && !draft.showsTimers && progress.meter.cost > 2 * ROUND_COST)
        return 'too large';
      const ms = performance.now() - startedAt;
      if (ms > SHORT_STEP_MS) await workspace.extendLeases();
      const firing = progress.askedCount === progress.asked.length && progress.cascade.next();
      if (!firing) continue;
      let error: SojournError | undefined;
      const ownMs = ms - (draft.queuedMs - queuedBefore);
      if (ownMs > Math.max(limits.queryMs, 2 * limits.callMs)) error = tooSlow(limits);
      else if (draft.hasStaleRows) await draft.updateRows();
      else if (state !== 'pause') error = await this.#remove(state, draft, lookAhead());
      if (error === POSTPONED) return 'postponed';
      if (error === undefined) continue;
      progress.fail(firing, error);
      return progress.fired;
    }
  }

  /** Goes on for as long as it needs no waiting, and about one slice at most. */
  #advance(progress: Progress, draft: Draft): Obstacle | 'ended' | 'pause' {
    const { cascade, asked, meter } = progress;
    const workspace = this.#workspace;
    const { limits } = workspace.services;
    const sliceEnd = meter.cost + SLICE_COST;
    while (progress.askedCount < asked.length) {
      cascade.ask(asked[progress.askedCount++] as MapWrite);
      meter.add();
      if (meter.cost > sliceEnd) return 'pause';
    }
    for (let firing = cascade.next(); firing !== undefined; firing = cascade.next()) {
      const { trigger, key, depth } = firing;
      if (trigger.visitor instanceof SojournError) return progress.fail(firing, trigger.visitor);
      if (depth > MAX_DEPTH) return progress.fail(firing, tooDeep());
      if (meter.cost > sliceEnd) return 'pause';
      // The commit must fail if another server has changed a map that the trigger only read.
      for (const name of trigger.maps) workspace.batch.partOf(workspace.mapNamed(name));
      const stepsBefore = stepsSpent();
      const run = this.#runner.run(firing, draft);
      meter.addSteps(stepsSpent() - stepsBefore);
      if (typeof run === 'string') return run;
      if (draft.showsTimers && this.#overtakesTimer(asked, run.changes, draft)) return 'postponed';
      this.#runner.count(firing, run);
      this.#lookahead.progress++;
      if (run.logs !== null) progress.print({ firing, lines: run.logs }, limits.consoleBytes);
      if (run.failure !== undefined) {
        progress.restsOnReads = depth > 1 || run.hasRead;
        return progress.fail(firing, faultOfFailure(trigger, key, run.failure));
      }
      cascade.settle(firing, run.changes);
      for (const { after } of run.changes) meter.add(after?.value.length);
      const readBytes = workspace.loadedBytes - progress.loadedBefore;
      if (Math.max(cascade.addedBytes, readBytes / 2) > limits.transactionBytes) {
        const what = 'What the triggers of one call read or write';
        const wayOut = 'Change fewer entries at once, as query().deleteEach() does.';
        return progress.fail(firing, tooLarge(what, 'transactionBytes', limits, wayOut));
      }
    }
    return 'ended';
  }

  /** A timer must not cancel one that came due before it, so that one is made to fire first. */
  #overtakesTimer([own]: readonly MapWrite[], changes: readonly Change[], draft: Draft): boolean {
    const earlier = changes.filter(({ map, key }) =>
      isDue(draft.peek(map, key)?.expiresAt ?? 0, (own?.before?.expiresAt ?? 0) - 1),
    );
    for (const { map, key } of earlier) map.hasten(key);
    return earlier.length > 0;
  }

  /** Gives the error if the run that is due cannot be made. */
  async #remove(
    obstacle: Obstacle,
    draft: Draft,
    expected: readonly ExpectedFiring[],
  ): Promise<SojournError | undefined> {
    const runner = this.#runner;
    const { transactionBytes } = this.#workspace.services.limits;
    if (obstacle === 'missed') {
      const maxBytes = Math.min(MAX_LOOKAHEAD_BYTES, transactionBytes / 8);
      return (await runner.loadNeeds(draft, maxBytes)) ? undefined : POSTPONED;
    }
    if (expected[0]?.firing.trigger.isSlow) await this.#workspace.extendLeases();
    const runs = await runInSandbox(draft, expected).catch((thrown: unknown) => {
      if (thrown === POSTPONED) return POSTPONED;
      throw thrown;
    });
    if (runs instanceof SojournError) {
      this.#sandboxMs = Number.POSITIVE_INFINITY;
      return runs;
    }
    for (const run of runs) this.#sandboxMs += run.ms;
    runner.keep(runs);
    return undefined;
  }
}

function tooSlow(limits: Limits): SojournError {
  const wayOut = 'That counts all the triggers of one commit. Change fewer entries at once.';
  return limitError('time', limits, 'queryMs', [], null, wayOut);
}

function tooDeep(): SojournError {
  return new SojournError(
    'TOO_LARGE',
    `Triggers have fired one another more than ${MAX_DEPTH} deep. End the loop with a test of before and after, or go on in a timer.`,
  );
}
