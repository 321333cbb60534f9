// A call that needs a process to itself. It runs on snapshots while its maps go on, and its writes
// count if no write since then overlaps what it read.
import { SojournError } from '@sojourn/serializer';
import { tooLarge } from '../base/errors.js';
import { invariant } from '../base/invariant.js';
import { Pacer } from '../base/pacing.js';
import { unpackOutcome } from '../model/calls.js';
import { TRANSACTION_WAY_OUT, unpackWrites } from '../model/writes.js';
import { STALE } from '../transaction/loaded-maps.js';
import type { MapState, MapWrite } from '../transaction/map-state.js';
import { loadEntries, stageAlone, writesOf } from '../transaction/pipeline.js';
import { SnapshotRun } from '../transaction/snapshot-run.js';
import { Validator } from '../transaction/validator.js';
import { finishAlone, planAlone } from '../transaction/write-plans.js';
import { type Answer, effectOf, failed } from './answer.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import { hasVisitor } from './request.js';
import { inPrivateRound, LEASE_MS, type Round, withReach } from './round.js';
import { closeAll, type SnapshotOptions, snapshotsFor } from './snapshots.js';

interface IsolatedRun {
  /** As it is if the writes are made. */
  readonly answer: Answer;
  /** In pages of `packWrites`. */
  readonly writes: readonly Uint8Array[];
  /** One for each map, or none for an outcome that does not depend on what was read. */
  readonly validators: readonly Validator[];
}

export function runIsolated(context: EngineContext, call: Call): Promise<void> {
  const { runner, monitor } = context;
  const { caller, escalation, maps } = call;
  const where = { lane: 'calls', signal: caller.signal } as const;
  // The process is held throughout, so that the call never waits for one while it has the locks.
  return runner.withOwnProcess(where, escalation, async (process) => {
    await process.start();
    const run = await runOnSnapshots(context, call, { now: Date.now() });
    monitor.runs.sandboxed[escalation.reason ?? 'code']++;
    if (!call.writes) return call.finish(run.answer);
    const mayHold = await allHold(run, (validator) => validator.holdsThroughLog());
    await withReach(context, maps, async (locked) => {
      const commit = (round: Round): Promise<boolean> => stageIfValid(round, call, run);
      if (!mayHold || !(await inPrivateRound(context, locked, commit)))
        await rerun(context, call, locked);
    });
  });
}

/** The call has shown that it ends, so it runs once more with the locks: a busy key must not starve it. */
function rerun(context: EngineContext, call: Call, locked: readonly MapState[]): Promise<void> {
  context.monitor.reruns.inc();
  return inPrivateRound(context, locked, async (leaseHolder) => {
    await leaseHolder.claim(2 * context.limits.callMs, true);
    // The round has the snapshots' time, so that nothing which the call reads expires meanwhile.
    const now = Date.now();
    const run = await runOnSnapshots(context, call, { now, locked });
    const commit = (round: Round): Promise<boolean> => stageIfValid(round, call, run);
    if (!(await inPrivateRound(context, locked, commit, now))) throw STALE;
  });
}

async function runOnSnapshots(
  context: EngineContext,
  call: Call,
  options: SnapshotOptions,
): Promise<IsolatedRun> {
  const { request, transaction, escalation } = call;
  invariant(hasVisitor(request), 'only a call with a visitor is isolated');
  const snapshots = await snapshotsFor(context, call, options);
  const run = new SnapshotRun(context, transaction, request, escalation, snapshots);
  const outcome = await run.complete().finally(() => closeAll(snapshots));
  if (outcome instanceof SojournError)
    return { answer: failed(outcome, run.logs), writes: [], validators: [] };
  const validators = run.readers.map((reader) => new Validator(context, reader, options.now));
  // The answer needs no more than the first write, and there may be a great many.
  const answer = effectOf(transaction, unpackOutcome(outcome, 1), run.logs, 0).answer();
  return { answer, writes: outcome.kind === 'done' ? outcome.writes : [], validators };
}

async function allHold(
  run: IsolatedRun,
  holds: (validator: Validator) => Promise<boolean>,
): Promise<boolean> {
  for (const validator of run.validators) if (!(await holds(validator))) return false;
  return true;
}

/** Resolves to false, with nothing of the call staged, if what the run read has changed. */
async function stageIfValid(round: Round, call: Call, run: IsolatedRun): Promise<boolean> {
  // Otherwise another server's write to any key of a busy map could make the commit fail.
  if (run.validators.some(({ hasSeenCommits }) => hasSeenCommits))
    await round.claim(LEASE_MS, true);
  // The writes are judged by all that the user's facts have been since the snapshots.
  await round.openFor(call);
  const replay = round.replayOf(call);
  if (replay === undefined && !(await allHold(run, (each) => each.holdsIn(round)))) return false;
  const refusal = replay ? undefined : await stageWrites(round, call, run.writes);
  round.answer(call, replay ?? (refusal ? failed(refusal, run.answer.logs) : run.answer));
  return true;
}

async function stageWrites(
  round: Round,
  { transaction, maps, keys }: Call,
  pages: readonly Uint8Array[],
): Promise<SojournError | undefined> {
  const { limits } = round.context;
  const pacer = new Pacer();
  const writes: MapWrite[] = [];
  // A call whose keys are known has read what it replaces, within the limit.
  let room = keys === null ? limits.transactionBytes : Number.POSITIVE_INFINITY;
  for (const page of pages) {
    const changes = transaction.changesOf(unpackWrites(page), round.now);
    const keysIn = (map: MapState): string[] =>
      changes.flatMap((change) => (change.map === map ? change.key : []));
    const isLoaded = (await loadEntries(round, [{ maps, keysIn }], room + 1)) > 0;
    for (const write of isLoaded ? writesOf(round, changes) : []) {
      room -= write.before?.value.length ?? 0;
      writes.push(write);
    }
    if (!isLoaded || room < 0) {
      const what = 'What the transaction replaces';
      return tooLarge(what, 'transactionBytes', limits, TRANSACTION_WAY_OUT);
    }
    if (pacer.isDue) await pacer.pause();
  }
  const judged = await planAlone(round, transaction, writes);
  return stageAlone(round, await finishAlone(round, judged, transaction.seed));
}
