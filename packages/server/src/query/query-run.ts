import type { LogLine } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import { isWhole } from '../ordering/key-range.js';
import { nextTurn } from '../pacing.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import { limitError, MAX_LOSSES, visitorError } from '../sandbox/failures.js';
import type { QueryPlan, RowPage, Sink, SinkItems, StepOutcome } from '../sandbox/jobs.js';
import { newSeed, wantedBy } from '../sandbox/jobs.js';
import type { ProcessQueue, TaskResult } from '../sandbox/process-queue.js';
import { neededBy } from '../sandbox/stages.js';
import { needsCopies } from '../sandbox/visitor.js';
import { readAhead } from '../store/pages.js';
import type { Rows, Snapshot } from '../store/store.js';
import { runInPlace } from './in-place.js';
import { type Access, planAccess } from './plan/planner.js';
import { suggestIndex } from './plan/suggestion.js';
import { type Query, type QueryServices, visitorsIn } from './query.js';
import type { Requester } from './requester.js';
import type { Lease } from './residents.js';

export interface QueryJob<Kind extends Sink['kind'] = Sink['kind']> {
  readonly query: Query;
  readonly sink: Sink<CheckedVisitor> & { readonly kind: Kind };
  /** A snapshot, which stays the caller's to close, or rows that are already in order and visible. */
  readonly source: Snapshot | RowPage;
  /** Refuses the clock and random numbers. */
  readonly live: boolean;
  readonly requester: Requester;
  /** If the caller has planned it already, by this clock. */
  readonly planned?: { readonly access: Access; readonly now: number | null };
}

/** Gives the sink's items, a step's worth at a time. It does no work while it is not being read. */
export async function* runQuery<Kind extends Sink['kind']>(
  services: QueryServices,
  job: QueryJob<Kind>,
): AsyncGenerator<SinkItems[Kind][]> {
  const plan = await planJob(services, job);
  const { access, source } = plan;
  if (access.isShort || 'keys' in source) {
    const { range, stages } = plan.query;
    const needed = neededBy(stages, wantedBy(plan.sink));
    const firstRows = Number.isFinite(needed) ? Math.max(1, needed) : undefined;
    const rows = 'keys' in source ? source : (access.pages?.() ?? source.scan(range, firstRows));
    const items = await runInPlace(services, plan, rows);
    if (items !== undefined) {
      services.monitor.queries.inc({ source: access.index ? 'index' : 'store' });
      if (items.length > 0) yield items as SinkItems[Kind][];
      return;
    }
  }
  const run = new QueryRun(services, plan);
  try {
    await run.prepare();
    while (!run.done) {
      const { items, error } = await job.requester.quota.steps.hold(() => run.advance());
      if (items.length > 0) yield items as SinkItems[Kind][];
      if (error !== undefined) throw error;
    }
  } finally {
    run.close();
  }
}

export async function collectQuery<Kind extends Sink['kind']>(
  services: QueryServices,
  job: QueryJob<Kind>,
): Promise<SinkItems[Kind][]> {
  const steps: SinkItems[Kind][][] = [];
  for await (const items of runQuery(services, job)) steps.push(items);
  return steps.flat() as SinkItems[Kind][];
}

interface PlannedJob extends QueryJob {
  readonly access: Access;
  readonly visitors: readonly CheckedVisitor[];
  readonly now: number | null;
}

async function planJob(services: QueryServices, job: QueryJob): Promise<PlannedJob> {
  const { query, live, planned, requester } = job;
  const source =
    'keys' in job.source
      ? job.source
      : visiblePart(services, job.source, query.visibility, requester);
  let { sink } = job;
  const now = planned ? planned.now : live ? null : Date.now();
  let access = planned?.access ?? { query, index: undefined, pages: undefined, isShort: false };
  if (planned === undefined && !('keys' in source)) {
    // The best rows are what a sort and a limit would give.
    const ranking: Query['stages'] =
      sink.kind === 'top'
        ? [
            { kind: 'sort', visitor: sink.compare },
            { kind: 'limit', count: sink.count },
          ]
        : [];
    const whole = ranking.length > 0 ? { ...query, stages: [...query.stages, ...ranking] } : query;
    access = await planAccess(services, whole, source, {
      wanted: wantedBy(sink),
      now,
      isShown: sink.kind === 'explain',
    });
    if (ranking.length > 0 && access.order?.sortStage === undefined)
      access = { ...access, query: { ...access.query, stages: query.stages } };
  }
  if (sink.kind === 'explain') sink = { ...sink, index: access.index?.name ?? null };
  return {
    query: access.query,
    source,
    live,
    requester,
    sink,
    access,
    now,
    visitors: visitorsIn([access.query.stages, sink]),
  };
}

