import { required } from '../base/invariant.js';
import type { Limits } from '../base/limits.js';
import type { Monitor, SandboxReason } from '../base/monitor.js';
import type { CodeRegistry } from '../code/registry.js';
import { GiveUp } from '../interpreter/budget.js';
import type { CompiledVisitor } from '../interpreter/compiled-code.js';
import { startRun } from '../interpreter/run.js';
import { isInterpretable } from '../interpreter/visitors.js';
import type { ProcessPool } from '../sandbox/process-pool.js';
import type { ProcessQueue } from '../sandbox/process-queue.js';
import type { Quota } from '../sandbox/quota.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import type { Ambient } from '../semantics/ambient.js';
import type { Escalation } from './escalation.js';
import type { Attempt, Job, Lane, Unit } from './job.js';

/** How often work may lose its process through no fault of its own. */
const MAX_LOSSES = 8;
/** An exchange that took this many times its limit was in something that V8 cannot stop. */
const STALL_FACTOR = 3;
/** Work that takes less with a process to itself did not stall the shared one. */
const MIN_STALL_MS = 50;
const TRUSTED_AFTER_RUNS = 8;
/** After an account has cost one job this many slices, its other units stay out of the shared process. */
const MAX_OVERRUNS = 2;

type RunnerParts = Pick<Runner, 'limits' | 'monitor' | 'sandbox' | 'code' | 'interprets'>;

/**
 * Decides where functions run, when they run again, and whose fault a stopped process is. Running a
 * function has no side effects, so any attempt can be repeated in the next tier.
 */
export class Runner {
  readonly limits: Limits;
  readonly monitor: Monitor;
  readonly sandbox: Sandbox;
  readonly code: CodeRegistry;
  /** Otherwise every function runs in the sandbox. */
  readonly interprets: boolean;
  readonly #lanes: Record<Lane, readonly [shared: ProcessQueue, own: ProcessPool]>;

