// Calls with no visitor that are too large for a shared round.
import type { SojournError } from '@sojourn/serializer';
import { CostMeter, nextChunkSize } from '../base/cost.js';
import { tooLarge } from '../base/errors.js';
import { Pacer } from '../base/pacing.js';
import { newSeed } from '../base/seed.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import { entriesOf } from '../store/entry-record.js';
import { countEntries } from '../store/filtered-snapshot.js';
import { bytesOfWrite } from '../store/store.js';
import { countRows, type IndexMove } from '../transaction/index-rows.js';
import { STALE } from '../transaction/loaded-maps.js';
import type { MapWrite } from '../transaction/map-state.js';
import {
  isPlan,
  loadEntries,
  stageAlone,
  type WritePlan,
  writesOf,
} from '../transaction/pipeline.js';
import { finishAlone, planAlone } from '../transaction/write-plans.js';
import { type Answer, failed, NOTHING, succeeded, unknownOutcome } from './answer.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import type { Progress } from './delivery.js';
import { answerWithValues, changesOfEntries, resultTooLarge } from './plain-effects.js';
import type { PlainRequest } from './request.js';
import { inLockedRound, LONG_LEASE_MS, type Round } from './round.js';
import { onlySnapshot, snapshotsFor } from './snapshots.js';

/** Until it is known what an entry costs. */
const FIRST_CHUNK = 16;
const MAX_CHUNK = 256;
/** About what a store logs for a deleted key beside its bytes. */
const KEY_FRAMING = 8;

export async function getMany(
  context: EngineContext,
  call: Call,
  keys: readonly string[],
): Promise<void> {
  const { limits, runner } = context;
  const snapshot = onlySnapshot(await snapshotsFor(context, call, { now: Date.now() }));
  const { visibility } = call.transaction.policyOf(call.map) ?? {};
  const entries = await visiblePart(runner, snapshot, visibility, call.caller)
    .get(keys, limits.transactionBytes + 1)
    .finally(() => snapshot.close());
  const isWhole = entries.length === keys.length;
  call.finish(isWhole ? answerWithValues(entries, limits) : failed(resultTooLarge(limits)));
}

/** On a snapshot, which can leave out the timers that are held. */
export async function size(context: EngineContext, call: Call): Promise<void> {
  const snapshot = onlySnapshot(await snapshotsFor(context, call, { now: Date.now() }));
  call.finish(succeeded(await countEntries(snapshot).finally(() => snapshot.close())));
}

export function clear(context: EngineContext, call: Call): Promise<void> {
  const { map, delivery } = call;
  const { transactionBytes } = context.limits;
  return inParts(context, call, async (round, commitPart) => {
    // A snapshot must be of the state that the round builds on.
    await round.commit();
    await round.claim(LONG_LEASE_MS);
    const hasTimers = round.catalogOf(map).triggers.length > 0 && !call.transaction.restore;
    // Timers that came due before the call fire before it.
    if (hasTimers && round.hasDueEntries(map)) throw round.timerRefusal(map.alone) ?? STALE;
    // What cannot be one commit gains nothing from large parts, whose tables are slow to grow.
    const partBytes = map.size > transactionBytes / 128 ? transactionBytes / 4 : transactionBytes;
    for (let from = delivery.progress as string | undefined; ; ) {
      const next = await stageDeletions(round, call, from, partBytes);
      if (next === undefined) break;
      if (typeof next !== 'string') return refusalOf(call, next);
      await commitPart(next);
      from = next;
    }
    if (map.size === 0 && map.nextExpiry > 0) round.batch.moveExpiry(map, 0);
    return NOTHING;
  });
}

/**
 * One part of a `clear`. Resolves to the key at which the next begins, or to a trigger's refusal.
 * Each part has a snapshot of its own, since one for all would need the deleted entries, and so
 * their room, to the end.
 */
