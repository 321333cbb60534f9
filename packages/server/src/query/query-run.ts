import { convertStage, convertTerminal, type LogLine } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import { newSeed } from '../engine/batch.js';
import { limitError, MAX_LOSSES, visitorError } from '../sandbox/failures.js';
import type { Page, QueryPlan, Sink, SinkItems, StepOutcome } from '../sandbox/jobs.js';
import type { Lane, TaskResult } from '../sandbox/lane.js';
import { needsCopies, toWire } from '../sandbox/visitor.js';
import type { Services } from '../services.js';
import type { Snapshot } from '../store/store.js';
import { type Pipeline, visitorsIn } from './pipeline.js';
import type { Requester } from './requester.js';
import type { Lease, Residents } from './residents.js';

export interface QueryServices extends Services {
  readonly residents: Residents;
}

export interface QueryJob<Kind extends Sink[0] = Sink[0]> {
  readonly pipeline: Pipeline;
  readonly sink: Sink<CheckedVisitor> & readonly [Kind, ...unknown[]];
  /** A snapshot, which stays the caller's to close, or rows that are already in order. */
  readonly source: Snapshot | Page;
  /** Refuses the clock and random numbers. */
  readonly live: boolean;
  readonly requester: Requester;
}

/** Gives the sink's items, a step's worth at a time. It does no work while it is not being read. */
export async function* runQuery<Kind extends Sink[0]>(
  services: QueryServices,
  job: QueryJob<Kind>,
): AsyncGenerator<SinkItems[Kind][]> {
  const run = new QueryRun(services, job);
  try {
    await run.prepare();
    while (!run.done) {
      const { items, error } = await job.requester.tenant.steps.hold(() => run.advance());
      if (items.length > 0) yield items as SinkItems[Kind][];
      if (error !== undefined) throw error;
    }
  } finally {
    run.close();
  }
}

export async function collectQuery<Kind extends Sink[0]>(
  services: QueryServices,
  job: QueryJob<Kind>,
): Promise<SinkItems[Kind][]> {
  const steps: SinkItems[Kind][][] = [];
  for await (const items of runQuery(services, job)) steps.push(items);
  return steps.flat() as SinkItems[Kind][];
}

/** Whether a query may end before it has seen every row. */
export function mayStopEarly({ stages }: Pipeline, sink: Sink<unknown>): boolean {
  const firstBarrier = stages.find(([kind]) => kind === 'sort' || kind === 'limit');
  if (firstBarrier !== undefined) return firstBarrier[0] === 'limit';
  return sink[0] === 'terminal' && sink[1][0] === 'first';
}

function sinkToWire(sink: Sink<CheckedVisitor>): Sink {
  if (sink[0] === 'terminal') return [sink[0], convertTerminal(sink[1], toWire)];
  if (sink[0] === 'tally') return [sink[0], sink[1]?.wire ?? null];
  return sink[0] === 'best' ? [sink[0], sink[1].wire, sink[2]] : sink;
}

let nextQuery = 0;

/** One try of a query, from its first row, in one process. */
class Pass {
  readonly id = nextQuery++;
  lane: Lane | undefined;
  pages: AsyncIterator<{ keys: string[]; values: Uint8Array[] }> | undefined;
  hungry = true;
  items = 0;
  lines = 0;
  unkeep: (() => void) | undefined;
}

/**
 * A query starts over when it outruns its slice, loses its process or changes a shared row. The
 * snapshot, clock and seed stay the same, so it gives the same items, and skips those it gave.
 */
class QueryRun {
  done = false;
  readonly #services: QueryServices;
  readonly #job: QueryJob;
  readonly #visitors: CheckedVisitor[];
  readonly #now = Date.now();
  readonly #seed = newSeed();
  #pass = new Pass();
  #lease: Lease | undefined;
  #slow: 'slow' | 'harmful' | undefined;
  #copyRows: boolean;
  #spentMs = 0;
  #losses = 0;
  #itemsGiven = 0;
  #linesGiven = 0;

  constructor(services: QueryServices, job: QueryJob) {
    this.#services = services;
    this.#job = job;
    this.#visitors = visitorsIn(job.pipeline.stages, job.sink);
    this.#copyRows = needsCopies(this.#visitors);
  }

  async prepare(): Promise<void> {
    const { pipeline, sink, source, requester } = this.#job;
    if (Array.isArray(source) || requester.tenant.quarantined) return;
    const { gte, lt } = pipeline.range;
    const scansAll = gte === undefined && lt === undefined && !mayStopEarly(pipeline, sink);
    this.#lease = await this.#services.residents.lease(pipeline.map, source.head, scansAll);
  }

