import type { Limits } from '../limits.js';
import type { Monitor } from '../monitor.js';
import type { GuestSettings } from './jobs.js';
import { Lane, type LaneOptions } from './lane.js';
import { SlowPool } from './slow-pool.js';

const MiB = 1024 * 1024;
/** What the guest itself needs of the heap. */
const GUEST_BYTES = 32 * MiB;
/** V8 holds more than the live objects: garbage, and pages that are partly empty. */
const RESIDENT_SLACK = 1.6;

/**
 * All sandbox processes. Work starts in a shared process with a short slice, and what outruns the
 * slice starts again in a slow one, so a runaway visitor costs the others one slice.
 */
export class Sandbox {
  readonly calls: Lane;
  readonly changes: Lane;
  readonly queries: Lane;
  readonly slowCalls: SlowPool;
  readonly slowQueries: SlowPool;
  /** Called when the process of `queries` ends, and its resident copies with it. */
  onQueriesLost: () => void = () => {};
  #residentPeak = 0;

  constructor(limits: Limits, monitor: Monitor) {
    const { keyBytes, valueBytes, sourceBytes, nesting, transactionBytes } = limits;
    const { consoleBytes, cachedCode, visitorMemoryBytes, callMs } = limits;
    const settings: GuestSettings = {
      ...{ keyBytes, valueBytes, sourceBytes, nesting },
      ...{ transactionBytes, consoleBytes, cachedCode },
    };
    const lane = (softMs: number, hardMs: number, extra?: Partial<LaneOptions>): Lane =>
      new Lane({
        settings,
        softMs,
        hardMs,
        heapBytes: visitorMemoryBytes + GUEST_BYTES,
        allowance: () => visitorMemoryBytes,
        onStart: () => monitor.sandboxStarts.inc(),
        onExit: () => {},
        onTrouble: (message) => monitor.log.warn(message),
        ...extra,
      });
    const pool = (softMs: number): SlowPool => {
      const lanes = Array.from({ length: limits.slowProcesses }, () => lane(softMs, callMs));
      return new SlowPool(lanes, visitorMemoryBytes / 3);
    };

    this.calls = lane(4, Math.min(20, callMs));
    this.changes = lane(10, Math.min(50, callMs));
    this.queries = lane(15, 500, {
      heapBytes: visitorMemoryBytes + GUEST_BYTES + RESIDENT_SLACK * limits.residentBytes,
      allowance: () => visitorMemoryBytes + RESIDENT_SLACK * this.#residentPeak,
      onExit: () => {
        this.#residentPeak = 0;
        this.onQueriesLost();
      },
    });
    this.slowCalls = pool(10);
    this.slowQueries = pool(100);
  }

  get #lanes(): Lane[] {
    const slow = [...this.slowCalls.lanes, ...this.slowQueries.lanes];
    return [this.calls, this.changes, this.queries, ...slow];
  }

  get processCount(): number {
    return this.#lanes.filter(({ running }) => running).length;
  }

  /** Makes room under the memory mark of `queries` for resident copies of this size. */
  allowResidents(bytes: number): void {
    this.#residentPeak = Math.max(this.#residentPeak, bytes);
  }

  async close(): Promise<void> {
    await Promise.all(this.#lanes.map((lane) => lane.close()));
  }
}
