import { type Sink, type SinkItems, wantedBy } from '../model/query-jobs.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import { FilteredSnapshot } from '../store/filtered-snapshot.js';
import type { Head, Snapshot } from '../store/store.js';
import { type AccessPath, planAccess } from './plan/planner.js';
import { type QueryServices, visitorsIn } from './query.js';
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
  const { source, live, planned, requester } = job;
  const isStored = !('keys' in source);
  const now = planned ? planned.now : live ? null : Date.now();
  const complete = (access: AccessPath, pages: PlannedJob['pages'], head?: Head): PlannedJob => {
    const sink =
      job.sink.kind === 'explain' ? { ...job.sink, index: access.index?.name ?? null } : job.sink;
    const visitors = visitorsIn([access.query.stages, sink]);
    const { query } = access;
    return { query, live, requester, sink, access, now, visitors, pages, head, isStored };
  };
  if ('keys' in source) {
    return complete(
      { query: job.query, index: undefined, pages: undefined, isShort: true },
      async function* () {
        yield source;
      },
    );
  }
  const visible = visiblePart(services.runner, source, job.query.visibility, requester);
  const access = planned?.access ?? (await planFor(services, job, visible, now));
  const pages: PlannedJob['pages'] =
    access.pages ?? ((firstRows) => visible.scan(access.query.range, firstRows));
  // A resident copy has every entry, also those that a rule or an expiry hides.
  const isWhole = access.pages === undefined && !(visible instanceof FilteredSnapshot);
  return complete(access, pages, isWhole ? visible.head : undefined);
}

async function planFor(
  services: QueryServices,
  { query, sink }: QueryJob,
  snapshot: Snapshot,
  now: number | null,
): Promise<AccessPath> {
  const demand = { wanted: wantedBy(sink), now, isShown: sink.kind === 'explain' };
  if (sink.kind !== 'top') return planAccess(services, query, snapshot, demand);
  // The best rows are what a sort and a limit would give.
  const ranking = [
    { kind: 'sort', visitor: sink.compare },
    { kind: 'limit', count: sink.count },
  ] as const;
  const access = await planAccess(
    services,
    { ...query, stages: [...query.stages, ...ranking] },
    snapshot,
    demand,
  );
  if (access.order?.sortStage !== undefined) return access;
  return { ...access, query: { ...access.query, stages: query.stages } };
}
