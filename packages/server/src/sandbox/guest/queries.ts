// Queries that are under way. Each runs in steps, so that many share the process.
import type { DropJob, Page, QueryPlan, StepJob, StepOutcome } from '../jobs.js';
import { Ambient, enter } from './ambient.js';
import { describeFailure } from './failure.js';
import { mayBeWriteToRow } from './frozen.js';
import { Pipeline, type Run } from './pipeline.js';
import { residents } from './resident.js';
import { settings } from './runtime.js';

interface Query {
  readonly ambient: Ambient;
  readonly sharesRows: boolean;
  pipeline?: Pipeline;
  run?: Run;
}

const queries = new Map<number, Query>();

export function runStep([, id, plan, page]: StepJob): StepOutcome {
  const query = plan === null ? queries.get(id) : prepare(plan);
  // Put back only after a step that ends well, so that one which is cut off leaves nothing.
  queries.delete(id);
  if (query === undefined) return ['lost'];
  enter(query.ambient);
  try {
    if (plan !== null) start(query, plan, page);
    const step = (query.run as Run).next(page);
    if (!step.done) queries.set(id, query);
    const items = (query.pipeline as Pipeline).takeItems();
    return [step.done ? 'done' : step.value, query.ambient.takeLines(), items];
  } catch (thrown) {
    if (query.sharesRows && mayBeWriteToRow(thrown)) return ['mutates'];
    const failure = describeFailure(thrown);
    return ['failed', query.ambient.takeLines(), query.pipeline?.takeItems() ?? [], failure];
  }
}

function prepare([now, seed, resident, copyRows]: QueryPlan): Query | undefined {
  if (resident !== null && !residents.has(resident[0])) return undefined;
  const ambient = new Ambient(now, seed, settings.consoleBytes);
  return { ambient, sharesRows: resident !== null && !copyRows };
}

function start(
  query: Query,
  [, , resident, copyRows, stages, sink]: QueryPlan,
  page: Page | null,
): void {
  query.pipeline = new Pipeline(stages, sink);
  if (resident === null) {
    query.run = query.pipeline.overPages(page);
    return;
  }
  const [id, gte, lt, reverse] = resident;
  query.run = query.pipeline.overSpans(residents.get(id)?.pin(gte, lt) ?? [], reverse, copyRows);
}

export function runDrop([, queryIds, residentIds]: DropJob): void {
  for (const id of queryIds) queries.delete(id);
  for (const id of residentIds) residents.delete(id);
}
