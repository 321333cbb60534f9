// Checks that ask the server's own functions, such as rules, about entries. A check is written once, as
// a generator. It runs at once if the interpreter can answer it, and otherwise waits beside others.
import { CostMeter, ROUND_COST } from '../base/cost.js';
import { required } from '../base/invariant.js';
import { Pacer } from '../base/pacing.js';
import { stepsSpent } from '../interpreter/budget.js';
import {
  askInSandbox,
  type EntryFunction,
  isOpen,
  type Question,
} from '../runner/entry-function.js';
import type { Runner } from '../runner/runner.js';
import type { Quota } from '../sandbox/quota.js';

/** Yields `wait` when it has open questions, and otherwise where it may be paused. */
export type Asking<Result> = Generator<'wait' | undefined, Result, undefined>;
/** A check with nothing to ask is its result. */
export type Check<Result> = Result | ((inquiry: Inquiry) => Asking<Result>);

const isResult = <Result>(check: Check<Result>): check is Result => typeof check !== 'function';

/** What the checks of a round with several calls may cost, since their writes are then staged with no pause. */
const SHARED_COST = 2 * ROUND_COST;

interface OpenQuestions {
  readonly fn: EntryFunction<unknown, unknown>;
  readonly quota: Quota | undefined;
  readonly questions: Question<unknown, unknown>[];
}

/** What one check has cost, and what it waits for. */
export class Inquiry {
  readonly meter = new CostMeter();
  open: OpenQuestions | undefined;

  *ask<Input, Output>(
    fn: EntryFunction<Input, Output>,
    inputs: readonly Input[],
    quota?: Quota,
  ): Asking<Output[]> {
    const questions: Question<Input, Output>[] = [];
    for (const input of inputs) {
      const stepsBefore = stepsSpent();
      questions.push({ input, output: fn.inPlace(input) });
      if (this.meter.addSteps(stepsSpent() - stepsBefore)) yield;
    }
    if (questions.some(isOpen)) {
      this.open = { fn, quota, questions: questions.filter(isOpen) };
      yield 'wait';
    }
    return questions.map(({ output }) => required(output, 'a check goes on only with its answers'));
  }
}

/** Undefined if the check would have to wait, or to pause. */
export function checkAtOnce<Result>(check: Check<Result>): Result | undefined {
  if (isResult(check)) return check;
  const inquiry = new Inquiry();
  for (const steps = check(inquiry); inquiry.meter.cost <= ROUND_COST / 4; ) {
    const step = steps.next();
    if (step.done) return step.value;
    if (step.value === 'wait') break;
  }
  return undefined;
}

export interface Checked<Result> {
  /** Of the first checks. */
  readonly results: readonly Result[];
  /** The check after those is too slow or too large for others to wait for it. */
  readonly isStuck: boolean;
}

/** The checks' open questions go to the sandbox together. With `isAlone`, every check comes to its end. */
export async function checkTogether<Result>(
  runner: Runner,
  checks: readonly Check<Result>[],
  isAlone: boolean,
): Promise<Checked<Result>> {
  if (checks.every(isResult)) return { results: checks, isStuck: false };
  const pacer = new Pacer();
  const maxCost = isAlone ? Number.POSITIVE_INFINITY : SHARED_COST;
  const runs = checks.map((check) => {
    const inquiry = new Inquiry();
    if (isResult(check)) return { inquiry, ended: [check] };
    return { inquiry, steps: check(inquiry), ended: [] as Result[] };
  });
  let isStuck = false;
  for (;;) {
    let totalCost = 0;
    for (const [at, { inquiry, steps, ended }] of runs.entries()) {
      const isUnanswered = inquiry.open?.questions.some(isOpen) ?? false;
      inquiry.open = undefined;
      const mayGoOn = (): boolean => !isUnanswered && totalCost + inquiry.meter.cost <= maxCost;
      while (steps && ended.length === 0 && inquiry.open === undefined && mayGoOn()) {
        const step = steps.next();
        if (step.done) ended.push(step.value);
        if (pacer.isDue) await pacer.pause();
      }
      if (!mayGoOn()) {
        isStuck = isUnanswered || at === 0;
        runs.length = at;
      }
      totalCost += inquiry.meter.cost;
    }
    const byFunction = new Map<object, OpenQuestions>();
    for (const { open } of runs.map(({ inquiry }) => inquiry)) {
      if (open === undefined) continue;
      const group = byFunction.get(open.fn.identity) ?? { ...open, questions: [] };
      byFunction.set(open.fn.identity, group);
      for (const question of open.questions) group.questions.push(question);
    }
    if (byFunction.size === 0) return { results: runs.flatMap(({ ended }) => ended), isStuck };
    await Promise.all(
      Array.from(byFunction.values(), ({ fn, quota, questions }) =>
        askInSandbox(runner, fn, questions, { quota, mayWait: isAlone }),
      ),
    );
  }
}
