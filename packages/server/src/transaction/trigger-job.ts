// Runs triggers in the sandbox. The first run of a job is the one that is due. The others are those that
// are expected to follow it, and each counts only if what it read is still so when its turn comes.
import { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { required } from '../base/invariant.js';
import type { CheckedVisitor } from '../code/registry.js';
import { type CallReport, type Fetch, type Fetched, sandboxCallOf } from '../model/call-jobs.js';
import { type Outcome, type TriggerCall, unpackOutcome } from '../model/calls.js';
import type { Entry } from '../model/entry.js';
import { limitError, type Stop } from '../model/failures.js';
import { entryOfWrite } from '../model/writes.js';
import { Escalation } from '../runner/escalation.js';
import { type Attempt, attemptOf, type Job, NEVER_ABORTED, type Unit } from '../runner/job.js';
import { encodeMessage } from '../sandbox/message.js';
import type { ProcessQueue } from '../sandbox/process-queue.js';
import { type Firing, isSameEntry } from './cascade.js';
import { type Draft, POSTPONED } from './draft.js';
import { DraftSnapshot } from './draft-snapshot.js';
import type { Change, MapState } from './map-state.js';
import { SnapshotReader } from './snapshot-reader.js';
import { Transaction } from './transaction.js';

/** In the lane `triggers`, an exchange has only this long, so that the quick triggers behind it wait no longer. */
const QUICK_LIMIT_MS = 50;
/** A slow trigger is quick again once a run takes less than this. */
const QUICK_MS = 20;

/** `earlier` are the writes that come between the run before it in the job and this one. */
export interface ExpectedFiring {
  readonly firing: Firing;
  readonly earlier: readonly Change[];
}

export interface TriggerRun {
  readonly outcome: Outcome;
  readonly logs: LogLine[] | null;
  readonly ms: number;
}

/** A run in the sandbox, with all that it depends on. */
export interface SandboxRun extends TriggerRun {
  readonly firing: Firing;
  /** Each with the entry that the run found, as its `after`. */
  readonly reads: readonly Change[];
  /** The maps of which it read a range or the size. They must be as they were in this draft. */
  readonly scanned: readonly (readonly [MapState, Draft, version: number])[];
}

export function stillHolds(run: SandboxRun, firing: Firing, draft: Draft): boolean {
  const isSame = ({ map, key, after }: Change): boolean => {
    const entry = draft.peek(map, key);
    return entry !== undefined && isSameEntry(entry ?? undefined, after);
  };
  return (
    isSameEntry(run.firing.before, firing.before) &&
    isSameEntry(run.firing.after, firing.after) &&
    run.firing.user === firing.user &&
    run.reads.every(isSame) &&
    run.scanned.every(([map, own, version]) => own === draft && draft.versionOf(map) === version)
  );
}

/** Only for a trigger that is usable. */
export function callOf(firing: Firing): TriggerCall<CheckedVisitor> {
  const { trigger, key, before, after, cause, user = null } = firing;
  const { map, maps, argument } = trigger.definition;
  return {
    kind: 'trigger',
    home: map,
    maps,
    argument,
    visitor: trigger.visitor as CheckedVisitor,
    key,
    before: before?.value ?? null,
    after: after?.value ?? null,
    cause,
    user,
  };
}

/** Gives the runs that ended, with the first among them, or why the first cannot end. */
export async function runInSandbox(
  draft: Draft,
  expected: readonly ExpectedFiring[],
): Promise<SandboxRun[] | SojournError> {
  const { runner, limits, monitor } = draft.workspace.services;
  const { firing } = required(expected[0], 'a job has a run');
  const { trigger } = firing;
  const visitors = [trigger.visitor as CheckedVisitor];
  const job = new TriggerJob(draft, trigger.isSlow ? expected.slice(0, 1) : expected);
  const startedAt = performance.now();
  const error = await runner.run(job).then(
    () => job.runs.length === 0 && job.error,
    (thrown: unknown) => thrown,
  );
  const { lane, stop, runs, ms } = job;
  draft.queuedMs += performance.now() - startedAt - job.wallMs;
  if (lane === 'slowTriggers') {
    trigger.isSlow = stop !== undefined || job.wallMs > QUICK_MS;
    monitor.triggers.of(trigger).seconds += stop === undefined ? 0 : ms / 1000;
    if (stop !== undefined)
      monitor.visitorsRan(ms, trigger.map, visitors, () => ({ trigger: trigger.name }));
  }
  if (runs.length > 0) return runs;
  // A stopped process, or a refused value, may have been another run's doing.
  if (job.size > 1 && stop !== 'overran') return runInSandbox(draft, expected.slice(0, 1));
  if (error) {
    if (error instanceof SojournError && !error.code.startsWith('STORE_')) return error;
    throw error;
  }
  if (lane === 'slowTriggers' || stop === 'lost')
    return limitError(stop ?? 'lost', limits, 'callMs', visitors);
  trigger.isSlow = true;
  await draft.workspace.extendLeases();
  return runInSandbox(draft, expected);
}

class TriggerJob implements Job<Unit>, Unit {
  readonly lane: 'triggers' | 'slowTriggers';
  readonly signal = NEVER_ABORTED;
  readonly escalation: Escalation;
  readonly runs: SandboxRun[] = [];
  /** Of the first fetch that failed. */
  error: unknown;
  stop: Stop | undefined;
  ms = 0;
  /** With the waits for fetches. */
  wallMs = 0;
  readonly #draft: Draft;
  readonly #expected: readonly ExpectedFiring[];
  #isOver = false;

  constructor(draft: Draft, expected: readonly ExpectedFiring[]) {
    const { trigger } = (expected[0] as ExpectedFiring).firing;
    this.lane = trigger.isSlow ? 'slowTriggers' : 'triggers';
    this.escalation = new Escalation(trigger.quota, 'code');
    this.escalation.isolation = 'reads';
    this.#draft = draft;
    this.#expected = expected;
  }

  get size(): number {
    return this.#expected.length;
  }

  pending(): Unit[] {
    return this.#isOver ? [] : [this];
  }

  fail(_unit: Unit, stop: Stop): void {
    this.stop = stop;
    this.#isOver = true;
  }

  async attempt(_units: readonly Unit[], process: ProcessQueue): Promise<Attempt> {
    const draft = this.#draft;
    const { workspace } = draft;
    const { services, maps, now } = workspace;
    const { code, limits } = services;
    const named = new Set(this.#expected.flatMap(({ firing }) => firing.trigger.maps));
    const entries: (Entry | undefined)[] = [];
    const calls = this.#expected.map(({ firing, earlier }) => {
      const seen = earlier.filter(({ map }) => named.has(map.name));
      const puts = seen.map(({ map, key, after }) => ({ map: map.name, key, after }));
      for (const { after } of puts) entries.push(after);
      entries.push(firing.before, firing.after);
      return sandboxCallOf(callOf(firing), firing.seed, puts);
    });
    await code.admitValues(entries.map((entry) => entry?.value));

    const transaction = Transaction.ofServer(maps);
    const bytes = { byKey: 0, byScan: 0 };
    const readers = new Map<MapState, SnapshotReader>();
    const answer = async (fetch: Fetch): Promise<Uint8Array> => {
      const map = workspace.mapNamed(fetch.map);
      const reader =
        readers.get(map) ??
        new SnapshotReader(services, transaction, map, new DraftSnapshot(draft, map), bytes);
      readers.set(map, reader);
      const fetched = await reader.answer(fetch);
      if (fetched.kind === 'entries') await code.admitValues(fetched.values);
      return encodeMessage(fetched);
    };
    const sizes = maps.map((map) => {
      return { map: map.name, size: draft.sizeOf(map), keys: [], values: [], expiries: [] };
    });
    const isQuick = this.lane === 'triggers';
    const hardMs = isQuick ? Math.min(QUICK_LIMIT_MS, limits.callMs) : limits.callMs;
    const sentAt = performance.now();
    let result = await process.run({
      job: { kind: 'calls', now, maps: sizes, calls, isolated: { onMiss: 'fetch', fetched: [] } },
      hardMs,
      // V8's timeout counts the waits for fetches too, which may only move a run to the slow lane.
      untimed: !isQuick,
      onFetch: (fetch) =>
        answer(fetch).catch((error: unknown) => {
          this.error ??= error;
          return encodeMessage({ kind: 'refused' } satisfies Fetched);
        }),
    });
    this.wallMs += performance.now() - sentAt;
    // A process that the timeout finds in a fetch cannot go on, and ends itself.
    if (isQuick && result.stop === 'lost' && result.ms >= hardMs)
      result = { ...result, stop: 'overran' };
    this.ms = result.ms;
    this.#isOver = result.stop === undefined;
    this.#keep(result.outcomes as CallReport[]);
    return attemptOf(result);
  }

  /** Follows the guest through the job, to know which entry each run found under each key. */
  #keep(reports: readonly CallReport[]): void {
    const draft = this.#draft;
    const { workspace } = draft;
    const written = new Map<MapState, Map<string, Entry | undefined>>();
    const note = ({ map, key, after }: Change): void =>
      void written.set(map, (written.get(map) ?? new Map()).set(key, after));
    for (const [at, { outcome: packed, uses, logs, ms }] of reports.entries()) {
      const { firing, earlier } = required(this.#expected[at], 'a report has its run');
      if (packed.kind === 'discovered') return;
      earlier.forEach(note);
      const maps = firing.trigger.maps.map((name) => workspace.mapNamed(name));
      const [reads, scanned]: [Change[], SandboxRun['scanned'][number][]] = [[], []];
      for (const [position, { usedKeys, usedSize, ranges }] of uses.entries()) {
        const map = required(maps[position], 'a use has its map');
        const own = written.get(map);
        if (usedSize && draft.hasDueEntries(map)) this.error ??= POSTPONED;
        // The guest's ranges and sizes know nothing of the job's own writes.
        if ((usedSize || ranges.length > 0) && (own || this.error === POSTPONED)) return;
        if (usedSize || ranges.length > 0) scanned.push([map, draft, draft.versionOf(map)]);
        for (const key of usedKeys ?? []) {
          const after = own?.has(key) ? own.get(key) : (draft.peek(map, key) ?? undefined);
          reads.push({ map, key, after });
        }
      }
      const outcome = unpackOutcome(packed);
      this.runs.push({ firing, outcome, logs, ms, reads, scanned });
      for (const write of outcome.kind === 'done' ? outcome.writes : []) {
        const map = required(maps[write.map], 'a write has its map');
        note({ map, key: write.key, after: entryOfWrite(write, workspace.now) });
      }
    }
  }
}
