// Runs the stages of live queries on a page of changes.
import type { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { visitorError } from '../sandbox/failures.js';
import type { Hit, ProjectJob, ProjectOutcome } from '../sandbox/jobs.js';
import type { Lane, TaskResult } from '../sandbox/lane.js';
import type { Tenant } from '../sandbox/tenant.js';
import type { Services } from '../services.js';
import type { Entry, Write } from '../store/store.js';
import type { Interest } from './interest.js';
import type { ChangePage } from './log-reader.js';

/** Past any, an evaluation stops short, so that it holds up the others no longer. */
const TENANT_BUDGET_MS = 100;
const BUDGET_MS = 30;
const BUDGET_BYTES = 2 * 1024 * 1024;
const MAX_OVERRUNS = 2;

/** One interest on some changes of a page. */
export class Evaluation {
  readonly interest: Interest;
  readonly tenant: Tenant;
  /** Indexes into the page, rising. */
  readonly changes: number[];
  readonly hits: Hit[] = [];
  readonly logs: LogLine[] = [];
  /** How many of `changes` were evaluated. */
  done = 0;
  ms = 0;
  bytes = 0;
  /** Of the change after those that are done. */
  error: SojournError | undefined;
  stop: TaskResult['stop'];

  constructor(interest: Interest, tenant: Tenant, changes: number[]) {
    this.interest = interest;
    this.tenant = tenant;
    this.changes = changes;
  }

  get isComplete(): boolean {
    return this.done === this.changes.length;
  }

  /** How many changes of the page it has dealt with. */
  reach(page: ChangePage): number {
    return this.changes[this.done] ?? page.writes.length;
  }

  get goesOn(): boolean {
    const stopped = this.isComplete || this.error !== undefined || this.stop !== undefined;
    return !stopped && this.ms < BUDGET_MS && this.bytes < BUDGET_BYTES;
  }
}

/** With no visitor to run, the stored bytes are the projection. */
function passThrough(evaluation: Evaluation, page: ChangePage): void {
  const numbers = evaluation.interest.projection[1];
  const side = (entry: Entry | undefined): Hit[1] =>
    entry === undefined ? null : numbers ? [0] : entry.value;
  for (const change of evaluation.changes) {
    const { before, after } = page.writes[change] as Write;
    evaluation.hits.push([change, side(before), side(after)]);
  }
  evaluation.done = evaluation.changes.length;
}

/** The changes whose values hold a closure that may not enter the sandbox. */
function refusalsIn(page: ChangePage, { code }: Services): Map<number, SojournError> {
  const refusals = new Map<number, SojournError>();
  for (const [change, { before, after }] of page.writes.entries()) {
    try {
      if (before !== undefined) code.admitValue(before.value);
      if (after !== undefined) code.admitValue(after.value);
    } catch (error) {
      refusals.set(change, error as SojournError);
    }
  }
  return refusals;
}

function jobFor(
  evaluations: Evaluation[],
  page: ChangePage,
  refused: Map<number, unknown>,
): ProjectJob {
  const keys = page.writes.map(() => '');
  const befores: (Uint8Array | null)[] = page.writes.map(() => null);
  const afters = befores.slice();
  const units = evaluations.map(({ interest, changes, done }): ProjectJob[4][number] => {
    const left = changes.slice(done);
    const firstRefused = refused.size === 0 ? -1 : left.findIndex((change) => refused.has(change));
    if (firstRefused !== -1) left.length = firstRefused;
    for (const change of left) {
      const { key, before, after } = page.writes[change] as Write;
      keys[change] = key;
      befores[change] = before?.value ?? null;
      afters[change] = after?.value ?? null;
    }
    return [interest.projection, left];
  });
  return ['project', keys, befores, afters, units];
}

function absorb(evaluation: Evaluation, [done, ms, hits, logs, failure]: ProjectOutcome): void {
  evaluation.done += done;
  evaluation.ms += ms;
  const next = evaluation.changes[evaluation.done] ?? Number.POSITIVE_INFINITY;
  for (const hit of hits) {
    if (hit[0] >= next) break;
    evaluation.hits.push(hit);
    evaluation.bytes += (hit[1]?.length ?? 0) + (hit[2]?.length ?? 0);
  }
  if (logs !== null) evaluation.logs.push(...logs);
  if (failure !== null) evaluation.error = visitorError(failure, evaluation.interest.visitors);
}

/** In the shared process, or with `slowLane` in that one and with the full limits. */
export async function evaluate(
  services: Services,
  page: ChangePage,
  evaluations: readonly Evaluation[],
  slowLane?: Lane,
): Promise<void> {
  const { sandbox, monitor } = services;
  for (const evaluation of evaluations) {
    if (evaluation.interest.visitors.length === 0) passThrough(evaluation, page);
  }
  let pending = evaluations.filter(({ goesOn }) => goesOn);
  if (pending.length === 0) return;
  const refusals = refusalsIn(page, services);
  const overruns = new Map<Tenant, number>();
  const spent = new Map<Tenant, number>();

  for (;;) {
    for (const evaluation of pending) {
      const { tenant } = evaluation;
      const barred = tenant.keptFromChanges || (overruns.get(tenant) ?? 0) >= MAX_OVERRUNS;
      if (barred && slowLane === undefined && evaluation.goesOn) evaluation.stop = 'overran';
      if (refusals.size > 0) evaluation.error ??= refusals.get(evaluation.reach(page));
    }
    pending = pending.filter(
      ({ goesOn, tenant }) => goesOn && (spent.get(tenant) ?? 0) < TENANT_BUDGET_MS,
    );
    if (pending.length === 0) return;

    const { outcomes, stop } = await (slowLane ?? sandbox.changes).run({
      job: jobFor(pending, page, refusals),
      visitors: pending.flatMap(({ interest }) => interest.visitors),
      tenant: pending[0]?.tenant,
    });
    let evaluated = 0;
    for (const [index, outcome] of (outcomes as ProjectOutcome[]).entries()) {
      const evaluation = pending[index] as Evaluation;
      absorb(evaluation, outcome);
      evaluated += outcome[0];
      spent.set(evaluation.tenant, (spent.get(evaluation.tenant) ?? 0) + outcome[1]);
      if (slowLane === undefined) evaluation.tenant.charge(outcome[1]);
    }
    monitor.evaluations.inc(evaluated);
    if (stop === undefined) continue;
    const blamed =
      stop === 'overran' ? [pending[Math.max(0, outcomes.length - 1)] as Evaluation] : pending;
    for (const evaluation of blamed) {
      if (evaluation.isComplete || evaluation.error !== undefined) continue;
      evaluation.stop = stop;
      overruns.set(evaluation.tenant, (overruns.get(evaluation.tenant) ?? 0) + 1);
    }
  }
}
