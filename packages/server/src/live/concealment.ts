// Applies read rules to a page of changes, before any stage of a live query meets it.
import type { Pacer } from '../base/pacing.js';
import type { KeyedValue, Write } from '../model/entry.js';
import { Side } from '../model/entry-jobs.js';
import type { Subject } from '../model/rule-arguments.js';
import type { Visibility } from '../rules/visibility.js';
import { askInPlace, askInSandbox, isOpen, type Question } from '../runner/entry-function.js';
import type { Runner } from '../runner/runner.js';
import type { Quota } from '../sandbox/quota.js';
import type { ChangePage } from './log-reader.js';

export interface RestrictedReader {
  readonly visibility: Visibility | undefined;
  readonly quota: Quota;
  readonly changes: readonly number[];
  /** Gets the `Side`s that it may see of each change, or undefined if its rule was too slow. */
  restrict(sides: readonly number[] | undefined): void;
}

function subjectsOf(writes: readonly Write[]): KeyedValue[] {
  const subjects: KeyedValue[] = [];
  for (const { key, before, after } of writes) {
    if (before !== undefined) subjects.push({ key, value: before.value });
    if (after !== undefined) subjects.push({ key, value: after.value });
  }
  return subjects;
}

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
  readers: readonly RestrictedReader[],
  pacer: Pacer,
  mayWait: boolean,
): Promise<void> {
  const inSandbox: (() => Promise<void>)[] = [];
  for (const reader of readers) {
    const { quota } = reader;
    const rule = reader.visibility?.rule;
    const writes = reader.changes.map((change) => page.writes[change] as Write);
    const subjects = subjectsOf(writes);
    const verdicts = rule ? await askInPlace<Subject, boolean>(rule, subjects, quota, pacer) : [];
    if (rule === undefined || !verdicts.some(isOpen)) reader.restrict(sidesOf(writes, verdicts));
    else {
      inSandbox.push(async () => {
        await askInSandbox(runner, rule, verdicts, { quota, mayWait });
        reader.restrict(sidesOf(writes, verdicts));
      });
    }
    if (pacer.isDue) await pacer.pause();
  }
  // Together, so that they share exchanges.
  await Promise.all(inSandbox.map((ask) => ask()));
}
