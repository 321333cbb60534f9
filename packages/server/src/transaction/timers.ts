// A timer is an entry that expires in a map with triggers. Its deletion and what its triggers write are one commit.
import { SojournError } from '@sojourn/serializer';
import { ROUND_COST } from '../base/cost.js';
import { Pacer, paced } from '../base/pacing.js';
import { newSeed } from '../base/seed.js';
import { earlierExpiry, isDue, type KeyedValue } from '../model/entry.js';
import { isStoreFull } from '../store/room.js';
import { recordOfFailure } from '../triggers/failed-timers.js';
import { errorOfFault, faultOfError, reportFault } from '../triggers/faults.js';
import type { Trigger } from '../triggers/trigger.js';
import type { Occasion } from './cascade.js';
import type { Draft } from './draft.js';
import type { Blame } from './index-rows.js';
import { checkTogether } from './inquiry.js';
import { STALE } from './loaded-maps.js';
import type { MapWrite } from './map-state.js';
import { addIndexMoves, loadForStaging, type Planned, stage } from './pipeline.js';
import type { Fired } from './trigger-step.js';
import type { Workspace } from './workspace.js';
import { logPrinted, triggerStepOf } from './write-plans.js';

class Timer implements Occasion {
  readonly seed = newSeed();
  readonly user = undefined;
  readonly firesTriggers = true;
  readonly failed = new Set<Trigger>();
  /** Of the triggers in `failed`. */
  readonly records: KeyedValue[] = [];
  readonly due: MapWrite;

  constructor(due: MapWrite) {
    this.due = due;
  }

  /** None if the trigger of an earlier timer has deleted or renewed the entry. */
  writesIn(draft: Draft): MapWrite[] {
    const { map, key } = this.due;
    const before = draft.peek(map, key);
    const isStillDue = before && isDue(before.expiresAt, draft.workspace.now);
    return isStillDue ? [{ map, key, before, after: undefined }] : [];
  }
}

/**
 * Stages the first of these expiries, as many as make one round, with what their triggers write. The rest
 * stay due. Gives the entries for the map of failures, which must be stored no later than the expiries.
 */
export async function fireTimers(
  workspace: Workspace,
  due: readonly MapWrite[],
): Promise<KeyedValue[]> {
  const step = triggerStepOf(workspace);
  let timers = due.map((write) => new Timer(write));
  const left: Timer[] = [];
  const costBefore = workspace.stagedCost;
  workspace.showTimers(due);
  let [done, count] = [0, timers.length];
  while (done < timers.length) {
    const next = timers.slice(done, done + count);
    const staged = await stageTimers(workspace, next, await step.fireAll(next));
    done += staged;
    // What follows a failure was worked out in vain, so many failures make the steps short.
    count = staged < next.length ? staged + 1 : 2 * count;
    const isFull = step.isSpent || workspace.stagedCost - costBefore > ROUND_COST;
    const stopped = timers[done]?.due.map;
    // It may be waiting for one that is held.
    const cause = step.shortfall === 'postponed' ? workspace.timerRefusal() : undefined;
    if (stopped !== undefined && cause !== undefined) workspace.heldTimers.set(stopped, cause);
    if (stopped !== undefined && workspace.heldTimers.has(stopped)) {
      const isHeld = (timer: Timer, at: number): boolean => at >= done && timer.due.map === stopped;
      for (const timer of timers.filter(isHeld)) left.push(timer);
      timers = timers.filter((timer, at) => !isHeld(timer, at));
    }
    if (step.shortfall || (isFull && !timers[done]?.failed.size)) break;
  }
  step.renewShare();
  for (const { due: write } of [...left, ...timers.slice(done)])
    write.map.nextExpiry = earlierExpiry(write.map.nextExpiry, write.before?.expiresAt ?? 0);
  return timers.slice(0, done).flatMap(({ records }) => records);
}

/** Returns how many it has staged. The timer after those, if it has failed, runs again without that trigger. */
async function stageTimers(
  workspace: Workspace,
  timers: readonly Timer[],
  results: readonly Fired[],
): Promise<number> {
  const faults = new Map<SojournError, Fired['fault']>();
  const checks = results.map(({ cascade, fault, cost }) => {
    const blame: Blame = (error, write) => {
      const writer = cascade.writerOf(write);
      if (writer !== undefined)
        faults.set(error, {
          ...faultOfError(writer.trigger, writer.key, error),
          origin: writer.origin,
        });
      return error;
    };
    if (fault === undefined) {
      const own = { transaction: undefined, moves: [], isAltered: false };
      return addIndexMoves(workspace, { ...own, writes: cascade.writes(), cost, blame });
    }
    const error = errorOfFault(fault, true);
    faults.set(error, fault);
    return error;
  });
  const { results: plans } = await checkTogether<Planned>(workspace.services.runner, checks, true);
  await loadForStaging(workspace, plans);
  const pacer = new Pacer();
  for (const [at, planned] of plans.entries()) {
    if (pacer.isDue) await pacer.pause();
    const [timer, fired] = [timers[at] as Timer, results[at] as Fired];
    const refusal = await paced(stage(workspace, planned), pacer);
    if (refusal === 'unloaded') throw STALE;
    logPrinted(workspace, fired);
    if (refusal === undefined) continue;
    noteFailure(workspace, timer, fired, refusal, faults.get(refusal));
    return at;
  }
  return plans.length;
}

/** A cause that lies with this server or its store is no failure of the timer, which then stays due. */
function noteFailure(
  workspace: Workspace,
  timer: Timer,
  { cascade }: Fired,
  refusal: SojournError,
  fault: Fired['fault'],
): void {
  const { monitor } = workspace.services;
  const [expiry] = cascade.writes();
  if (fault !== undefined) reportFault(monitor, fault, true);
  const isPassing = refusal.code === 'OVERLOADED' || isStoreFull(refusal);
  if (!fault?.trigger.isUsable || isPassing || expiry?.before === undefined) {
    // The fault's own words may name the timer's key, and any caller may get these.
    const message = `A timer is due and cannot fire yet, and this call depends on it. The server's log has the cause.`;
    workspace.heldTimers.set(
      timer.due.map,
      fault ? new SojournError(refusal.code, message) : refusal,
    );
    return;
  }
  timer.failed.add(fault.origin);
  const entry = { key: expiry.key, ...expiry.before };
  timer.records.push(recordOfFailure(expiry.map.name, fault.origin, entry, fault));
}
