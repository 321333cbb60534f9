// Takes writes through the steps of the pipeline that come before `stage`: the rules, the triggers, and
// the functions of the indexes. There are three ways, by how long the writes may wait.
import type { SojournError } from '@sojourn/serializer';
import { ROUND_COST } from '../base/cost.js';
import { required } from '../base/invariant.js';
import { errorOfFault, faultOfError, reportFault, type TriggerFault } from '../triggers/faults.js';
import type { Occasion } from './cascade.js';
import type { Blame } from './index-rows.js';
import { type Check, type Checked, checkAtOnce, checkTogether } from './inquiry.js';
import { STALE } from './loaded-maps.js';
import type { MapWrite } from './map-state.js';
import {
  addIndexMoves,
  checkAlone,
  isPlan,
  type Planned,
  plan,
  type WritePlan,
} from './pipeline.js';
import type { Transaction } from './transaction.js';
import { type Fired, TriggerStep } from './trigger-step.js';
import type { Workspace } from './workspace.js';

/** What one call asks to write. */
export interface Asked extends Pick<Occasion, 'isOvertaken'> {
  /** Undefined for writes that no rule, budget or trigger binds. */
  readonly transaction: Transaction | undefined;
  readonly writes: readonly MapWrite[];
}

const steps = new WeakMap<Workspace, TriggerStep>();

export function triggerStepOf(workspace: Workspace): TriggerStep {
  const step = steps.get(workspace) ?? new TriggerStep(workspace);
  steps.set(workspace, step);
  return step;
}

/** Undefined if the writes would have to wait for something. */
export function planAtOnce(
  workspace: Workspace,
  transaction: Transaction,
  writes: readonly MapWrite[],
): Planned | undefined {
  const judged = checkAtOnce(plan(workspace, transaction, writes));
  if (!workspace.hasTriggers || judged === undefined || !isPlan(judged)) return judged;
  const fired = triggerStepOf(workspace).fireAtOnce(occasionOf(judged, transaction.seed));
  return fired && checkAtOnce(afterTriggers(workspace, judged, fired));
}

/** For the calls of a round, each of which builds on those before it. With `mayRetry`, those with no plan may run again at once. */
export async function planTogether(
  workspace: Workspace,
  calls: readonly Asked[],
): Promise<Checked<Planned> & { readonly mayRetry?: boolean }> {
  const { runner } = workspace.services;
  const checks = calls.map(({ transaction, writes }) => plan(workspace, transaction, writes));
  const judged = await checkTogether(runner, checks, workspace.isExclusive);
  if (!workspace.hasTriggers) return judged;
  const occasions: Occasion[] = [];
  for (const [at, planned] of judged.results.entries()) {
    const { transaction, isOvertaken } = required(calls[at], 'a plan has its call');
    // A refusal stands only if what the call read does, so it takes its turn with no writes.
    const own = isPlan(planned) ? planned : { transaction, writes: [] };
    occasions.push({ ...occasionOf(own, transaction?.seed ?? ''), isOvertaken });
    if (!isPlan(planned) || planned.isAltered) break;
  }
  const step = triggerStepOf(workspace);
  const finishing = (await step.fireAll(occasions)).map((fired, at) => {
    const planned = judged.results[at] as Planned;
    return isPlan(planned) ? afterTriggers(workspace, planned, fired) : planned;
  });
  const refusal = step.shortfall === 'postponed' ? workspace.timerRefusal() : undefined;
  if (refusal !== undefined) finishing.push(refusal);
  const { results, isStuck } = await checkTogether(runner, finishing, workspace.isExclusive);
  const isNextStuck =
    step.shortfall === 'too large' || (judged.isStuck && results.length === judged.results.length);
  if (results.length < finishing.length) return { results, isStuck };
  const mayRetry = !judged.isStuck && step.shortfall === undefined && !step.isSpent;
  return { results, isStuck: isNextStuck, mayRetry: mayRetry && workspace.stagedCost < ROUND_COST };
}

/** For writes that may wait for as long as their functions take. `finishAlone` must follow. */
export function planAlone(...args: Parameters<typeof plan>): Promise<Planned> {
  return checkAlone(args[0], plan(...args));
}

/** Runs the triggers on all the writes of one commit of a call. `seed` must be that commit's own. */
export async function finishAlone(
  workspace: Workspace,
  judged: Planned,
  seed: string,
): Promise<Planned> {
  if (!workspace.hasTriggers || !isPlan(judged)) return judged;
  const [fired] = await triggerStepOf(workspace).fireAll([occasionOf(judged, seed)]);
  if (fired === undefined) throw workspace.timerRefusal() ?? STALE;
  return checkAlone(workspace, afterTriggers(workspace, judged, fired));
}

function occasionOf(
  { transaction, writes }: Pick<WritePlan, 'transaction' | 'writes'>,
  seed: string,
): Occasion {
  const firesTriggers = transaction !== undefined && transaction.restore === undefined;
  return {
    seed,
    user: transaction?.user,
    failed: undefined,
    firesTriggers,
    writesIn: () => writes,
  };
}

/** Whether the caller may read every entry that the triggers of its writes may. */
function hasFullSight(workspace: Workspace, { principal, maps }: Transaction): boolean {
  return principal.readsAll?.(workspace.mapsReachedBy(maps)) === true;
}

function refusalOf(
  workspace: Workspace,
  transaction: Transaction,
  fault: TriggerFault,
): SojournError {
  reportFault(workspace.services.monitor, fault, false);
  return errorOfFault(fault, hasFullSight(workspace, transaction));
}

function afterTriggers(workspace: Workspace, judged: WritePlan, fired: Fired): Check<Planned> {
  const { transaction, isAltered } = judged;
  const { cascade, fault, printed } = fired;
  if (transaction === undefined) return addIndexMoves(workspace, judged);
  if (transaction.restore?.refusal && workspace.catalogOf(transaction.mapAt(0)).triggerMaps)
    return transaction.restore.refusal;
  const isShown = printed.length > 0 && hasFullSight(workspace, transaction);
  transaction.printed = isShown ? printed.flatMap(({ lines }) => lines) : null;
  if (!isShown) logPrinted(workspace, fired);
  if (fault !== undefined) return refusalOf(workspace, transaction, fault);
  const blame: Blame = (error, write) => {
    const writer = cascade.writerOf(write);
    if (writer === undefined) return error;
    return refusalOf(workspace, transaction, faultOfError(writer.trigger, writer.key, error));
  };
  const [writes, cost] = [cascade.writes(), judged.cost + fired.cost];
  return addIndexMoves(workspace, {
    transaction,
    writes,
    moves: judged.moves,
    isAltered,
    cost,
    blame,
  });
}

/** For lines that no caller may get. */
export function logPrinted({ services }: Workspace, { printed }: Fired): void {
  for (const { firing, lines } of printed) {
    const { map, name: trigger } = firing.trigger;
    for (const [, text] of lines)
      services.monitor.log.debug({ map, trigger, key: firing.key, text }, 'a trigger printed');
  }
}
