// The write pipeline. Every write of an entry passes the rules, the triggers, the functions of the
// indexes and then `stage`, whoever makes it. `write-plans.ts` takes it through the first three.
//
// Rules and indexes depend only on the entries before and after, so the calls of a round can ask them
// together, and may wait for the sandbox. Triggers and `stage` depend on all that came before, so they
// take the calls in order.
import type { SojournError } from '@sojourn/serializer';
import { codesIn, zoneRefusal } from '@sojourn/serializer/internal';
import { costOfItems } from '../base/cost.js';
import { invariant, required } from '../base/invariant.js';
import { atOnce, paced, type Steps } from '../base/pacing.js';
import {
  type Blame,
  duplicateError,
  findClash,
  findIndexMoves,
  type IndexMove,
  loadHolders,
  stageIndexMoves,
} from './index-rows.js';
import { type Asking, type Check, checkTogether, type Inquiry } from './inquiry.js';
import { STALE } from './loaded-maps.js';
import type { Change, MapWrite } from './map-state.js';
import type { PendingWrites } from './pending-writes.js';
import type { ReadSource } from './staged-spans.js';
import type { Transaction } from './transaction.js';
import type { Workspace } from './workspace.js';
import { checkWriteRules } from './write-rules.js';

export interface WritePlan {
  /** Undefined for the server's own writes, such as an expiry's, which no rule or budget binds. */
  readonly transaction: Transaction | undefined;
  readonly writes: readonly MapWrite[];
  readonly moves: readonly IndexMove[];
  /** The rules dropped some of the writes that were asked for. */
  readonly isAltered: boolean;
  readonly cost: number;
  /** Set once the triggers have run. */
  readonly blame?: Blame;
}

/** A plan, or why the writes may not be made. */
export type Planned = WritePlan | SojournError;

const NO_MOVES: readonly IndexMove[] = [];
/** A full round of calls with this many writes each is still staged with no pause. */
const FEW_WRITES = 8;
/** About what a store spends on an entry or an index row, beside its bytes. */
const ROW_OVERHEAD = 32;

export function isPlan(planned: Planned): planned is WritePlan {
  return 'writes' in planned;
}

/** The keys must be loaded. `earlier` has the writes that will be staged before these. */
export function writesOf(
  workspace: Workspace,
  changes: readonly Change[],
  earlier?: PendingWrites,
): MapWrite[] {
  return changes.map(({ map, key, after }) => {
    const pending = earlier?.entryOf(map, key);
    invariant(pending !== 'unknown', 'writes are planned once the earlier ones are known');
    const before = pending === undefined ? workspace.read(map, key) : (pending ?? undefined);
    return { map, key, before, after };
  });
}

/** Asks the rules, and works out the index rows unless triggers must run first. It stages nothing. */
export function plan(
  workspace: Workspace,
  transaction: Transaction | undefined,
  asked: readonly MapWrite[],
): Check<Planned> {
  if (transaction?.policies || workspace.hasIndexes || asked.length > FEW_WRITES)
    return (inquiry) => planSteps(inquiry, workspace, transaction, asked);
  return {
    transaction,
    writes: asked,
    moves: NO_MOVES,
    isAltered: false,
    cost: costOfItems(asked.length),
  };
}

// V8 makes a prototype for each generator function, so nesting this one would cost each call microseconds.
function* planSteps(
  inquiry: Inquiry,
  workspace: Workspace,
  transaction: Transaction | undefined,
  asked: readonly MapWrite[],
): Asking<Planned> {
  const { meter } = inquiry;
  const writes = transaction?.policies
    ? yield* checkWriteRules(inquiry, transaction, asked, workspace.now)
    : asked;
  if ('code' in writes) return writes;
  for (const { key } of writes) if (meter.add(key.length)) yield;
  const moves =
    workspace.hasIndexes && !workspace.hasTriggers
      ? yield* findIndexMoves(inquiry, workspace, transaction?.maps ?? workspace.maps, writes)
      : NO_MOVES;
  if ('code' in moves) return moves;
  return { transaction, writes, moves, isAltered: writes !== asked, cost: meter.cost };
}

/** Completes a plan in a workspace that has triggers. */
export function addIndexMoves(workspace: Workspace, planned: WritePlan): Check<Planned> {
  return workspace.hasIndexes ? (inquiry) => indexSteps(inquiry, workspace, planned) : planned;
}

function* indexSteps(inquiry: Inquiry, workspace: Workspace, planned: WritePlan): Asking<Planned> {
  const { transaction, writes, isAltered, blame } = planned;
  const moves = yield* findIndexMoves(inquiry, workspace, workspace.maps, writes, blame);
  const cost = planned.cost + inquiry.meter.cost;
  return 'code' in moves ? moves : { transaction, writes, moves, isAltered, cost, blame };
}

/**
 * Checks the unique indexes and the limits, and stages the writes with their index rows. Gives the
 * refusal if it stages nothing, and `unloaded` if `loadForStaging` must come first.
 */
