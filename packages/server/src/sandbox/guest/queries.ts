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
}

const queries = new Map<number, RunningQuery>();

export function runStep({ query: id, plan, page }: StepJob): StepOutcome {
  const query = plan === null ? queries.get(id) : prepare(plan);
  // Put back only after a step that ends well, so that one which is cut off leaves nothing.
  queries.delete(id);
  if (query === undefined) return { kind: 'unknown' };
  enter(query.ambient);
  try {
    if (plan !== null) start(query, plan, page);
    const step = (query.run as Run).next(page);
    if (!step.done) queries.set(id, query);
    const items = (query.executor as QueryExecutor<VisitorRef>).takeItems();
    const logs = query.ambient.takeLines();
    return { kind: step.done ? 'done' : step.value, logs, items, failure: null };
  } catch (thrown) {
    if (query.sharesRows && mayBeWriteToRow(thrown)) return { kind: 'mutates' };
    const failure = describeFailure(thrown);
    const items = query.executor?.takeItems() ?? [];
    return { kind: 'done', logs: query.ambient.takeLines(), items, failure };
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
  const slices = residents.get(id)?.pin(gte, lt) ?? [];
  query.run = query.executor.overSlices(slices, reverse, plan.copiesRows, openRow);
}

export function runDrop(job: DropJob): void {
  for (const id of job.queries) queries.delete(id);
  for (const id of job.residents) residents.delete(id);
}
