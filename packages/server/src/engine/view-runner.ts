// Runs the function of a watched view, again and again: in the interpreter where it can, and otherwise
// in a process of its own. No run holds a lock.
import { SojournError } from '@sojourn/serializer';
import type { LogLine } from '@sojourn/serializer/protocol';
import { tooLarge } from '../base/errors.js';
import { required } from '../base/invariant.js';
import type { SandboxReason } from '../base/monitor.js';
import type { SharedSlice } from '../base/pacing.js';
import type { CheckedVisitor } from '../code/registry.js';
import { GiveUp, RUN_STEPS } from '../interpreter/budget.js';
import { interpretCall } from '../interpreter/calls.js';
import type { Outcome, TransactionCall } from '../model/calls.js';
import { earlierExpiry } from '../model/entry.js';
import { visitorError } from '../model/failures.js';
import { ReadSet } from '../model/read-set.js';
import { WHOLE_MAP } from '../model/spans.js';
import { Escalation } from '../runner/escalation.js';
import { Ambient } from '../semantics/ambient.js';
import { readSnapshots } from '../store/snapshot-reads.js';
import type { EntrySource } from '../transaction/loaded-maps.js';
import { MapState } from '../transaction/map-state.js';
import { SnapshotRun } from '../transaction/snapshot-run.js';
import { type Principal, Transaction } from '../transaction/transaction.js';
import type { Reading } from '../transaction/validator.js';
import { ViewMaps, ViewReader } from '../transaction/view-reader.js';
import type { EngineContext } from './context.js';
import { closeAll, freshSnapshots, type Snapshots } from './snapshots.js';

/** A view holds no lock, so it may have more than a call: enough to join a few hundred rows. */
const VIEW_STEPS = 10 * RUN_STEPS;
/** A view that the interpreter gave up on is tried there again after this many runs. */
const SANDBOX_RUNS = 8;
/** A slow view is quick again once a run takes less than this. */
const QUICK_MS = 20;

/** What a load costs this server and its store, and each of its entries. It is counted, since its time is mostly waiting. */
const [LOAD_MS, ENTRY_MS] = [0.1, 0.005];

export type ViewCall = TransactionCall<CheckedVisitor>;

export interface ViewRun {
  readonly result: Uint8Array | SojournError;
  readonly logs: LogLine[] | null;
  /** One for each of the runner's maps. */
  readonly readings: readonly Reading[];
  /** When the result may change by an expiry, or 0. */
  readonly expiresAt: number;
  /** It was stopped by a limit or lost its process, so another run may fare better with no write. */
  readonly wasCutShort: boolean;
}

type Reader = Reading & { readonly expiresAt: number };

export class ViewRunner {
  /** Each once. */
  readonly maps: readonly string[];
  /** What the runs have taken, of the main thread and in the sandbox. Its owner may reset it. */
  readonly spent = { mainMs: 0, sandboxMs: 0 };
  readonly #context: EngineContext;
  readonly #call: ViewCall;
  readonly #slice: SharedSlice;
  /** Its read set is what the next run loads first, since that is likely to read what the last one did. */
  readonly #transaction: Transaction;
  #reason: SandboxReason | undefined;
  #sandboxRuns = 0;
  #isSlow = false;