async function stageDeletions(
  round: Round,
  { map, transaction }: Call,
  gte: string | undefined,
  partBytes: number,
): Promise<string | SojournError | undefined> {
  const snapshot = await round.snapshotOf(map);
  const pacer = new Pacer();
  // A disk that is nearly full takes only small parts.
  let room = round.context.store.deletionBytes ?? Number.POSITIVE_INFINITY;
  let count = FIRST_CHUNK;
  // Triggers run once all of the part is deleted, so with triggers its writes are staged together.
  const [held, heldMeter]: [MapWrite[], CostMeter] = [[], new CostMeter()];
  let next: string | undefined;
  try {
    scan: for await (const rows of snapshot.scan({ gte })) {
      const deletions = entriesOf(rows).map(({ key, ...before }): MapWrite => {
        return { map, key, before, after: undefined };
      });
      for (let first = deletions[0]; first !== undefined; first = deletions[0]) {
        if (round.batch.meter.bytes + heldMeter.bytes > partBytes || count === 0) {
          next = first.key;
          break scan;
        }
        const chunk = deletions.splice(0, count);
        const planned = await planAlone(round, undefined, chunk);
        const refusal = round.hasTriggers ? undefined : await stageAlone(round, planned);
        if (refusal !== undefined || !isPlan(planned)) throw refusal ?? planned;
        for (const write of round.hasTriggers ? chunk : []) {
          held.push(write);
          heldMeter.add(bytesOfWrite(write));
        }
        const bytes = deletedKeyBytes(planned);
        room = Math.max(0, room - bytes);
        const fitting = Math.floor((room * chunk.length) / bytes);
        count = Math.min(fitting, nextChunkSize(chunk.length, planned.cost));
        if (pacer.isDue) await pacer.pause();
      }
    }
  } finally {
    snapshot.close();
  }
  if (held.length === 0) return next;
  const part = { transaction, writes: held, moves: [], isAltered: false, cost: heldMeter.cost };
  return (await stageAlone(round, await finishAlone(round, part, newSeed()))) ?? next;
}

function refusalOf({ delivery }: Call, error: SojournError): Answer {
  return failed(delivery.progress === undefined ? error : unknownOutcome(error.message));
}

function deletedKeyBytes({ writes, moves }: WritePlan): number {
  let bytes = 0;
  for (const { key } of writes) bytes += KEY_FRAMING + key.length;
  for (const { key, lost } of moves)
    for (const indexKey of lost) bytes += KEY_FRAMING + indexKey.length + key.length;
  return bytes;
}

export function setMany(
  context: EngineContext,
  call: Call,
  request: Extract<PlainRequest, { kind: 'setMany' }>,
): Promise<void> {
  const { entries } = request;
  const { map, transaction, delivery } = call;
  const { limits } = context;
  const refuse = (error: SojournError): Answer => refusalOf(call, error);
  return inParts(context, call, async (round, commitPart) => {
    const pacer = new Pacer();
    let [next, count] = [(delivery.progress as number | undefined) ?? 0, FIRST_CHUNK];
    for (;;) {
      // A part is staged whole, so it may swap unique values.
      const [writes, moves]: [MapWrite[], IndexMove[]] = [[], []];
      const meter = new CostMeter();
      while (next < entries.length && meter.bytes <= limits.transactionBytes) {
        const changes = changesOfEntries(
          map,
          entries.slice(next, next + count),
          request,
          round.now,
        );
        const sources = changes.map(({ key }) => ({ maps: map.alone, keysIn: () => [key] }));
        changes.length = await loadEntries(round, sources, limits.transactionBytes / 8);
        const planned = await planAlone(round, transaction, writesOf(round, changes));
        if (!isPlan(planned)) return refuse(planned);
        for (const write of planned.writes) meter.add(bytesOfWrite(write));
        // The batch of a signed-in user is never split, and its index rows are no cause to refuse it.
        for (const move of transaction.policies ? [] : planned.moves) countRows(meter, move);
        for (const write of planned.writes) writes.push(write);
        for (const move of planned.moves) moves.push(move);
        next += changes.length;
        count = Math.min(MAX_CHUNK, nextChunkSize(changes.length, planned.cost));
        if (pacer.isDue) await pacer.pause();
      }
      // A refusal in a later part could not undo this one.
      if (next < entries.length && transaction.policies !== undefined) {
        const what = 'What one batch of a signed-in user writes and replaces';
        return refuse(tooLarge(what, 'transactionBytes', limits, 'Set fewer at once.'));
      }
      const part = { transaction, writes, moves, isAltered: false, cost: meter.cost };
      const refusal = await stageAlone(round, await finishAlone(round, part, newSeed()));
      if (refusal !== undefined) return refuse(refusal);
      if (next === entries.length) return NOTHING;
      await commitPart(next);
    }
  });
}

/**
 * One commit for a write of up to `transactionBytes`, and one for each such part of a larger one.
 * `work` calls `commitPart` at the end of each part but the last, with where the next begins.
 */
function inParts(
  context: EngineContext,
  call: Call,
  work: (round: Round, commitPart: (progress: Progress) => Promise<void>) => Promise<Answer>,
): Promise<void> {
  const { caller, delivery, maps } = call;
  const run = async (round: Round): Promise<void> => {
    const commitPart = async (progress: Progress): Promise<void> => {
      // A newer connection may have taken the call over.
      caller.signal.throwIfAborted();
      delivery.putInDoubt();
      round.batch.noteProgress(call, progress);
      await round.commit();
      delivery.progress = progress;
      await round.claim(LONG_LEASE_MS);
    };
    call.factsCheck?.beginRead();
    await round.openFor(call);
    round.answer(call, round.replayOf(call) ?? (await work(round, commitPart)));
  };
  return inLockedRound(context, maps, run);
}
