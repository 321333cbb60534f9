import type { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { newSeed } from '../base/seed.js';
import type { CheckedVisitor } from '../code/registry.js';
import { limitError, type Stop, visitorError } from '../model/failures.js';
import { isWhole } from '../model/key-range.js';
import {
  END_OF_ROWS,
  type QueryPlan,
  type RowPage,
  type StepOutcome,
  wantedBy,
} from '../model/query-jobs.js';
import { needsCopies } from '../model/visitor.js';
import { Escalation } from '../runner/escalation.js';
import { type Attempt, attemptOf, type Job, type Unit } from '../runner/job.js';
import type { ProcessQueue, TaskResult } from '../sandbox/process-queue.js';
import type { IdleRead } from './idle-reads.js';
import { runInPlace } from './in-place.js';
import { suggestIndex } from './plan/suggestion.js';
import { mayStopEarly, type QueryServices } from './query.js';
import type { PlannedJob } from './query-job.js';
import type { ResidentUse } from './residents.js';
import { type PlacedPage, RowReader } from './row-reader.js';

let nextQuery = 0;

/** The query from its first row on, in one process. */
class Execution {
  readonly id = nextQuery++;
  process: ProcessQueue | undefined;
  reader: RowReader<PlacedPage> | undefined;
  /** How many rows of its page the process has yet to visit. */
  unread = 0;
  dropsPage = false;
  needsPage = true;
  /** For the next step. */
  page: RowPage | null = null;
  items = 0;
  lines = 0;
  /** Set if the process is the query's own. */
  releaseProcess: (() => void) | undefined;
}

/**
 * One query as a job for the runner, which takes it one step further at a time. The query starts over
 * when it outruns its slice, loses its process or changes a shared row. The snapshot, clock and seed
 * stay the same, so it gives the same items, and skips those that it has given.
 */
export class QueryRun implements Job<Unit>, Unit, IdleRead {
  readonly lane = 'queries';
  readonly escalation: Escalation;
  isDone = false;
  /** Ends the query, after the items. */
  error: SojournError | undefined;
  readonly #services: QueryServices;
  readonly #job: PlannedJob;
  #seed: string | undefined;
  #execution = new Execution();
  #resident: ResidentUse | undefined;
  /** Of the last step, until they are taken. */
  #items: unknown[] | undefined;
  #copiesRows = false;
  #spentMs = 0;
  #itemsGiven = 0;
  #linesGiven = 0;

  constructor(services: QueryServices, job: PlannedJob) {
    const { access, visitors, requester } = job;
    const reason = access.isShort ? services.runner.obstacleTo(visitors) : 'budget';
    this.escalation = new Escalation(requester.quota, reason);
    this.#services = services;
    this.#job = job;
  }

  /** A requester makes its signal on demand, and a query in the interpreter needs none. */
  get signal(): AbortSignal {
    return this.#job.requester.signal;
  }

  get home(): ProcessQueue | undefined {
    return this.#execution.releaseProcess && this.#execution.process;
  }

  get heldBytes(): number {
    return (this.#execution.reader?.heldBytes ?? 0) + (this.#job.access.keys?.heldBytes ?? 0);
  }

  /** The stages keep their state in the sandbox, and ask for a page when they next run. */
  release(): void {
    const execution = this.#execution;
    const { id, process, reader, unread } = execution;
    this.#job.access.keys?.release();
    reader?.release(unread);
    if (unread === 0) return;
    [execution.unread, execution.dropsPage] = [0, true];
    if (process?.running) void process.run({ job: { kind: 'drop', pagesOf: [id] } });
  }

  takeItems(): unknown[] {
    const items = this.#items ?? [];
    this.#items = undefined;
    return items;
  }

  async interpret(): Promise<void> {
    if (this.escalation.tier !== 'interpreter') return;
    const items = await runInPlace(this.#services, this.#job);
    [this.#items, this.isDone] = [items ?? [], items !== undefined];
    if (this.isDone) this.#countRun('store');
    else this.escalation.leaveInterpreter('budget');
  }

  /** Before each step in the sandbox. The first call may wait while a resident copy is loaded. */
  async begin(): Promise<void> {
    const { query, sink, head, visitors } = this.#job;
    if (this.#seed !== undefined) return;
    this.#seed = newSeed();
    this.#copiesRows = needsCopies(visitors);
    if (head === undefined || this.escalation.isolation !== undefined) return;
    const scansAll = isWhole(query.range) && !mayStopEarly(query, Number.isFinite(wantedBy(sink)));
    this.#resident = await this.#services.residents.use(query.map, head, scansAll);
  }

  pending(): Unit[] {
    return this.#items === undefined ? [this] : [];
  }

  async prepare(): Promise<void> {
    const { limits } = this.#services;
    if (this.#spentMs >= limits.queryMs)
      throw limitError('time', limits, 'queryMs', this.#job.visitors);
    if (this.escalation.isolation !== undefined && this.home === undefined) this.#startOver(true);
    const execution = this.#execution;
    if (execution.needsPage && this.#resident === undefined)
      execution.page = await this.#nextPage();
  }

  async attempt(_units: readonly Unit[], process: ProcessQueue): Promise<Attempt | undefined> {
    const copy = this.#execution.process === undefined ? this.#resident : undefined;
    const result = await (copy?.pin((id) => this.#step(process, id)) ?? this.#step(process, null));
    this.signal.throwIfAborted();
    if (result === undefined) return void this.#startOver(true);
    this.#spentMs += result.ms;
    const outcome = result.outcomes[0] as StepOutcome | undefined;
    if (outcome !== undefined && 'items' in outcome) {
      this.#take(outcome);
      return attemptOf({ ...result, stop: undefined });
    }
    const isLast = result.stop !== 'lost' && this.home !== undefined;
    if (isLast || this.#spentMs >= this.#services.limits.queryMs) this.#print(result.logs);
    this.#copiesRows ||= outcome?.kind === 'mutates';
    this.#startOver(outcome?.kind !== 'mutates');
    return outcome?.kind === 'mutates'
      ? undefined
      : attemptOf({ ...result, stop: result.stop ?? 'lost' });
  }

  fail(_unit: Unit, stop: Stop): never {
    throw limitError(stop, this.#services.limits, 'queryMs', this.#job.visitors);
  }

  close(): void {
    if (this.#seed === undefined) return;
    const { monitor, limits } = this.#services;
    const { query, sink, access, visitors } = this.#job;
    this.#startOver(true);
    monitor.querySeconds.observe(this.#spentMs / 1000);
    const isLimited =
      query.stages.some(({ kind }) => kind === 'limit') || Number.isFinite(wantedBy(sink));
    const isUnserved = access.index === undefined && !access.hasPassedOver;
    const suggest = (): string | undefined =>
      isUnserved ? suggestIndex(query, limits, isLimited) : undefined;
    monitor.visitorsRan(this.#spentMs, query.map, visitors, () => ({
      suggestedIndex: suggest?.(),
    }));
  }

  #step(process: ProcessQueue, resident: number | null): Promise<TaskResult> {
    const { limits, runner } = this.#services;
    const execution = this.#execution;
    const isAlone = this.escalation.isolation !== undefined;
    const plan = execution.process === undefined ? this.#plan(resident) : null;
    if (plan !== null) this.#countRun(resident === null ? 'store' : 'resident');
    if (isAlone) execution.releaseProcess ??= runner.sandbox.slowQueries.keep(process);
    const { id, page, dropsPage } = execution;
    execution.process = process;
    execution.page = null;
    execution.dropsPage = false;
    const leftMs = limits.queryMs - this.#spentMs;
    return process.run({
      job: { kind: 'step', query: id, plan, page, dropsPage },
      quota: this.escalation.quota,
      hardMs: isAlone ? leftMs : Math.min(leftMs, process.hardMs),
    });
  }

  #take({ kind, items, logs, failure, unread }: Extract<StepOutcome, { items: unknown }>): void {
    const execution = this.#execution;
    this.#print(logs);
    this.#items = items.slice(Math.max(0, this.#itemsGiven - execution.items));
    this.#itemsGiven += this.#items.length;
    execution.items += items.length;
    execution.needsPage = kind === 'needsPage';
    execution.unread = unread;
    this.isDone = kind === 'done';
    if (failure !== null) this.error = visitorError(failure, this.#job.visitors);
  }

  #print(lines: LogLine[] | null): void {
    if (lines === null) return;
    const unseen = lines.slice(Math.max(0, this.#linesGiven - this.#execution.lines));
    this.#execution.lines += lines.length;
    this.#linesGiven += unseen.length;
    if (unseen.length > 0) this.#job.requester.print(unseen);
  }

  #countRun(source: 'store' | 'resident'): void {
    this.#services.monitor.queries.inc({ source: this.#job.access.index ? 'index' : source });
  }

  #startOver(dropsResident: boolean): void {
    const { id, process, reader, releaseProcess } = this.#execution;
    reader?.release();
    releaseProcess?.();
    if (!this.isDone && process?.running)
      void process.run({ job: { kind: 'drop', queries: [id] } });
    this.#execution = new Execution();
    if (!dropsResident) return;
    this.#resident?.release();
    this.#resident = undefined;
  }

  #plan(resident: number | null): QueryPlan<CheckedVisitor> {
    const { query, sink, now } = this.#job;
    const { gte, lt, reverse = false } = query.range;
    const range = resident === null ? null : { id: resident, gte, lt, reverse };
    const [seed, copiesRows] = [this.#seed ?? '', this.#copiesRows];
    return { now, seed, resident: range, copiesRows, stages: query.stages, sink };
  }

  async #nextPage(): Promise<RowPage> {
    const { query, isStored } = this.#job;
    const execution = this.#execution;
    execution.reader ??= new RowReader((rest) => this.#job.pages(rest?.rows, rest));
    const { keys, values } = (await execution.reader.next()) ?? END_OF_ROWS;
    if (isStored) this.#services.residents.noteRead(query.map, keys.length);
    await this.#services.code.admitValues(values);
    return { keys, values };
  }
}