  constructor(context: EngineContext, call: ViewCall, principal: Principal, slice: SharedSlice) {
    this.maps = [...new Set(call.maps)];
    this.#context = context;
    this.#call = call;
    this.#slice = slice;
    const footprint = { writes: false, keys: null, visitors: [call.visitor] };
    this.#transaction = new Transaction(
      principal,
      this.maps.map((name) => new MapState(name)),
      footprint,
    );
  }

  /** On the maps as they are now, unless it is given snapshots. Rejects if the store fails, or the view is closed. */
  async run(snapshots?: Snapshots): Promise<ViewRun> {
    const { runner, monitor } = this.#context;
    const transaction = this.#transaction;
    monitor.viewRuns.inc();
    if (this.#sandboxRuns++ % SANDBOX_RUNS === 0) this.#reason = undefined;
    const obstacle = runner.obstacleTo(transaction.visitors) ?? this.#reason;
    const escalation = new Escalation(transaction.principal.quota, obstacle);
    const run = obstacle === undefined ? await this.#interpret(escalation, snapshots) : undefined;
    if (run === undefined) return this.#runInSandbox(escalation, snapshots);
    this.#sandboxRuns = 0;
    return run;
  }

  /** Undefined if the sandbox must run it. */
  async #interpret(
    escalation: Escalation,
    snapshots: Snapshots | undefined,
  ): Promise<ViewRun | undefined> {
    const [context, transaction] = [this.#context, this.#transaction];
    const { store } = context;
    const open = (source: EntrySource): ViewMaps =>
      new ViewMaps(context, source, transaction.maps, Date.now());
    let run: ViewRun | undefined;
    const { local } = store;
    if (local !== undefined && snapshots === undefined) {
      run = await this.#slice.run(() => {
        const maps = open(store);
        return maps.openAtOnce(local) ? this.#interpretOn(maps, escalation) : undefined;
      });
    }
    while (run === undefined && escalation.reason === undefined) {
      const maps = open({ local: undefined, read: (...args) => this.#read(snapshots, ...args) });
      const isLoaded = await escalation.quota.reads.hold(() => maps.load(transaction));
      this.spent.mainMs += transaction.maps.reduce(
        (ms, map) => ms + ENTRY_MS * maps.loadedEntries(map).size,
        LOAD_MS,
      );
      if (isLoaded && snapshots === undefined && this.#metTimer(maps)) {
        closeAll(await freshSnapshots(context, this.maps, { now: maps.now }));
        if (!escalation.noteDiscovery()) escalation.leaveInterpreter('budget');
      } else if (isLoaded) run = await this.#slice.run(() => this.#interpretOn(maps, escalation));
      else {
        this.#reason = 'budget';
        escalation.leaveInterpreter(this.#reason);
      }
    }
    return run;
  }

  /** Such an entry reads as missing, but what its triggers write to these maps is not there yet. */
  #metTimer({ due }: ViewMaps): boolean {
    const names = new Set(due.map(({ map }) => map.name));
    return [...names].some((name) => this.#context.links.leadsTo(name, this.maps));
  }

  /** A folder's own `read` gives no entries with the rows of a span. */
  async #read(
    given: Snapshots | undefined,
    ...args: Parameters<EntrySource['read']>
  ): ReturnType<EntrySource['read']> {
    const { store } = this.#context;
    if (given !== undefined) return readSnapshots(given, ...args);
    if (store.local === undefined) return store.read(...args);
    const snapshots = await store.snapshots(this.maps);
    return readSnapshots(snapshots, ...args).finally(() => closeAll(snapshots));
  }

  /** Undefined if the run lacked entries, or has left the interpreter. */
  #interpretOn(maps: ViewMaps, escalation: Escalation): ViewRun | undefined {
    const { runner, limits, monitor } = this.#context;
    const transaction = this.#transaction;
    transaction.principal.signal.throwIfAborted();
    const startedAt = performance.now();
    const readers = transaction.maps.map((map) => new ViewReader(maps, transaction, map));
    const ambient = new Ambient(null, '', limits.consoleBytes);
    const outcome = runner.interpret(ambient, () => interpretCall(this.#call, readers), VIEW_STEPS);
    const hasMissed = readers.some((reader) => reader.hasMissed);
    const hasEnded = !hasMissed && !(outcome instanceof GiveUp);
    if (hasEnded) transaction.forgetReads();
    // A folder's next run reads in place.
    if (!hasEnded || this.#context.store.local === undefined)
      for (const reader of readers) reader.addTo(transaction.readsOf(reader.map));
    const ms = performance.now() - startedAt;
    this.spent.mainMs += ms;
    escalation.quota.charge(ms);
    if (hasEnded) {
      monitor.runs.interpreted++;
      return this.#finish(outcome, ambient.takeLines(), readers);
    }
    if (transaction.needsVerdicts) this.#reason = 'code';
    else if (outcome instanceof GiveUp && !hasMissed) this.#reason = outcome.reason;
    // The sandbox's run names all the keys, so the next run here lacks none.
    if (this.#reason !== undefined || !escalation.noteDiscovery())
      escalation.leaveInterpreter(this.#reason ?? 'budget');
    return undefined;
  }

  async #runInSandbox(escalation: Escalation, given: Snapshots | undefined): Promise<ViewRun> {
    const [context, transaction] = [this.#context, this.#transaction];
    const { runner, monitor } = context;
    const lane = this.#isSlow || escalation.quota.quarantined ? 'slowViews' : 'views';
    let ended: [SnapshotRun, Awaited<ReturnType<SnapshotRun['complete']>>] | undefined;
    escalation.isolation = 'reads';
    // The snapshots are taken once the process is there, so that the result is as new as it can be.
    await runner.withOwnProcess(
      { lane, signal: transaction.principal.signal },
      escalation,
      async (process) => {
        await process.start();
        const startedAt = performance.now();
        const snapshots = given ?? (await freshSnapshots(context, this.maps, { now: Date.now() }));
        const run = new SnapshotRun(context, transaction, this.#call, escalation, snapshots, lane);
        ended = [run, await run.complete().finally(() => given ?? closeAll(snapshots))];
        const ms = performance.now() - startedAt;
        this.spent.sandboxMs += ms;
        this.#isSlow = ms > QUICK_MS && (this.#isSlow || run.longestMs > QUICK_MS);
      },
    );
    const [{ logs, readers }, outcome] = required(ended, 'a run ends with its outcome');
    if (outcome instanceof SojournError && outcome.code === 'TIME_LIMIT' && lane === 'views') {
      this.#isSlow = true;
      return this.#runInSandbox(escalation, given);
    }
    monitor.runs.sandboxed[escalation.reason ?? 'code']++;
    const run = this.#finish(outcome, logs, readers);
    // The next run adds to the transaction's read sets, so those must not be the ones that are kept.
    transaction.forgetReads();
    for (const [at, { reads }] of run.readings.entries())
      for (const key of reads.keys) transaction.readsOf(transaction.mapAt(at)).keys.add(key);
    return run;
  }

  #finish(
    outcome: Outcome<unknown> | SojournError,
    logs: LogLine[] | null,
    readers: readonly Reader[],
  ): ViewRun {
    const { limits } = this.#context;
    const readings = readers.map(({ head, reads }) => ({ head, reads }));
    const count = readings.reduce((sum, { reads }) => sum + reads.count, 0);
    if (outcome instanceof SojournError || count > limits.viewReads) {
      const what = 'The number of keys and ranges that the view reads';
      const wayOut = 'Read a range in place of its keys, or show fewer rows.';
      const result =
        outcome instanceof SojournError ? outcome : tooLarge(what, 'viewReads', limits, wayOut);
      // What the outcome depends on is unknown, or too much to keep.
      const whole = readings.map(({ head }) => ({ head, reads: ReadSet.of(WHOLE_MAP) }));
      return { result, logs, readings: whole, expiresAt: 0, wasCutShort: true };
    }
    let expiresAt = readers.reduce((first, reader) => earlierExpiry(first, reader.expiresAt), 0);
    for (const { head, reads } of readings)
      if (reads.usesSize) expiresAt = earlierExpiry(expiresAt, head.nextExpiry);
    const result =
      outcome.kind === 'failed'
        ? visitorError(outcome.failure, this.#transaction.visitors)
        : required(outcome.result ?? undefined, 'a transaction has a result');
    return { result, logs, readings, expiresAt, wasCutShort: false };
  }
}
