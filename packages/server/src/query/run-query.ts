import { type Sink, type SinkItems, wantedBy } from '../model/query-jobs.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import { planAccess } from './plan/planner.js';
import { type Query, type QueryServices, visitorsIn } from './query.js';
import type { PlannedJob, QueryJob } from './query-job.js';
import { QueryRun } from './query-run.js';

/** Gives the sink's items, a step's worth at a time. It does no work while it is not being read. */
export async function* runQuery<Kind extends Sink['kind']>(
  services: QueryServices,
  job: QueryJob<Kind>,
): AsyncGenerator<SinkItems[Kind][]> {
  const run = new QueryRun(services, await planJob(services, job));
  const step = (): Promise<void> => services.runner.run(run);
  try {
    while (!run.isDone) {
      if (run.escalation.tier === 'interpreter') await step();
      else await run.begin().then(() => job.requester.quota.steps.hold(step));
      const items = run.takeItems() as SinkItems[Kind][];
      if (items.length > 0) yield items;
      if (run.error !== undefined) throw run.error;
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

async function planJob(services: QueryServices, job: QueryJob): Promise<PlannedJob> {
  const { query, live, planned, requester } = job;
  const source =
    'keys' in job.source
      ? job.source
      : visiblePart(services.runner, job.source, query.visibility, requester);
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
  const visitors = visitorsIn([access.query.stages, sink]);
  return { query: access.query, source, live, requester, sink, access, now, visitors };
}
