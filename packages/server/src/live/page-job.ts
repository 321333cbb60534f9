// Runs the stages of live queries on a page of changes.
import type { SojournError } from '@sojourn/serializer';
import { required } from '../base/invariant.js';
import type { Pacer } from '../base/pacing.js';
import { GiveUp } from '../interpreter/budget.js';
import type { SharedRows } from '../interpreter/projection.js';
import type { Entry } from '../model/entry.js';
import type { Projected, ProjectJob, ProjectOutcome } from '../model/entry-jobs.js';
import { limitError, type Stop, visitorError } from '../model/failures.js';
import type { Visitor } from '../model/visitor.js';
import type { Attempt, Job } from '../runner/job.js';
import type { Runner } from '../runner/runner.js';
import type { ProcessQueue } from '../sandbox/process-queue.js';
import type { Quota } from '../sandbox/quota.js';
import { Ambient } from '../semantics/ambient.js';
import { conceal } from './concealment.js';
import type { Evaluation } from './evaluation.js';
import type { ChangePage } from './log-reader.js';

/** Past this, the evaluations of an account stop short. */
const QUOTA_BUDGET_MS = 100;

/** With no visitor to run, the stored bytes are the projection. */
function passThrough(evaluation: Evaluation, page: ChangePage): void {
  const { numbers } = evaluation.filter.projection;
  const side = (entry: Entry | undefined): Projected =>
    entry === undefined ? null : numbers ? [0] : entry.value;
  for (const [at, change] of evaluation.changes.entries()) {
    const { before, after } = evaluation.writeAt(page, at);
    evaluation.matches.push({ change, before: side(before), after: side(after) });
  }
  evaluation.done = evaluation.changes.length;
}

/** The changes whose values hold a closure that may not enter the sandbox. */
async function refusalsIn(page: ChangePage, { code }: Runner): Promise<Map<number, SojournError>> {
  const refusals = new Map<number, SojournError>();
  for (const [change, { before, after }] of page.writes.entries()) {
    try {
      const admitting = code.admitValues([before?.value, after?.value]);
      if (admitting !== undefined) await admitting;
    } catch (error) {
      refusals.set(change, error as SojournError);
    }
  }
  return refusals;
}

function jobFor(
  evaluations: readonly Evaluation[],
  page: ChangePage,
  refused: Map<number, unknown>,
): ProjectJob<Visitor> {
  const keys = page.writes.map(() => '');
  const befores: (Uint8Array | null)[] = page.writes.map(() => null);
  const afters = befores.slice();
  const units = evaluations.map((evaluation) => {
    const { filter, changes, sides, done } = evaluation;
    const left = changes.slice(done);
    const firstRefused =
      refused.size === 0 || sides ? -1 : left.findIndex((change) => refused.has(change));
    if (firstRefused !== -1) left.length = firstRefused;
    for (const [at, change] of left.entries()) {
      const { key, before, after } = evaluation.writeAt(page, done + at);
      keys[change] = key;
      befores[change] ??= before?.value ?? null;
      afters[change] ??= after?.value ?? null;
    }
    return { projection: filter.projection, changes: left, sides: sides?.slice(done) ?? null };
  });
  return { kind: 'project', keys, befores, afters, units };
}

function absorb(
  evaluation: Evaluation,
  { done, ms, matches, logs, failure }: ProjectOutcome,
): void {
  evaluation.done += done;
  evaluation.ms += ms;
  const next = evaluation.nextChange ?? Number.POSITIVE_INFINITY;
  for (const match of matches) {
    if (match.change >= next) break;
    evaluation.addMatch(match);
  }
  if (logs !== null) evaluation.logs.push(...logs);
  if (failure !== null) evaluation.error = visitorError(failure, evaluation.filter.visitors);
}

/** A cohort's job has no signal, and leaves an evaluation that needs a process of its own where it is. */
export class PageJob implements Job<Evaluation> {
  readonly lane = 'changes';
  readonly signal: AbortSignal | undefined;
  readonly #runner: Runner;
  readonly #page: ChangePage;
  readonly #evaluations: readonly Evaluation[];
  readonly #pacer: Pacer;
  readonly #spentMs = new Map<Quota, number>();
  #refusals = new Map<number, SojournError>();

  constructor(
    runner: Runner,
    page: ChangePage,
    evaluations: readonly Evaluation[],
    pacer: Pacer,
    signal?: AbortSignal,
  ) {
    this.signal = signal;
    this.#runner = runner;
    this.#page = page;
    this.#evaluations = evaluations;
    this.#pacer = pacer;
  }

