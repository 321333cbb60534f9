import type { Lane } from './lane.js';
import type { Tenant } from './tenant.js';

const IDLE_MS = 15_000;

interface Waiter {
  readonly tenant: Tenant;
  readonly wanted: Lane | undefined;
  readonly grant: (lane: Lane) => void;
}

/**
 * Processes in which one job at a time runs with the full limits, so that whatever happens to the
 * process is that job's doing. A tenant has at most one of them.
 */
export class SlowPool {
  readonly lanes: readonly Lane[];
  readonly #bloatBytes: number;
  readonly #holders = new Map<Lane, Tenant>();
  readonly #waiters = new Set<Waiter>();
  readonly #idleTimers = new Map<Lane, NodeJS.Timeout>();
  /** Paused queries whose state is in a lane's process. */
  readonly #guests = new Map<Lane, number>();

  constructor(lanes: readonly Lane[], bloatBytes: number) {
    this.lanes = lanes;
    this.#bloatBytes = bloatBytes;
  }

  /** When `signal` aborts, the process is killed, and `work` sees its job as lost. */
  async use<Result>(
    tenant: Tenant,
    signal: AbortSignal,
    work: (lane: Lane) => Promise<Result>,
    wanted?: Lane,
  ): Promise<Result> {
    const lane = await new Promise<Lane>((grant) => {
      this.#waiters.add({ tenant, wanted, grant });
      this.#dispatch();
    });
    const stop = (): void => lane.stop();
    signal.addEventListener('abort', stop);
    try {
      signal.throwIfAborted();
      return await work(lane);
    } finally {
      signal.removeEventListener('abort', stop);
      await this.#release(lane);
    }
  }

  /** Keeps the lane's process from being retired until the returned function is called. */
  keep(lane: Lane): () => void {
    const count = (change: number): void => {
      this.#guests.set(lane, (this.#guests.get(lane) ?? 0) + change);
    };
    count(1);
    return () => count(-1);
  }

  async #release(lane: Lane): Promise<void> {
    // What one job left behind must not count against the memory of the next.
    if (!this.#guests.get(lane) && (await lane.growth()) > this.#bloatBytes) lane.stop();
    this.#holders.delete(lane);
    const timer = setTimeout(
      () => (this.#guests.get(lane) ? timer.refresh() : lane.stop()),
      IDLE_MS,
    );
    this.#idleTimers.set(lane, timer.unref());
    this.#dispatch();
  }

  #dispatch(): void {
    for (const waiter of this.#waiters) {
      const free = this.lanes.filter((lane) => !this.#holders.has(lane));
      if (free.length === 0) return;
      if ([...this.#holders.values()].includes(waiter.tenant)) continue;
      const lane = waiter.wanted ?? free.find(({ running }) => running) ?? (free[0] as Lane);
      if (!free.includes(lane)) continue;
      this.#waiters.delete(waiter);
      this.#holders.set(lane, waiter.tenant);
      clearTimeout(this.#idleTimers.get(lane));
      waiter.grant(lane);
    }
  }
}
