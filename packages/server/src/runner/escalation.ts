import type { SandboxReason } from '../base/monitor.js';
import type { ProcessQueue } from '../sandbox/process-queue.js';
import type { Quota } from '../sandbox/quota.js';

/** Where a function runs. Work moves only towards `own`, a process that it has to itself. */
export type Tier = 'interpreter' | 'shared' | 'own';

/**
 * Why work needs a process of its own.
 * - `reads`: it iterates, its keys could not be discovered, or it may not see all entries.
 * - `slow`: it outran its slice.
 * - `suspect`: it may have stalled or killed the shared process.
 * - `quarantine`: other work of its account did.
 */
export type Isolation = 'reads' | 'slow' | 'suspect' | 'quarantine';

/** Each costs a round, in which the store is asked for what the run has named. */
const MAX_DISCOVERY_RUNS = { interpreter: 8, sandbox: 4 };

/** How far one piece of work has been moved up the tiers, and why. */
export class Escalation {
  /** Pays for the work, and takes the blame for it. */
  readonly quota: Quota;
  /** Why the work left the interpreter. */
  reason: SandboxReason | undefined;
  isolation: Isolation | undefined;
  /** Processes that ended under the work with no known cause. */
  losses = 0;
  /** Set while the work holds a process of its own. */
  process: ProcessQueue | undefined;
  /** False once a run with stand-ins has proved to be of no use. */
  mayDiscover = true;
  #discoveryRuns = 0;

  constructor(quota: Quota, reason: SandboxReason | undefined) {
    this.quota = quota;
    this.reason = reason;
  }

  get tier(): Tier {
    if (this.isolation !== undefined) return 'own';
    if (this.reason === undefined) return 'interpreter';
    return this.quota.quarantined ? 'own' : 'shared';
  }

  leaveInterpreter(reason: SandboxReason): void {
    this.reason ??= reason;
    this.#discoveryRuns = 0;
  }

  /** Counts a discovery run. Returns whether the work may have another in its tier. */
  noteDiscovery(): boolean {
    const most = MAX_DISCOVERY_RUNS[this.reason === undefined ? 'interpreter' : 'sandbox'];
    return ++this.#discoveryRuns < most && this.mayDiscover;
  }
}
