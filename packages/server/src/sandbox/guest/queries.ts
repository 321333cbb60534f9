// Queries that are under way. Each runs in steps, so that many share the process.
import type { DropJob, QueryPlan, RowPage, StepJob, StepOutcome } from '../../model/query-jobs.js';
import type { VisitorRef } from '../../model/visitor.js';
import { Ambient, enter } from '../../semantics/ambient.js';
import { QueryExecutor, type Run } from '../../semantics/stages/query-executor.js';
import { SANDBOX } from './evaluator.js';
import { describeFailure } from './failure.js';
import { mayBeWriteToRow, openRow } from './frozen.js';
import { residents } from './resident.js';
import { limits } from './runtime.js';

interface RunningQuery {
  readonly ambient: Ambient;
  readonly sharesRows: boolean;
  executor?: QueryExecutor<VisitorRef>;
  run?: Run;
  page?: RowPage;
}

const queries = new Map<number, RunningQuery>();

function dropPage({ executor, page }: RunningQuery): void {
  if (page === undefined) return;
  executor?.dropPage();
  // The suspended run still refers to these arrays, and through their views to the whole message.
  for (const column of [page.keys, page.values]) (column as unknown[]).length = 0;
}

export function runStep({ query: id, plan, page, dropsPage }: StepJob): StepOutcome {
  const query = plan === null ? queries.get(id) : prepare(plan);
  // Put back only after a step that ends well, so that one which is cut off leaves nothing.
  queries.delete(id);
  if (query === undefined) return { kind: 'unknown' };
  enter(query.ambient);
  try {
    if (plan !== null) start(query, plan, page);
    if (dropsPage) dropPage(query);
    if (page !== null) query.page = page;
    const step = (query.run as Run).next(page);
    if (!step.done) queries.set(id, query);
    const executor = query.executor as QueryExecutor<VisitorRef>;
    const [items, logs] = [executor.takeItems(), query.ambient.takeLines()];
    const { unread } = executor;
    if (unread === 0) dropPage(query);
    return { kind: step.done ? 'done' : step.value, logs, items, unread, failure: null };
  } catch (thrown) {
    if (query.sharesRows && mayBeWriteToRow(thrown)) return { kind: 'mutates' };
    const failure = describeFailure(thrown);
    const items = query.executor?.takeItems() ?? [];
    return { kind: 'done', logs: query.ambient.takeLines(), items, unread: 0, failure };
  }
}

function prepare({ now, seed, resident, copiesRows }: QueryPlan): RunningQuery | undefined {
  if (resident !== null && !residents.has(resident.id)) return undefined;
  const ambient = new Ambient(now, seed, limits.consoleBytes);
  return { ambient, sharesRows: resident !== null && !copiesRows };
}

function start(query: RunningQuery, plan: QueryPlan, page: RowPage | null): void {
  query.executor = new QueryExecutor(SANDBOX, plan.stages, plan.sink);
  if (plan.resident === null) {
    query.run = query.executor.overPages(page);
    return;
  }
  const { id, gte, lt, reverse } = plan.resident;
  const slices = residents.get(id)?.pin(gte, lt, reverse) ?? [];
  query.run = query.executor.overSlices(slices, reverse, plan.copiesRows, openRow);
}

export function runDrop(job: DropJob): void {
  for (const id of job.queries ?? []) queries.delete(id);
  for (const query of (job.pagesOf ?? []).flatMap((id) => queries.get(id) ?? [])) dropPage(query);
  for (const id of job.residents ?? []) residents.delete(id);
}
