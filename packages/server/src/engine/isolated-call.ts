// A call that needs a process to itself. It runs on snapshots while its maps go on, and its writes
// count if no write since then overlaps what it read.

import { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { tooLarge } from '../base/errors.js';
import { invariant } from '../base/invariant.js';
import { Pacer } from '../base/pacing.js';
import type { Outcome } from '../model/calls.js';
import { TRANSACTION_WAY_OUT, unpackWrites } from '../model/writes.js';
import type { MapState, MapWrite } from '../transaction/map-state.js';
import { loadEntries, planAlone, stageAlone, writesOf } from '../transaction/pipeline.js';
import { SnapshotRun } from '../transaction/snapshot-run.js';
import { Validator } from '../transaction/validator.js';
import { STALE } from '../transaction/workspace.js';
import type { Answer } from './answer.js';
import { effectOf, failed } from './answer.js';
import type { Call } from './call.js';
import type { EngineContext } from './context.js';
import { hasVisitor } from './request.js';
import type { Round } from './round.js';
import { inPrivateRound, LEASE_MS } from './round.js';
import type { SnapshotOptions } from './snapshots.js';
import { closeAll, snapshotsOf } from './snapshots.js';

interface IsolatedRun {
  readonly outcome: Outcome<readonly Uint8Array[]> | SojournError;
  readonly logs: LogLine[] | null;
  /** One for each map, or none for an outcome that does not depend on what was read. */
  readonly validators: readonly Validator[];
}

export async function runIsolated(context: EngineContext, call: Call): Promise<void> {
  const { runner, store, locks, limits } = context;
  const { caller, escalation, maps } = call;
  if (maps.length > 1) await store.checkGroup(maps.map(({ name }) => name));
  // The process is held throughout, so that the call never waits for one while it has the locks.
  await runner.withOwnProcess(
    { lane: 'calls', signal: caller.signal },
    escalation,
    async (process) => {
      await process.start();
      const first = await runOnSnapshots(context, call, { now: Date.now() });
      context.monitor.runs.sandboxed[escalation.reason ?? 'code']++;
      if (!call.writes) return call.finish(answerOf(call, first));
      const mayHold = await allHold(first, (validator) => validator.holdsThroughLog());
      await locks.hold(maps, async () => {
        if (mayHold && (await commitIfValid(context, call, first))) return;
        // The call has shown that it ends, so it runs once more with the locks: a busy key must not starve it.
        context.monitor.reruns.inc();
        await inPrivateRound(context, maps, async (leaseHolder) => {
          await leaseHolder.claim(2 * limits.callMs, true);
          // The round has the snapshots' time, so that nothing which the call reads expires meanwhile.
          const now = Date.now();
          const second = await runOnSnapshots(context, call, { now, holdsLocks: true });
          if (!(await commitIfValid(context, call, second, now))) throw STALE;
        });
      });
    },
  );
}

async function runOnSnapshots(
  context: EngineContext,
  call: Call,
  options: SnapshotOptions,
): Promise<IsolatedRun> {
  const { request, transaction, escalation, maps } = call;
  invariant(hasVisitor(request), 'only a call with a visitor is isolated');
  const snapshots = await snapshotsOf(context, maps, options);
  const run = new SnapshotRun(context, transaction, request, escalation, snapshots);
  const outcome = await run.complete().finally(() => closeAll(snapshots));
  const readers = outcome instanceof SojournError ? [] : run.readers;
  const validators = readers.map((reader) => new Validator(context, reader, options.now));
  return { outcome, logs: run.logs, validators };
}

async function allHold(
  { validators }: IsolatedRun,
  holds: (validator: Validator) => Promise<boolean>,
): Promise<boolean> {
  for (const validator of validators) if (!(await holds(validator))) return false;
  return true;
}

/** Only the first page of the writes is unpacked, for an answer that is the written value. */
function answerOf({ transaction }: Call, { outcome, logs }: IsolatedRun): Answer {
  if (outcome instanceof SojournError) return failed(outcome, logs);
  const first =
    outcome.kind === 'done'
      ? { ...outcome, writes: outcome.writes.slice(0, 1).flatMap(unpackWrites) }
      : outcome;
  return effectOf(transaction, first, logs, 0).answer;
}

/** Resolves to false, with nothing of the call staged, if what the run read has changed. */
function commitIfValid(
  context: EngineContext,
  call: Call,
  run: IsolatedRun,
  now?: number,
): Promise<boolean> {
  const work = async (round: Round): Promise<boolean> => {
    // Otherwise another server's write to any key of a busy map could make the commit fail.
    if (run.validators.some(({ hasSeenCommits }) => hasSeenCommits))
      await round.claim(LEASE_MS, true);
    await round.open([call], 0, []);
    call.caller.signal.throwIfAborted();
    const replay = round.replayOf(call);
    if (replay === undefined && !(await allHold(run, (each) => each.holdsIn(round)))) return false;
    round.answer(call, replay ?? (await stageRun(round, call, run)));
    return true;
  };
  return inPrivateRound(context, call.maps, work, now);
}

async function stageRun(round: Round, call: Call, run: IsolatedRun): Promise<Answer> {
  const { limits } = round.context;
  const { outcome, logs } = run;
  if (outcome instanceof SojournError) return failed(outcome, logs);
  const pacer = new Pacer();
  const writes: MapWrite[] = [];
  // A step of `updateEach` has bounded what it replaces by what it read.
  let room = call.keys === null ? limits.transactionBytes : Number.POSITIVE_INFINITY;
  for (const page of outcome.kind === 'done' ? outcome.writes : []) {
    const changes = call.transaction.changesOf(unpackWrites(page), round.now);
    const keysIn = (map: MapState): string[] =>
      changes.flatMap((change) => (change.map === map ? change.key : []));
    const isLoaded = (await loadEntries(round, [{ maps: call.maps, keysIn }], room + 1)) > 0;
    for (const write of isLoaded ? writesOf(round, changes) : []) {
      room -= write.before?.value.length ?? 0;
      writes.push(write);
    }
    if (!isLoaded || room < 0) {
      const what = 'What the transaction replaces';
      return failed(tooLarge(what, 'transactionBytes', limits, TRANSACTION_WAY_OUT), logs);
    }
    if (pacer.isDue) await pacer.pause();
  }
  const refusal = await stageAlone(round, await planAlone(round, call.transaction, writes));
  return refusal === undefined ? answerOf(call, run) : failed(refusal, logs);
}
