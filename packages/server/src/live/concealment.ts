// Applies read rules to a page of changes, before any stage of a live query meets it.

import type { Pacer } from '../base/pacing.js';
import { valuesOfWrites, type Write } from '../model/entry.js';
import { Side } from '../model/entry-jobs.js';
import type { Subject } from '../model/rule-arguments.js';
import { askInPlace, askInSandbox, isOpen, type Question } from '../runner/entry-function.js';
import type { Runner } from '../runner/runner.js';
import type { Evaluation } from './evaluation.js';
import type { ChangePage } from './log-reader.js';

function sidesOf(
  writes: readonly Write[],
  verdicts: readonly Question<Subject, boolean>[],
): number[] | undefined {
  if (verdicts.some(isOpen)) return undefined;
  let next = 0;
  return writes.map(
    ({ before, after }) =>
      (before && verdicts[next++]?.output ? Side.Before : 0) |
      (after && verdicts[next++]?.output ? Side.After : 0),
  );
}

export async function conceal(
  runner: Runner,
  page: ChangePage,
  evaluations: readonly Evaluation[],
  pacer: Pacer,
  mayWait: boolean,
): Promise<void> {
  const inSandbox: (() => Promise<void>)[] = [];
  for (const evaluation of evaluations) {
    const { quota } = evaluation;
    const rule = evaluation.visibility?.rule;
    const writes = evaluation.changes.map((change) => page.writes[change] as Write);
    const subjects = valuesOfWrites(writes);
    const verdicts = rule ? await askInPlace<Subject, boolean>(rule, subjects, quota, pacer) : [];
    if (rule === undefined || !verdicts.some(isOpen))
      evaluation.restrict(sidesOf(writes, verdicts));
    else {
      inSandbox.push(async () => {
        await askInSandbox(runner, rule, verdicts, { quota, mayWait });
        evaluation.restrict(sidesOf(writes, verdicts));
      });
    }
    if (pacer.isDue) await pacer.pause();
  }
  // Together, so that they share exchanges.
  await Promise.all(inSandbox.map((ask) => ask()));
}
