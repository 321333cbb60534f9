// Runs a query that reads few rows in the interpreter, which saves it the way to the sandbox.

import { SharedSlice } from '../base/pacing.js';
import type { CheckedVisitor } from '../code/registry.js';
import { RowEvaluator, ValueEvaluator } from '../interpreter/evaluator.js';
import { evaluateQuietly } from '../interpreter/run.js';
import { END_OF_ROWS, type RowPage, wantedBy } from '../model/query-jobs.js';
import { neededBy } from '../model/stages.js';
import { QueryExecutor, type Run } from '../semantics/stages/query-executor.js';
import type { Services } from '../transaction/services.js';
import type { PlannedJob } from './query-job.js';

const PAGE_STEPS = 200_000;
const MAX_ROWS = 1500;
const MAX_BYTES = 1024 * 1024;
const ROW_STAGES = /^(filter|indexed|sort|skip|limit)$/;
const ROW_ENDINGS = /^(toArray|entries|first|count|explain|page|stream|rows|top)$/;

const slice = new SharedSlice();

/** Gives the sink's items, or undefined if the sandbox must run the query. Until then it has no effect. */
export async function runInPlace(
  { limits, monitor }: Services,
  { query: { stages }, sink, now, requester, pages, isStored }: PlannedJob,
): Promise<unknown[] | undefined> {
  const ending = sink.kind === 'terminal' ? sink.terminal.kind : sink.kind;
  const keepsRows = ROW_ENDINGS.test(ending) && stages.every(({ kind }) => ROW_STAGES.test(kind));
  let executor: QueryExecutor<CheckedVisitor> | undefined;
  let run: Run | undefined;
  const items: unknown[][] = [];
  const feed = (page: RowPage): boolean => {
    executor ??= new QueryExecutor(new (keepsRows ? RowEvaluator : ValueEvaluator)(), stages, sink);
    run ??= executor.overPages(page);
    for (let step = run.next(page); ; step = run.next(null)) {
      // A query that has paused for the size of its items goes on only once they are taken.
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

  const needed = neededBy(stages, wantedBy(sink));
  const iterator = pages(Number.isFinite(needed) ? Math.max(1, needed) : undefined)[
    Symbol.asyncIterator
  ]();
  try {
    for (let [rows, bytes] = [0, 0]; ; ) {
      const next = await iterator.next();
      const page = next.done ? END_OF_ROWS : next.value;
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
