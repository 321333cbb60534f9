// Calls with no visitor that are too large for a shared round.
import type { SojournError } from '@sojourn/serializer';
import { CostMeter, nextChunkSize } from '../base/cost.js';
import { tooLarge } from '../base/errors.js';
import { Pacer } from '../base/pacing.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import { entriesOf } from '../store/entry-record.js';
import { bytesOfWrite } from '../store/store.js';
import { countRows, type IndexMove } from '../transaction/index-rows.js';
import type { MapState, MapWrite } from '../transaction/map-state.js';
import {
  isPlan,
  loadEntries,
  planAlone,
  stageAlone,
  type WritePlan,
  writesOf,
} from '../transaction/pipeline.js';
import { type Answer, failed, NOTHING, unknownOutcome } from './answer.js';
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

export function clear(context: EngineContext, call: Call): Promise<void> {
  const { map, delivery } = call;
  const { transactionBytes } = context.limits;
  return inParts(context, call, async (round, commitPart) => {
    // A snapshot must be of the state that the round builds on.
    await round.commit();
    await round.claim(LONG_LEASE_MS);
    // What cannot be one commit gains nothing from large parts, whose tables are slow to grow.
    const partBytes = map.size > transactionBytes / 128 ? transactionBytes / 4 : transactionBytes;
    for (let from = delivery.progress as string | undefined; ; ) {
      from = await stageDeletions(round, map, from, partBytes);
      if (from === undefined) break;
      await commitPart(from);
    }
    if (map.size === 0 && map.nextExpiry > 0) round.batch.moveExpiry(map, 0);
    return NOTHING;
  });
}

/**
 * One part of a `clear`. Resolves to the key at which the next begins. Each part has a snapshot of its
 * own, since one for all would need the deleted entries, and so their room, to the end.
 */
async function stageDeletions(
  round: Round,
  map: MapState,
  gte: string | undefined,
  partBytes: number,
): Promise<string | undefined> {
  const snapshot = await round.snapshotOf(map);
  const pacer = new Pacer();
  // A disk that is nearly full takes only small parts.
  let room = round.context.store.deletionBytes ?? Number.POSITIVE_INFINITY;
  let count = FIRST_CHUNK;
  try {
    for await (const rows of snapshot.scan({ gte })) {
      const deletions = entriesOf(rows).map(({ key, ...before }): MapWrite => {
        return { map, key, before, after: undefined };
      });
      for (let first = deletions[0]; first !== undefined; first = deletions[0]) {
        if (round.batch.meter.bytes > partBytes || count === 0) return first.key;
        const chunk = deletions.splice(0, count);
        const planned = await planAlone(round, undefined, chunk);
        const refusal = await stageAlone(round, planned);
        if (refusal !== undefined || !isPlan(planned)) throw refusal;
        const bytes = deletedKeyBytes(planned);
        room = Math.max(0, room - bytes);
        const fitting = Math.floor((room * chunk.length) / bytes);
        count = Math.min(fitting, nextChunkSize(chunk.length, planned.cost));
        if (pacer.isDue) await pacer.pause();
      }
    }
    return undefined;
  } finally {
    snapshot.close();
  }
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
  { entries, ttlMs }: Extract<PlainRequest, { kind: 'setMany' }>,
): Promise<void> {
  const { map, transaction, delivery } = call;
  const { limits } = context;
  const refuse = (error: SojournError): Answer =>
    failed(delivery.progress === undefined ? error : unknownOutcome(error.message));
  return inParts(context, call, async (round, commitPart) => {
    const pacer = new Pacer();
    let [next, count] = [(delivery.progress as number | undefined) ?? 0, FIRST_CHUNK];
    for (;;) {
      // A part is staged whole, so it may swap unique values.
      const [writes, moves]: [MapWrite[], IndexMove[]] = [[], []];
      const meter = new CostMeter();
      while (next < entries.length && meter.bytes <= limits.transactionBytes) {
        const changes = changesOfEntries(map, entries.slice(next, next + count), ttlMs, round.now);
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
      const refusal = await stageAlone(round, part);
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