  constructor({ limits, monitor, sandbox, code, interprets }: RunnerParts) {
    this.limits = limits;
    this.monitor = monitor;
    this.sandbox = sandbox;
    this.code = code;
    this.interprets = interprets;
    this.#lanes = {
      calls: [sandbox.calls, sandbox.slowCalls],
      changes: [sandbox.changes, sandbox.slowCalls],
      // A call that waits for its rule or its index may hold the last process for slow calls.
      entries: [sandbox.changes, sandbox.slowQueries],
      queries: [sandbox.queries, sandbox.slowQueries],
      // A view fetches as it runs, so it never uses the shared process.
      views: [sandbox.changes, sandbox.views],
      slowViews: [sandbox.changes, sandbox.slowViews],
      // So does a trigger. It holds locks that a view may wait for, so the two share no process.
      triggers: [sandbox.changes, sandbox.triggers],
      slowTriggers: [sandbox.changes, sandbox.slowTriggers],
    };
  }

  /** Why these visitors cannot start in the interpreter, if they cannot. */
  obstacleTo(visitors: readonly CompiledVisitor[]): SandboxReason | undefined {
    if (!this.interprets) return 'disabled';
    return visitors.every(isInterpretable) ? undefined : 'code';
  }

  /** One synchronous run in the interpreter. Not during another. */
  interpret<Result>(ambient: Ambient, work: () => Result, steps?: number): Result | GiveUp {
    startRun(this.limits, ambient, steps);
    try {
      return work();
    } catch (thrown) {
      // A built-in that throws is a surprise too: the sandbox words that error.
      return thrown instanceof GiveUp ? thrown : new GiveUp('operation');
    }
  }

  /** Takes each unit of the job up the tiers until it has ended, or needs a wait that the job cannot make. */
  async run<Member extends Unit>(job: Job<Member>): Promise<void> {
    const { lane } = job;
    const [shared] = this.#lanes[lane];
    const overruns = new Map<Quota, number>();
    if (job.interpret) await job.interpret();
    for (let units = job.pending(); units.length > 0; units = job.pending()) {
      job.signal?.throwIfAborted();
      for (const { escalation } of units) {
        const { quota, tier } = escalation;
        const isBarred = lane === 'changes' && quota.barredFromChanges;
        if (tier === 'own') escalation.isolation ??= 'quarantine';
        else if (isBarred || overruns.get(quota) === MAX_OVERRUNS) escalation.isolation = 'slow';
      }
      const sharing = units.filter(({ escalation }) => escalation.isolation === undefined);
      if (sharing.length === 0 && job.signal === undefined) return;
      const preparing = job.prepare?.();
      if (preparing !== undefined) await preparing;
      if (sharing.length > 0) {
        const attempt = await job.attempt(sharing, shared);
        if (attempt !== undefined) this.#judgeShared(lane, sharing, attempt, overruns);
      } else await this.#runAlone(job, required(units[0], 'a unit is pending'));
    }
  }

  /** Holds one process through all the jobs that `work` runs for the unit. */
  async withOwnProcess(
    { lane, signal, home }: Pick<Job<Unit>, 'lane' | 'signal' | 'home'>,
    escalation: Escalation,
    work: (process: ProcessQueue) => Promise<void>,
  ): Promise<void> {
    if (escalation.process !== undefined) return work(escalation.process);
    escalation.isolation ??= 'quarantine';
    const { quota, isolation } = escalation;
    const [, pool] = this.#lanes[lane];
    const counted = Number(isolation === 'slow' || isolation === 'suspect');
    const hold = (process: ProcessQueue): Promise<void> => {
      escalation.process = process;
      return work(process);
    };
    quota.slowRuns[lane] += counted;
    try {
      await pool.use(quota, required(signal, 'only a job that can wait is isolated'), hold, home);
    } finally {
      escalation.process = undefined;
      quota.slowRuns[lane] -= counted;
    }
  }

  /** Whatever happens to a process of its own is the unit's doing, unless the process was lost. */
  #runAlone<Member extends Unit>(job: Job<Member>, unit: Member): Promise<void> {
    const { escalation } = unit;
    return this.withOwnProcess(job, escalation, async (process) => {
      const { result } = (await job.attempt([unit], process)) ?? {};
      job.signal?.throwIfAborted();
      if (result === undefined) return;
      const { stop, ms } = result;
      if (stop === 'lost' && ++escalation.losses < MAX_LOSSES) return;
      const { quota, isolation } = escalation;
      const [{ hardMs }] = this.#lanes[job.lane];
      const stalls = stop !== 'lost' && (stop !== undefined || ms > Math.max(MIN_STALL_MS, hardMs));
      if (stalls && (isolation === 'suspect' || quota.quarantined)) quota.quarantine();
      if (stop !== undefined) job.fail?.(unit, stop, result);
    });
  }

  /** Charges each unit its time, and escalates the units that may have stopped the shared process. */
  #judgeShared(
    lane: Lane,
    units: readonly Unit[],
    { result: { stop, ms }, endedMs }: Attempt,
    overruns: Map<Quota, number>,
  ): void {
    const [{ hardMs }] = this.#lanes[lane];
    const now = performance.now();
    for (const [at, { escalation }] of units.entries()) {
      const { quota } = escalation;
      const ownMs = endedMs[at];
      let hasOverrun = stop !== 'lost';
      if (ownMs !== undefined) {
        quota.charge(ownMs, now);
        if (lane === 'calls' && ownMs <= hardMs) quota.cleanRuns++;
        hasOverrun = ownMs > hardMs;
      } else if (stop === 'overran' && at === endedMs.length) {
        quota.charge(ms, now);
        overruns.set(quota, (overruns.get(quota) ?? 0) + 1);
        escalation.isolation = ms > STALL_FACTOR * hardMs ? 'suspect' : 'slow';
      } else if (stop !== undefined && stop !== 'overran') {
        // A query has its exchanges to itself. Otherwise nobody knows which unit a kill was for, and
        // the units of an account with a clean record are tried once more.
        const isTrusted = lane !== 'queries' && quota.cleanRuns >= TRUSTED_AFTER_RUNS;
        if ((stop !== 'lost' && !isTrusted) || ++escalation.losses > 1)
          escalation.isolation = 'suspect';
      } else continue;
      // Only calls go without V8's timeout, so only calls earn that and lose it.
      if (lane === 'calls' && hasOverrun) quota.noteOverrun();
    }
  }
}
