// Runs one call in a process of its own, with the full limits, on snapshots.
import { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { required } from '../base/invariant.js';
import type { CheckedVisitor } from '../code/registry.js';
import {
  type CallReport,
  type CallsJob,
  type Fetch,
  type Fetched,
  type MissPolicy,
  sandboxCallOf,
} from '../model/call-jobs.js';
import type { Outcome, VisitorCall } from '../model/calls.js';
import { limitError, type Stop } from '../model/failures.js';
import type { Visitor } from '../model/visitor.js';
import type { Escalation } from '../runner/escalation.js';
import { type Attempt, attemptOf, type Job, type Unit } from '../runner/job.js';
import { encodeMessage } from '../sandbox/message.js';
import type { ProcessQueue, TaskResult } from '../sandbox/process-queue.js';
import type { Snapshot } from '../store/store.js';
import type { Services } from './services.js';
import { SnapshotReader } from './snapshot-reader.js';
import type { Transaction } from './transaction.js';

/** A discovery run that names fewer keys is not worth another: fetching each key is as quick. */
const MIN_DISCOVERED_KEYS = 64;
/** The discovery runs and the final run together may take this many times `callMs`. */
const TIME_FACTOR = 4;
const KEYS_A_READ = 2048;
/** Errors that are not the call's own outcome, and so get no receipt. */
const NOT_OUTCOMES = ['STORE_UNAVAILABLE', 'STORE_DAMAGED', 'DISCONNECTED'];

/** In the lane `views`, a run has only this long, so that the quick views behind it wait no longer. */
const QUICK_VIEW_MS = 50;

export class SnapshotRun implements Job<Unit>, Unit {
  readonly lane: 'calls' | 'views' | 'slowViews';
  readonly signal: AbortSignal;
  readonly escalation: Escalation;
  /** In the order of the transaction's maps. */
  readonly readers: readonly SnapshotReader[];
  /** Of the run that counts. */
  logs: LogLine[] | null = null;
  longestMs = 0;
  readonly #services: Services;
  readonly #transaction: Transaction;
  readonly #call: VisitorCall<CheckedVisitor>;
  readonly #now: number | null;
  #startedAt: number | undefined;
  /** The entries so far, encoded, so that another run can start with them. */
  readonly #fetched: Uint8Array[] = [];
  /** For each map, the keys to read before the next run. */
  #wanted: readonly (readonly string[])[];
  #outcome: Outcome<readonly Uint8Array[]> | undefined;
  #onMiss: MissPolicy;
  #discoveryMs = 0;
  /** V8's timeout counts the waits for fetches too, so a run that had many goes again without it. */
  #untimed = false;

  constructor(
    services: Services,
    transaction: Transaction,
    call: VisitorCall<CheckedVisitor>,
    escalation: Escalation,
    snapshots: ReadonlyMap<string, Snapshot>,
    lane: SnapshotRun['lane'] = 'calls',
  ) {
    this.lane = lane;
    this.#now = lane === 'calls' ? Date.now() : null;
    this.signal = transaction.principal.signal;
    this.escalation = escalation;
    this.#services = services;
    this.#transaction = transaction;
    this.#call = call;
    this.#onMiss = escalation.mayDiscover ? 'discover' : 'fetch';
    // The transaction is likely to read again what its last run read.
    this.#wanted = transaction.maps.map((map) => [...transaction.keysIn(map)]);
    transaction.forgetReads();
    const bytes = { byKey: 0, byScan: 0 };
    this.readers = transaction.maps.map((map) => {
      const snapshot = required(snapshots.get(map.name), 'each map has its snapshot');
      return new SnapshotReader(services, transaction, map, snapshot, bytes);
    });
  }

  /** An error of the server's making, such as a limit, is an outcome too. */
  async complete(): Promise<Outcome<readonly Uint8Array[]> | SojournError> {
    const { runner, monitor } = this.#services;
    try {
      await runner.run(this);
      return required(this.#outcome, 'a job ends with its outcome');
    } catch (error) {
      if (error instanceof SojournError && !NOT_OUTCOMES.includes(error.code)) return error;
      throw error;
    } finally {
      const transaction = this.#transaction;
      monitor.visitorsRan(this.longestMs, transaction.mapAt(0).name, transaction.visitors);
    }
  }

  pending(): Unit[] {
    return this.#outcome === undefined ? [this] : [];
  }

  async prepare(): Promise<void> {
    for (const [at, { map, reads }] of this.readers.entries()) {
      const keys = this.#wanted[at]?.filter((key) => !reads.keys.has(key)) ?? [];
      for (let start = 0; start < keys.length; start += KEYS_A_READ)
        await this.#fetch({
          kind: 'keys',
          map: map.name,
          keys: keys.slice(start, start + KEYS_A_READ),
        });
    }
    this.#wanted = [];
  }

  async attempt(_units: readonly Unit[], process: ProcessQueue): Promise<Attempt | undefined> {
    const { callMs } = this.#services.limits;
    const hardMs = this.lane === 'views' ? Math.min(QUICK_VIEW_MS, callMs) : callMs;
    const fetchCount = this.#fetched.length;
    const errors: unknown[] = [];
    const onFetch = (fetch: Fetch): Promise<Uint8Array> =>
      this.#fetchInTime(fetch).catch((error: unknown) => {
        errors.push(error);
        return encodeMessage({ kind: 'refused' } satisfies Fetched);
      });
    const result = await process.run({
      job: this.#job(),
      hardMs,
      untimed: this.#untimed,
      onFetch,
    });
    if (errors.length > 0) throw errors[0];
    const [report] = result.outcomes as CallReport[];
    if (report?.outcome.kind === 'discovered') {
      this.#wanted = report.uses.map(({ missed }) => missed);
      this.#discoveryMs += result.ms;
      const pays =
        this.#wanted.reduce((count, { length }) => count + length, 0) >= MIN_DISCOVERED_KEYS &&
        this.#discoveryMs < (TIME_FACTOR - 2) * hardMs;
      if (!pays || report.outcome.wantsScan || report.outcome.wasCutOff) this.#onMiss = 'fetch';
      return undefined;
    }
    this.longestMs = Math.max(this.longestMs, result.ms);
    if (report !== undefined) {
      [this.#outcome, this.logs] = [report.outcome, report.logs];
      for (const [at, use] of report.uses.entries()) this.readers[at]?.noteUse(use);
      return attemptOf({ ...result, stop: undefined });
    }
    const hasWaited = this.#fetched.length > fetchCount && result.ms < 0.9 * hardMs;
    if (this.#untimed || result.stop !== 'overran' || !hasWaited) return attemptOf(result);
    this.#untimed = true;
    return undefined;
  }

  fail(_unit: Unit, stop: Stop, { logs }: TaskResult): never {
    const { keys, visitors } = this.#transaction;
    const [key, wayOut] = [
      keys?.length === 1 ? keys[0] : null,
      keys ? '' : this.#transaction.wayOut,
    ];
    this.logs = logs;
    throw limitError(stop, this.#services.limits, 'callMs', visitors, key, wayOut);
  }

  #job(): CallsJob<Visitor> {
    const maps = this.readers.map(({ map, size }) => {
      return { map: map.name, size, keys: [], values: [], expiries: [] };
    });
    const isolated = { onMiss: this.#onMiss, fetched: [...this.#fetched] };
    const calls = [sandboxCallOf(this.#call, this.#transaction.seed, [])];
    return { kind: 'calls', now: this.#now, maps, calls, isolated };
  }

  async #fetchInTime(fetch: Fetch): Promise<Uint8Array> {
    const { limits } = this.#services;
    const fullMs = Math.max(limits.queryMs, TIME_FACTOR * limits.callMs);
    const allowedMs = this.lane === 'views' ? TIME_FACTOR * QUICK_VIEW_MS : fullMs;
    this.#startedAt ??= performance.now();
    if (performance.now() - this.#startedAt <= allowedMs) return this.#fetch(fetch);
    const { visitors, wayOut } = this.#transaction;
    throw limitError('time', limits, 'queryMs', visitors, null, wayOut);
  }

  /** Resolves to an encoded `Fetched`. */
  async #fetch(fetch: Fetch): Promise<Uint8Array> {
    const reader = this.readers.find(({ map }) => map.name === fetch.map);
    const fetched = await required(reader, 'a run reads only its own maps').answer(fetch);
    const encoded = encodeMessage(fetched);
    if (fetched.kind === 'entries') await this.#services.code.admitValues(fetched.values);
    if (fetched.kind === 'entries' || fetched.kind === 'size') this.#fetched.push(encoded);
    return encoded;
  }
}
