// The visitors of a round that need the sandbox, as one exchange with the shared process.
import { required } from '../base/invariant.js';
import type { CheckedVisitor } from '../code/registry.js';
import { type CallReport, type CallsJob, sandboxCallOf } from '../model/call-jobs.js';
import { unpackOutcome, type VisitorCall } from '../model/calls.js';
import type { Entry } from '../model/entry.js';
import type { Attempt, Job } from '../runner/job.js';
import type { ProcessQueue } from '../sandbox/process-queue.js';
import type { Change, MapState } from '../transaction/map-state.js';
import { type Effect, effectOf } from './answer.js';
import type { Call } from './call.js';
import type { Round } from './round.js';

/** A transaction that needs more keys goes on in a process of its own. */
const MAX_SHARED_READS = 256;

/** It makes one attempt. A call that did not end is queued again, and then goes where its escalation says. */
export class SharedCallsJob implements Job<Call> {
  readonly lane = 'calls';
  readonly signal = undefined;
  readonly #round: Round;
  readonly #calls = new Map<Call, { request: VisitorCall<CheckedVisitor>; changes: Change[] }>();
  readonly #reports = new Map<Call, CallReport>();
  /** The changes that calls with no visitor made since the last call that was added. */
  #changes: Change[] = [];
  #isSent = false;

  constructor(round: Round) {
    this.#round = round;
  }

  addChanges(changes: readonly Change[]): void {
    for (const change of changes) this.#changes.push(change);
  }

  addCall(call: Call, request: VisitorCall<CheckedVisitor>): void {
    this.#calls.set(call, { request, changes: this.#changes });
    this.#changes = [];
  }

  /** Undefined if the call has to run again. */
  effectOf(call: Call): Effect | undefined {
    const { outcome, logs = null } = this.#reports.get(call) ?? {};
    if (outcome === undefined || outcome.kind === 'discovered') return undefined;
    return effectOf(call.transaction, unpackOutcome(outcome), logs, this.#round.now);
  }

  /** The call's run in this job is the one that counts. */
  noteCounted(call: Call): void {
    const { monitor } = this.#round.context;
    const report = this.#reports.get(call);
    if (report === undefined) return;
    monitor.runs.sandboxed[call.escalation.reason ?? 'code']++;
    monitor.visitorsRan(report.ms, call.map.name, call.transaction.visitors);
  }

  pending(): Call[] {
    const calls = this.#isSent ? [] : [...this.#calls.keys()];
    // Each call builds on the ones before it, so none can go on past one that needs its own process.
    const end = calls.findIndex(({ escalation }) => escalation.tier === 'own');
    return end === -1 ? calls : calls.slice(0, end);
  }

  async attempt(calls: readonly Call[], process: ProcessQueue): Promise<Attempt | undefined> {
    const { context, now } = this.#round;
    const first = required(calls[0], 'an attempt has a call');
    this.#isSent = true;
    const entries = this.#entriesFor(calls);
    const maps = Array.from(entries, ([map, known]) => this.#pack(map, known));
    try {
      await context.code.admitValues(maps.flatMap(({ values }) => values));
    } catch {
      // Run alone, each call finds out whether the stored closure that is refused is in its own way.
      first.escalation.isolation = 'reads';
      return undefined;
    }
    const sandboxCalls = calls.map((call) => {
      const { request, changes } = required(this.#calls.get(call), 'a pending call was added');
      const seen = changes.filter(({ map, key }) => entries.get(map)?.has(key));
      const puts = seen.map(({ map, key, after }) => ({ map: map.name, key, after }));
      return sandboxCallOf(request, call.transaction.seed, puts);
    });
    const result = await process.run({
      job: { kind: 'calls', now, maps, calls: sandboxCalls, isolated: null },
      untimed: calls.every(({ caller }) => !caller.quota.needsTimeout),
      quota: first.caller.quota,
    });
    const reports = result.outcomes as CallReport[];
    for (const [at, report] of reports.entries())
      this.#note(required(calls[at], 'a report has its call'), report);
    // The guest reports a discovery run even if it was cut off.
    const last = reports.at(-1);
    const wasCutOff =
      result.stop === 'overran' && last?.outcome.kind === 'discovered' && last.outcome.wasCutOff;
    return { result, endedMs: reports.slice(0, wasCutOff ? -1 : undefined).map(({ ms }) => ms) };
  }

  #entriesFor(calls: readonly Call[]): Map<MapState, ReadonlyMap<string, Entry | null>> {
    const round = this.#round;
    const byKey = new Map<MapState, Map<string, Entry | null>>();
    for (const { map, keys } of calls) {
      const known = byKey.get(map) ?? new Map<string, Entry | null>();
      byKey.set(map, known);
      for (const key of keys ?? []) known.set(key, round.read(map, key) ?? null);
    }
    const entries = new Map<MapState, ReadonlyMap<string, Entry | null>>(byKey);
    // A transaction may read any key that the round has.
    for (const { maps, keys } of calls)
      for (const map of keys === null ? maps : []) entries.set(map, round.loadedEntries(map));
    return entries;
  }

  #pack(map: MapState, known: ReadonlyMap<string, Entry | null>): CallsJob['maps'][number] {
    const entries = [...known.values()];
    return {
      map: map.name,
      size: this.#round.hasDueEntries(map) ? null : map.size,
      keys: [...known.keys()],
      values: entries.map((entry) => entry?.value ?? null),
      expiries: entries.map((entry) => entry?.expiresAt ?? 0),
    };
  }

  #note(call: Call, report: CallReport): void {
    const { transaction, escalation } = call;
    this.#reports.set(call, report);
    if (report.outcome.kind !== 'discovered') return;
    let keyCount = 0;
    for (const [at, { missed }] of report.uses.entries()) {
      const { keys } = transaction.readsOf(transaction.mapAt(at));
      for (const key of missed) keys.add(key);
      keyCount += keys.size;
    }
    escalation.mayDiscover &&= !report.outcome.wantsScan && !report.outcome.wasCutOff;
    if (!escalation.noteDiscovery() || keyCount > MAX_SHARED_READS) escalation.isolation = 'reads';
  }
}
