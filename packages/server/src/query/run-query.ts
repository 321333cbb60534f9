import { type Sink, type SinkItems, wantedBy } from '../model/query-jobs.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import { FilteredSnapshot } from '../store/filtered-snapshot.js';
import type { Head, Snapshot } from '../store/store.js';
import { type AccessPath, planAccess } from './plan/planner.js';
import { type QueryServices, visitorsIn } from './query.js';
import type { PlannedJob, QueryJob } from './query-job.js';
import { QueryRun } from './query-run.js';
import type { ResponseStream } from './requester.js';
import { restOf } from './row-reader.js';
import { finish, type ReadSteps, withRoom } from './steps.js';

/**
 * Gives `take` the sink's items, a step's worth at a time, and never none. With a `stream`, a step
 * waits until that has room.
 */
export async function* querySteps<Kind extends Sink['kind']>(
  services: QueryServices,
  job: QueryJob<Kind>,
  stream: ResponseStream | undefined,
  take: (items: SinkItems[Kind][]) => void,
): ReadSteps {
  const { runner, idleReads } = services;
  const { quota } = job.requester;
  const step = async (run: QueryRun): Promise<void> => {
    idleReads.delete(run);
    await runner.run(run);
    const items = run.takeItems() as SinkItems[Kind][];
    if (items.length > 0) take(items);
    if (run.error !== undefined) throw run.error;
    if (!run.isDone) idleReads.add(run);
  };
  const start = async (): Promise<QueryRun> => {
    const run = new QueryRun(services, await planJob(services, job));
    if (run.escalation.tier === 'interpreter') await step(run);
    else idleReads.add(run);
    return run;
  };
  const run = await (stream ? withRoom(stream, quota.reads, start) : start());
  try {
    while (!run.isDone) {
      yield;
      await run.begin();
      await withRoom(stream, quota.steps, () => step(run));
    }
  } finally {
    idleReads.delete(run);
    run.close();
  }
}

export async function collectQuery<Kind extends Sink['kind']>(
  services: QueryServices,
  job: QueryJob<Kind>,
): Promise<SinkItems[Kind][]> {
  const steps: SinkItems[Kind][][] = [];
  await finish(querySteps(services, job, undefined, (items) => steps.push(items)));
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
      async function* (_firstRows, rest) {
        const from = rest === undefined ? 0 : source.keys.indexOf(rest.key) + 1;
        if (from === 0) yield source;
        else yield { keys: source.keys.slice(from), values: source.values.slice(from) };
      },
    );
  }
  const visible = visiblePart(services.runner, source, job.query.visibility, requester);
  const access = planned?.access ?? (await planFor(services, job, visible, now));
  const pages: PlannedJob['pages'] = (firstRows, rest) =>
    access.pages?.(rest) ?? visible.scan(restOf(access.query.range, rest), firstRows);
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
