// Runs a query that reads few rows in the interpreter, which saves it the way to the sandbox.
import { SharedSlice } from '../base/pacing.js';
import type { CheckedVisitor } from '../code/registry.js';
import { RowEvaluator, ValueEvaluator } from '../interpreter/evaluator.js';
import { evaluateQuietly } from '../interpreter/run.js';
import type { RowPage } from '../model/query-jobs.js';
import { QueryExecutor, type Run } from '../semantics/query/query-executor.js';
import type { Services } from '../transaction/services.js';
import type { PlannedJob } from './query-job.js';

const PAGE_STEPS = 200_000;
const MAX_ROWS = 1500;
const MAX_BYTES = 1024 * 1024;
const END: RowPage = { keys: [], values: [] };
const ROW_STAGES = ['filter', 'indexed', 'sort', 'skip', 'limit'];
const ROW_ENDINGS = [
  'toArray',
  'entries',
  'first',
  'count',
  'explain',
  'page',
  'stream',
  'rows',
  'top',
];

const slice = new SharedSlice();

async function* only(page: RowPage): AsyncGenerator<RowPage> {
  yield page;
}

/** Gives the sink's items, or undefined if the sandbox must run the query. Until then it has no effect. */
export async function runInPlace(
  { limits, monitor }: Services,
  { query: { stages }, sink, now, requester }: PlannedJob,
  source: AsyncIterable<RowPage> | RowPage,
): Promise<unknown[] | undefined> {
  const ending = sink.kind === 'terminal' ? sink.terminal.kind : sink.kind;
  const keepsRows =
    ROW_ENDINGS.includes(ending) && stages.every(({ kind }) => ROW_STAGES.includes(kind));
  let executor: QueryExecutor<CheckedVisitor> | undefined;
  let run: Run | undefined;
  const items: unknown[][] = [];
  const feed = (page: RowPage): boolean => {
    executor ??= new QueryExecutor(
      keepsRows ? new RowEvaluator() : new ValueEvaluator(),
      stages,
      sink,
    );
    run ??= executor.overPages(page);
    for (let step = run.next(page); ; step = run.next(null)) {
      // One that has paused for the size of its items goes on only once they are taken.
      items.push(executor.takeItems());
      if (step.value !== 'paused') return step.done === true;
    }
  };

  const visit = (page: RowPage): boolean | undefined => {
    const startedAt = performance.now();
    const leeway = { now, allowsChanges: true };
    const isDone = evaluateQuietly(limits, PAGE_STEPS, () => feed(page), leeway);
    const endedAt = performance.now();
    requester.quota.charge(endedAt - startedAt, endedAt);
    return isDone;
  };

  const isStored = Symbol.asyncIterator in source;
  const iterator = isStored ? source[Symbol.asyncIterator]() : only(source);
  try {
    for (let [rows, bytes] = [0, 0]; ; ) {
      const next = await iterator.next();
      const page = next.done ? END : next.value;
      rows += page.keys.length;
      for (const { length } of page.values) bytes += length;
      if (rows > MAX_ROWS || bytes > MAX_BYTES) return undefined;
      const isDone = await slice.run(() => visit(page));
      if (isDone === undefined) return undefined;
      if (!isDone) continue;
      if (isStored) monitor.rowsRead.inc(rows);
      return items.flat();
    }
  } finally {
    iterator.return?.().catch(() => {});
  }
}