  async advance(): Promise<{ items: unknown[]; error?: Error }> {
    for (;;) {
      const { signal, tenant } = this.#job.requester;
      signal.throwIfAborted();
      if (this.#slow === undefined && tenant.quarantined) this.#startOver('slow');
      const result = await this.#step();
      signal.throwIfAborted();
      this.#spentMs += result.ms;
      const outcome = result.outcomes[0] as StepOutcome | undefined;
      if (outcome === undefined) this.#recover(result);
      else if (outcome[0] === 'lost') this.#recover({ ...result, stop: 'lost' });
      else if (outcome.length === 1) {
        this.#copyRows = true;
        this.#startOver(this.#slow);
      } else {
        this.#print(outcome[1]);
        const items = outcome[2].slice(Math.max(0, this.#itemsGiven - this.#pass.items));
        this.#pass.items += outcome[2].length;
        this.#pass.hungry = outcome[0] === 'hungry';
        this.#itemsGiven += items.length;
        this.done = outcome[0] === 'done' || outcome[0] === 'failed';
        if (outcome[0] !== 'failed') return { items };
        return { items, error: visitorError(outcome[3], this.#visitors) };
      }
    }
  }

  close(): void {
    const { monitor } = this.#services;
    this.#endPass();
    this.#lease?.release();
    monitor.querySeconds.observe(this.#spentMs / 1000);
    monitor.visitorsRan(this.#spentMs, this.#job.pipeline.map, this.#visitors);
  }

  #recover({ stop = 'lost', logs }: TaskResult): void {
    const { limits } = this.#services;
    if (stop === 'lost' && ++this.#losses < MAX_LOSSES) {
      this.#dropLease();
      this.#startOver(this.#slow ?? (this.#losses > 2 ? 'harmful' : undefined));
    } else if (stop !== 'lost' && this.#slow === undefined && this.#spentMs < limits.queryMs) {
      this.#startOver(stop === 'overran' ? 'slow' : 'harmful');
    } else {
      this.#print(logs);
      const { tenant } = this.#job.requester;
      if (stop !== 'lost' && (this.#slow === 'harmful' || tenant.quarantined)) tenant.quarantine();
      throw limitError(stop, limits, 'queryMs', this.#visitors);
    }
  }

  #print(lines: LogLine[] | null): void {
    if (lines === null) return;
    const unseen = lines.slice(Math.max(0, this.#linesGiven - this.#pass.lines));
    this.#pass.lines += lines.length;
    this.#linesGiven += unseen.length;
    if (unseen.length > 0) this.#job.requester.print(unseen);
  }

  #dropLease(): void {
    this.#lease?.release();
    this.#lease = undefined;
  }

  #startOver(slow: 'slow' | 'harmful' | undefined): void {
    this.#endPass();
    this.#pass = new Pass();
    this.#slow = slow;
    if (slow !== undefined) this.#dropLease();
  }

  #endPass(): void {
    const { id, lane, pages, unkeep } = this.#pass;
    pages?.return?.().catch(() => {});
    unkeep?.();
    if (!this.done && lane?.running) void lane.run({ job: ['drop', [id], []], visitors: [] });
  }

  async #step(): Promise<TaskResult> {
    const { sandbox, limits, monitor } = this.#services;
    const { tenant, signal } = this.#job.requester;
    const pass = this.#pass;
    const leftMs = limits.queryMs - this.#spentMs;
    if (leftMs <= 0) throw limitError('time', limits, 'queryMs', this.#visitors);

    const cross = async (
      lane: Lane,
      resident: number | null,
      page: Page | null,
    ): Promise<TaskResult> => {
      const plan = pass.lane === undefined ? this.#plan(resident) : null;
      if (plan !== null) monitor.queries.inc({ source: resident === null ? 'store' : 'resident' });
      pass.lane = lane;
      const result = await lane.run({
        job: ['step', pass.id, plan, page],
        visitors: plan === null ? [] : this.#visitors,
        tenant,
        hardMs: this.#slow === undefined ? Math.min(leftMs, lane.hardMs) : leftMs,
      });
      if (this.#slow === undefined) tenant.charge(result.ms);
      return result;
    };

    if (pass.lane === undefined && this.#lease !== undefined) {
      const result = await this.#lease.pin((resident) => cross(sandbox.queries, resident, null));
      if (result !== undefined) return result;
      this.#dropLease();
    }
    const page = pass.hungry ? await this.#nextPage() : null;
    if (this.#slow === undefined) return cross(sandbox.queries, null, page);
    const { slowQueries } = sandbox;
    const work = (lane: Lane): Promise<TaskResult> => {
      pass.unkeep ??= slowQueries.keep(lane);
      return cross(lane, null, page);
    };
    return slowQueries.use(tenant, signal, work, pass.lane);
  }

  #plan(resident: number | null): QueryPlan {
    const { pipeline, sink, live } = this.#job;
    const { gte = null, lt = null, reverse = false } = pipeline.range;
    return [
      live ? null : this.#now,
      this.#seed,
      resident === null ? null : [resident, gte, lt, reverse],
      this.#copyRows,
      pipeline.stages.map((stage) => convertStage(stage, toWire)),
      sinkToWire(sink),
    ];
  }

  async #nextPage(): Promise<Page> {
    const { source, pipeline } = this.#job;
    const pass = this.#pass;
    let page: Page = [[], []];
    if (!Array.isArray(source)) {
      pass.pages ??= source.scan(pipeline.range)[Symbol.asyncIterator]();
      const next = await pass.pages.next();
      if (!next.done) page = [next.value.keys, next.value.values];
      this.#services.residents.noteRead(pipeline.map, page[0].length);
    } else if (pass.lane === undefined) {
      page = source;
    }
    for (const value of page[1]) this.#services.code.admitValue(value);
    return page;
  }
}