/** Whether a query may end before it has seen every row. */
export function mayStopEarly({ stages }: Query, endsEarly: boolean): boolean {
  const firstBarrier = stages.find(({ kind }) => ['sort', 'group', 'limit'].includes(kind));
  if (firstBarrier !== undefined) return firstBarrier.kind === 'limit';
  return endsEarly;
}

let nextQuery = 0;

/** One try of a query, from its first row, in one process. */
class Attempt {
  readonly id = nextQuery++;
  queue: ProcessQueue | undefined;
  pages: AsyncIterator<Rows> | undefined;
  nextPage: Promise<IteratorResult<Rows>> | undefined;
  pageCount = 0;
  needsPage = true;
  items = 0;
  lines = 0;
  releaseProcess: (() => void) | undefined;
}

/**
 * A query starts over when it outruns its slice, loses its process or changes a shared row. The
 * snapshot, clock and seed stay the same, so it gives the same items, and skips those it gave.
 */
class QueryRun {
  done = false;
  readonly #services: QueryServices;
  readonly #job: PlannedJob;
  readonly #visitors: readonly CheckedVisitor[];
  readonly #seed = newSeed();
  #attempt = new Attempt();
  #lease: Lease | undefined;
  #slow: 'slow' | 'suspect' | undefined;
  #copiesRows: boolean;
  #spentMs = 0;
  #losses = 0;
  #itemsGiven = 0;
  #linesGiven = 0;

  constructor(services: QueryServices, job: PlannedJob) {
    this.#services = services;
    this.#job = job;
    this.#visitors = job.visitors;
    this.#copiesRows = needsCopies(this.#visitors);
  }

  async prepare(): Promise<void> {
    const { query, sink, source, requester, access } = this.#job;
    if ('keys' in source || access.pages !== undefined || requester.quota.quarantined) return;
    // A resident copy has every entry.
    if (query.visibility !== undefined) return;
    const scansAll = isWhole(query.range) && !mayStopEarly(query, Number.isFinite(wantedBy(sink)));
    this.#lease = await this.#services.residents.lease(query.map, source.head, scansAll);
  }

