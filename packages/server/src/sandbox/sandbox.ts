import type { Limits } from '../base/limits.js';
import type { Monitor } from '../base/monitor.js';
import type { ProcessOptions, Spawn } from './process.js';
import { ProcessPool } from './process-pool.js';
import { ProcessQueue, type TakeProcess } from './process-queue.js';
import { Spare } from './spare.js';

const MiB = 1024 * 1024;
/** What the guest itself needs of the heap. */
const GUEST_BYTES = 32 * MiB;
/** V8 holds more than the live objects: garbage, and pages that are partly empty. */
const RESIDENT_SLACK = 1.6;
// Starting the next spare takes a core, which the work that took the last one should have first.
const URGENT_SPARE_MS = 20;
const RELAXED_SPARE_MS = 300;

/**
 * All sandbox processes. Work starts in a shared process with a short slice, and what outruns the
 * slice starts again in a process of its own, so a runaway visitor costs the others one slice.
 */
export class Sandbox {
  readonly calls: ProcessQueue;
  readonly changes: ProcessQueue;
  readonly queries: ProcessQueue;
  readonly slowCalls: ProcessPool;
  readonly slowQueries: ProcessPool;
  readonly views: ProcessPool;
  readonly slowViews: ProcessPool;
  readonly triggers: ProcessPool;
  readonly slowTriggers: ProcessPool;
  /** Called when the process of `queries` ends, and its resident copies with it. */
  onQueriesLost: () => void = () => {};
  readonly #spare: Spare;
  readonly #querySpare: Spare;
  #residentPeak = 0;
  #closed = false;

  constructor(limits: Limits, monitor: Monitor, spawn: Spawn) {
    const { visitorMemoryBytes, callMs } = limits;
    const start: Spawn = (options) => {
      monitor.sandboxStarts.inc();
      return spawn(options);
    };
    const common: ProcessOptions = {
      limits,
      heapBytes: visitorMemoryBytes + GUEST_BYTES,
      allowance: () => visitorMemoryBytes,
      onExit: () => {},
      onTrouble: (message) => monitor.log.warn(message),
    };
    this.#spare = new Spare(common, start);
    this.#querySpare = new Spare(
      {
        ...common,
        heapBytes: common.heapBytes + RESIDENT_SLACK * limits.residentBytes,
        allowance: () => visitorMemoryBytes + RESIDENT_SLACK * this.#residentPeak,
        onExit: () => {
          this.#residentPeak = 0;
          this.onQueriesLost();
        },
      },
      start,
    );
    const queue = (
      softMs: number,
      hardMs: number,
      takeProcess: TakeProcess,
      isUrgent = false,
    ): ProcessQueue => new ProcessQueue({ ...common, softMs, hardMs, isUrgent, takeProcess });
    const takeSpare: TakeProcess = () => this.#spare.take(RELAXED_SPARE_MS);
    const pool = (softMs: number): ProcessPool => {
      const queues = Array.from({ length: limits.slowProcesses }, () =>
        queue(softMs, callMs, takeSpare),
      );
      return new ProcessPool(queues, visitorMemoryBytes / 3);
    };

    this.calls = queue(4, Math.min(20, callMs), () => this.#spare.take(URGENT_SPARE_MS), true);
    this.changes = queue(10, Math.min(50, callMs), takeSpare);
    // Its larger heap needs a spare of its own, which is worth its memory once one has been lost.
    this.queries = queue(15, 500, (replacesOne) =>
      this.#querySpare.take(replacesOne ? RELAXED_SPARE_MS : undefined),
    );
    this.slowCalls = pool(10);
    this.slowQueries = pool(100);
    this.views = pool(10);
    this.slowViews = pool(10);
    this.triggers = pool(10);
    this.slowTriggers = pool(10);
  }

  get #members(): (ProcessQueue | Spare)[] {
    const pools = [this.slowCalls, this.slowQueries, this.views, this.slowViews];
    pools.push(this.triggers, this.slowTriggers);
    const slow = pools.flatMap(({ queues }) => queues);
    return [this.calls, this.changes, this.queries, ...slow, this.#spare, this.#querySpare];
  }

  get processCount(): number {
    return this.#members.filter(({ running }) => running).length;
  }

  /** Starts the spare process. Resolves to why it could not start, if it could not. */
  start(): Promise<string | undefined> {
    return this.#closed ? Promise.resolve('the server is closing') : this.#spare.start().ready;
  }

  /** Makes room under the memory mark of `queries` for resident copies of this size. */
  allowResidents(bytes: number): void {
    this.#residentPeak = Math.max(this.#residentPeak, bytes);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all(this.#members.map((member) => member.close()));
  }
}