export function* stage(
  workspace: Workspace,
  planned: Planned,
): Steps<SojournError | 'unloaded' | undefined> {
  if (!isPlan(planned)) return planned;
  const { transaction, writes, moves, cost, blame } = planned;
  workspace.check(blame ? workspace.maps : transaction?.maps);
  const clash = moves.length > 0 ? yield* findClash(workspace, moves) : undefined;
  if (clash === 'unloaded') return clash;
  if (clash !== undefined) {
    const key = JSON.stringify(clash.move.key);
    const detail = `has the value of the key ${key} for another key already.`;
    const error = duplicateError(clash.move, detail);
    return blame?.(error, clash.move) ?? error;
  }
  const refusal = transaction
    ? (checkZone(transaction, writes) ??
      checkRoom(workspace, writes, moves) ??
      checkLimits(workspace, transaction, writes))
    : blame && checkRoom(workspace, writes, moves);
  if (refusal !== undefined) return refusal;
  workspace.stagedCost += cost;
  for (let at = 0; at < writes.length; at++) {
    workspace.stageWrite(writes[at] as MapWrite);
    if (at % 256 === 255) yield;
  }
  if (moves.length > 0) yield* stageIndexMoves(workspace, moves);
  return undefined;
}

export async function loadForStaging(
  workspace: Workspace,
  plans: readonly Planned[],
): Promise<void> {
  if (!workspace.hasIndexes) return;
  const moves = plans.flatMap((planned) => (isPlan(planned) ? planned.moves : []));
  const holders = await loadHolders(workspace, moves);
  if (holders.length > 0) await loadEntries(workspace, holders, Number.POSITIVE_INFINITY);
}

/** For a check that may wait for as long as its functions take. */
export async function checkAlone(workspace: Workspace, check: Check<Planned>): Promise<Planned> {
  const { results } = await checkTogether(workspace.services.runner, [check], true);
  return required(results[0], 'a check that is alone comes to its end');
}

/** Resolves to the refusal, if there is one. */
export async function stageAlone(
  workspace: Workspace,
  planned: Planned,
): Promise<SojournError | undefined> {
  await loadForStaging(workspace, [planned]);
  const steps = stage(workspace, planned);
  const refusal = workspace.hasOwnBatch ? await paced(steps) : atOnce(steps);
  if (refusal === 'unloaded') throw STALE;
  return refusal;
}

/**
 * Loads keys, and deletes those of them that have expired. Resolves as `Workspace.fetch` does. Timers
 * fire only as a round opens, so if it meets one, the work must run again.
 */
export async function loadEntries(
  workspace: Workspace,
  sources: readonly ReadSource[],
  maxBytes: number,
): Promise<number> {
  const loaded = await workspace.fetch(sources, maxBytes);
  const timers = workspace.due.length > 0 ? await deleteDue(workspace) : [];
  if (timers.length === 0) return loaded;
  workspace.hastenTimers(timers);
  throw workspace.timerRefusal(timers.map(({ map }) => map)) ?? STALE;
}

/** Deletes the entries that were loaded past their time. Gives those that are timers, which it leaves. */
export async function deleteDue(workspace: Workspace): Promise<MapWrite[]> {
  const due = workspace.due.splice(0);
  const isTimer = ({ map }: MapWrite): boolean => workspace.catalogOf(map).triggers.length > 0;
  const writes = due.filter((write) => !isTimer(write));
  if (writes.length > 0) await stageOwnWrites(workspace, writes);
  return due.filter(isTimer);
}

/** For writes of the server's own to maps with no trigger. Throws their refusal. */
export async function stageOwnWrites(
  workspace: Workspace,
  writes: readonly MapWrite[],
): Promise<void> {
  const cost = costOfItems(writes.length);
  const own = { transaction: undefined, writes, moves: NO_MOVES, isAltered: false, cost };
  const planned = await checkAlone(workspace, addIndexMoves(workspace, own));
  const refusal = await stageAlone(workspace, planned);
  if (refusal !== undefined) throw refusal;
}

/** The client checks the closures that it stores itself. This is for one that a visitor stores from its captures. */
function checkZone(
  { visitors }: Transaction,
  writes: readonly MapWrite[],
): SojournError | undefined {
  // The visitors of a call come from one client, so they have one locale.
  const locale = visitors[0]?.locale;
  if (!locale) return undefined;
  const zoned = visitors.flatMap(({ codes }) => codes.filter(({ mayUse }) => mayUse.timeZone));
  if (zoned.length === 0) return undefined;
  const stored = new Set(
    writes.flatMap(({ after }) => (after ? codesIn(after.value) : [])).map(({ source }) => source),
  );
  const own = zoned.filter(({ source }) => stored.has(source));
  return zoneRefusal('A closure that the call stores', own, locale.timeZone);
}

/** A full store still takes writes that leave less data than they found. */
export function checkRoom(
  { services }: Workspace,
  writes: readonly MapWrite[],
  moves: readonly IndexMove[],
): SojournError | undefined {
  let [added, removed, rows] = [0, 0, writes.length];
  for (const { key, before, after } of writes) {
    if (after) added += ROW_OVERHEAD + key.length + after.value.length;
    if (before) removed += ROW_OVERHEAD + key.length + before.value.length;
  }
  for (const { key, gained, lost } of moves) {
    rows += gained.length;
    for (const indexKey of gained) added += ROW_OVERHEAD + key.length + indexKey.length;
    for (const indexKey of lost) removed += ROW_OVERHEAD + key.length + indexKey.length;
  }
  const first = writes[0] ?? moves[0];
  if (first === undefined || added === 0 || added < removed) return undefined;
  return services.store.admit(added, rows, first.map.name);
}

function checkLimits(
  { services }: Workspace,
  { principal: { budget } }: Transaction,
  writes: readonly MapWrite[],
): SojournError | undefined {
  const refusal = budget?.spend(writes);
  if (refusal !== undefined) return refusal;
  let filled: Set<string> | undefined;
  for (const { map, after } of writes) {
    if (map.size === 0 && after !== undefined) filled = (filled ?? new Set()).add(map.name);
  }
  return filled && services.mapLimit.occupy(filled, budget !== undefined);
}