  async advance(): Promise<{ items: unknown[]; error?: Error }> {
    for (;;) {
      const { signal, quota } = this.#job.requester;
      signal.throwIfAborted();
      if (this.#slow === undefined && quota.quarantined) this.#startOver('slow');
      const result = await this.#step();
      signal.throwIfAborted();
      this.#spentMs += result.ms;
      const outcome = result.outcomes[0] as StepOutcome | undefined;
      if (outcome === undefined) this.#recover(result);
      else if (outcome.kind === 'unknown') this.#recover({ ...result, stop: 'lost' });
      else if (outcome.kind === 'mutates') {
        this.#copiesRows = true;
        this.#startOver(this.#slow);
      } else {
        this.#print(outcome.logs);
        const items = outcome.items.slice(Math.max(0, this.#itemsGiven - this.#attempt.items));
        this.#attempt.items += outcome.items.length;
        this.#attempt.needsPage = outcome.kind === 'needsPage';
        this.#itemsGiven += items.length;
        this.done = outcome.kind === 'done';
        if (outcome.failure === null) return { items };
        return { items, error: visitorError(outcome.failure, this.#visitors) };
      }
    }
  }

  close(): void {
    const { monitor, limits } = this.#services;
    const { query, sink, access } = this.#job;
    this.#endAttempt();
    this.#lease?.release();
    monitor.querySeconds.observe(this.#spentMs / 1000);
    const isLimited =
      query.stages.some(({ kind }) => kind === 'limit') || Number.isFinite(wantedBy(sink));
    const isUnserved = access.index === undefined && !access.hasPassedOver;
    const suggest = (): string | undefined =>
      isUnserved ? suggestIndex(query, limits, isLimited) : undefined;
    monitor.visitorsRan(this.#spentMs, query.map, this.#visitors, suggest);
  }

  #recover({ stop = 'lost', logs }: TaskResult): void {
    const { limits } = this.#services;
    if (stop === 'lost' && ++this.#losses < MAX_LOSSES) {
      this.#dropLease();
      this.#startOver(this.#slow ?? (this.#losses > 2 ? 'suspect' : undefined));
    } else if (stop !== 'lost' && this.#slow === undefined && this.#spentMs < limits.queryMs) {
      this.#startOver(stop === 'overran' ? 'slow' : 'suspect');
    } else {
      this.#print(logs);
      const { quota } = this.#job.requester;
      if (stop !== 'lost' && (this.#slow === 'suspect' || quota.quarantined)) quota.quarantine();
      throw limitError(stop, limits, 'queryMs', this.#visitors);
    }
  }

  #print(lines: LogLine[] | null): void {
    if (lines === null) return;
    const unseen = lines.slice(Math.max(0, this.#linesGiven - this.#attempt.lines));
    this.#attempt.lines += lines.length;
    this.#linesGiven += unseen.length;
    if (unseen.length > 0) this.#job.requester.print(unseen);
  }

  #dropLease(): void {
    this.#lease?.release();
    this.#lease = undefined;
  }

  #startOver(slow: 'slow' | 'suspect' | undefined): void {
    this.#endAttempt();
    this.#attempt = new Attempt();
    this.#slow = slow;
    if (slow !== undefined) this.#dropLease();
  }

  #endAttempt(): void {
    const { id, queue, pages, releaseProcess } = this.#attempt;
    pages?.return?.().catch(() => {});
    releaseProcess?.();
    if (!this.done && queue?.running)
      void queue.run({ job: { kind: 'drop', queries: [id], residents: [] } });
  }

  async #step(): Promise<TaskResult> {
    const { sandbox, limits, monitor } = this.#services;
    const { quota, signal } = this.#job.requester;
    const attempt = this.#attempt;
    const leftMs = limits.queryMs - this.#spentMs;
    if (leftMs <= 0) throw limitError('time', limits, 'queryMs', this.#visitors);

    const runIn = async (
      queue: ProcessQueue,
      resident: number | null,
      page: RowPage | null,
    ): Promise<TaskResult> => {
      const plan = attempt.queue === undefined ? this.#plan(resident) : null;
      if (plan !== null)
        monitor.queries.inc({
          source: this.#job.access.index ? 'index' : resident === null ? 'store' : 'resident',
        });
      attempt.queue = queue;
      const result = await queue.run({
        job: { kind: 'step', query: attempt.id, plan, page },
        quota,
        hardMs: this.#slow === undefined ? Math.min(leftMs, queue.hardMs) : leftMs,
      });
      if (this.#slow === undefined) quota.charge(result.ms);
      return result;
    };

    if (attempt.queue === undefined && this.#lease !== undefined) {
      const result = await this.#lease.pin((resident) => runIn(sandbox.queries, resident, null));
      if (result !== undefined) return result;
      this.#dropLease();
    }
    const page = attempt.needsPage ? await this.#nextPage() : null;
    if (this.#slow === undefined) return runIn(sandbox.queries, null, page);
    const { slowQueries } = sandbox;
    const work = (queue: ProcessQueue): Promise<TaskResult> => {
      attempt.releaseProcess ??= slowQueries.keep(queue);
      return runIn(queue, null, page);
    };
    return slowQueries.use(quota, signal, work, attempt.queue);
  }

  #plan(resident: number | null): QueryPlan<CheckedVisitor> {
    const { query, sink, now } = this.#job;
    const { gte, lt, reverse = false } = query.range;
    return {
      now,
      seed: this.#seed,
      resident: resident === null ? null : { id: resident, gte, lt, reverse },
      copiesRows: this.#copiesRows,
      stages: query.stages,
      sink,
    };
  }

  async #nextPage(): Promise<RowPage> {
    const { source, query, access } = this.#job;
    const attempt = this.#attempt;
    let page: RowPage = { keys: [], values: [] };
    if (!('keys' in source)) {
      attempt.pages ??= (access.pages?.() ?? source.scan(query.range))[Symbol.asyncIterator]();
      const next = await (attempt.nextPage ?? attempt.pages.next());
      // The store reads while the sandbox works. A query that stops early seldom gets this far.
      const readsAhead = !next.done && ++attempt.pageCount > 2;
      const { pages } = attempt;
      // In the next turn, by when this page has been sent.
      attempt.nextPage = readsAhead ? readAhead(nextTurn().then(() => pages.next())) : undefined;
      if (!next.done) page = { keys: next.value.keys, values: next.value.values };
      this.#services.residents.noteRead(query.map, page.keys.length);
    } else if (attempt.queue === undefined) {
      page = source;
    }
    await this.#services.code.admitValues(page.values);
    return page;
  }
}