  async interpret(): Promise<void> {
    const [runner, page, mayWait] = [this.#runner, this.#page, this.signal !== undefined];
    const canRun = ({ escalation }: Evaluation): boolean => mayWait || !escalation.isolation;
    const ruled = this.#evaluations.filter((each) => each.visibility && canRun(each));
    if (ruled.length > 0) await conceal(runner, page, ruled, this.#pacer, mayWait);
    const rows: SharedRows = new Map();
    for (const evaluation of this.#evaluations.filter(canRun)) {
      if (evaluation.filter.visitors.length === 0) passThrough(evaluation, page);
      while (evaluation.escalation.tier === 'interpreter' && this.#hasBudget(evaluation)) {
        if (this.#interpretSome(evaluation, rows)) await this.#pacer.pause();
      }
    }
    if (this.pending().length > 0) this.#refusals = await refusalsIn(page, runner);
  }

  pending(): Evaluation[] {
    for (const evaluation of this.#refusals.size > 0 ? this.#evaluations : []) {
      // A rule hides a value with such a closure, so that error could only be about a hidden one.
      if (!evaluation.visibility)
        evaluation.error ??= this.#refusals.get(evaluation.nextChange ?? -1);
    }
    return this.#evaluations.filter((evaluation) => this.#hasBudget(evaluation));
  }

  async attempt(evaluations: readonly Evaluation[], process: ProcessQueue): Promise<Attempt> {
    const { monitor } = this.#runner;
    const job = jobFor(evaluations, this.#page, this.#refusals);
    const result = await process.run({ job, quota: evaluations[0]?.quota });
    const outcomes = result.outcomes as ProjectOutcome[];
    for (const [at, outcome] of outcomes.entries()) {
      const evaluation = required(evaluations[at], 'an outcome has its evaluation');
      absorb(evaluation, outcome);
      this.#spend(evaluation, outcome.ms, outcome.done);
      monitor.runs.sandboxed[evaluation.escalation.reason ?? 'order'] += outcome.done;
    }
    // The guest lists an evaluation before it ends, so the last one is the one that was cut off.
    const endedMs = outcomes.map(({ ms }) => ms);
    const last = evaluations[outcomes.length - 1];
    if (result.stop === undefined || last?.isComplete || last?.error)
      return { result: { ...result, stop: undefined }, endedMs };
    return { result, endedMs: endedMs.slice(0, -1) };
  }

  fail(evaluation: Evaluation, stop: Stop): void {
    const { limits } = this.#runner;
    const key = this.#page.writes[evaluation.nextChange ?? -1]?.key;
    evaluation.ms = limits.callMs;
    evaluation.error = limitError(stop, limits, 'callMs', evaluation.filter.visitors, key);
  }

  #hasBudget({ goesOn, quota }: Evaluation): boolean {
    return goesOn && (this.#spentMs.get(quota) ?? 0) < QUOTA_BUDGET_MS;
  }

  #spend(evaluation: Evaluation, ms: number, changes: number): void {
    this.#spentMs.set(evaluation.quota, (this.#spentMs.get(evaluation.quota) ?? 0) + ms);
    this.#runner.monitor.evaluations.inc(changes);
  }

  /** Goes as far as the evaluation's budget allows. Returns whether it is time to pause. */
  #interpretSome(evaluation: Evaluation, rows: SharedRows): boolean {
    const runner = this.#runner;
    const { filter, quota, done, ms } = evaluation;
    const ambient = new Ambient(null, '', runner.limits.consoleBytes);
    const project = (entry: Entry | undefined, key: string): Projected | GiveUp =>
      entry
        ? runner.interpret(ambient, () => filter.projector.project(entry.value, key, rows))
        : null;
    const startedAt = performance.now();
    let now = startedAt;
    do {
      const write = evaluation.writeAt(this.#page, evaluation.done);
      const before = project(write.before, write.key);
      const after = before instanceof GiveUp ? before : project(write.after, write.key);
      if (after instanceof GiveUp) evaluation.escalation.leaveInterpreter(after.reason);
      if (after instanceof GiveUp || before instanceof GiveUp) break;
      const change = required(evaluation.nextChange, 'an evaluation that goes on has a change');
      if (before !== null || after !== null) evaluation.addMatch({ change, before, after });
      evaluation.logs.push(...(ambient.takeLines() ?? []));
      evaluation.done++;
      now = performance.now();
      evaluation.ms = ms + now - startedAt;
    } while (evaluation.goesOn && !this.#pacer.isDueAt(now));
    quota.charge(now - startedAt, now);
    runner.monitor.runs.interpreted += evaluation.done - done;
    this.#spend(evaluation, now - startedAt, evaluation.done - done);
    return this.#pacer.isDueAt(now);
  }
}
