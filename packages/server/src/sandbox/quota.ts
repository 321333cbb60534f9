import { Semaphore } from '../base/semaphore.js';

const USAGE_HALF_LIFE_MS = 1000;
/** The calls of a round share one decay, which is slow to work out. */
const DECAY_STEP_MS = 1;
const FIRST_QUARANTINE_MS = 2000;
const MAX_QUARANTINE_MS = 300_000;
const UNTIMED_AFTER_CALLS = 1000;
const TIMED_AFTER_OVERRUN_MS = 60_000;
const MAX_SLOW_CALLS = 3;
const MAX_RUNNING_STEPS = 3;
/** Enough to hide the round trips to Redis. */
const MAX_RUNNING_READS = 16;

/** One account's use of the sandbox, by which it is kept from crowding out the others. */
export class Quota {
  /** Work that outran its slice, and has or waits for a process of its own. */
  readonly slowRuns = {
    calls: 0,
    changes: 0,
    entries: 0,
    queries: 0,
    views: 0,
    slowViews: 0,
    triggers: 0,
    slowTriggers: 0,
  };
  /** Calls that have come to an end in a shared process. */
  cleanRuns = 0;
  /** Held for a step of a query. */
  readonly steps = new Semaphore(MAX_RUNNING_STEPS);
  /** Held for a step of a stream, a snapshot, an export or a view that needs no sandbox. */
  readonly reads = new Semaphore(MAX_RUNNING_READS);
  /** Held while a read rule is asked about a page of entries. */
  readonly rulePages = new Semaphore(1);
  #usage = 0;
  #usageAt = 0;
  #quarantinedUntil = 0;
  #quarantineMs = 0;
  #timedUntil = 0;
  #offendedAt = Number.NEGATIVE_INFINITY;

  /** Recent milliseconds in the interpreter and in shared processes. Those who used least go first. */
  usage(now: number): number {
    return this.#usage * 2 ** ((this.#usageAt - now) / USAGE_HALF_LIFE_MS);
  }

  charge(ms: number, now = performance.now()): void {
    if (now - this.#usageAt > DECAY_STEP_MS) {
      this.#usage = this.usage(now);
      this.#usageAt = now;
    }
    this.#usage += ms;
  }

  /**
   * V8's timeout starts a thread for each exchange, which costs a busy client a quarter of its
   * rate. An account with a long clean record goes without, and a kill ends its runaways.
   */
  get needsTimeout(): boolean {
    return this.cleanRuns < UNTIMED_AFTER_CALLS || performance.now() < this.#timedUntil;
  }

  noteOverrun(): void {
    this.#timedUntil = performance.now() + TIMED_AFTER_OVERRUN_MS;
  }

  /** Each slow call has cost the others a slice, so the account's next visitors wait for one to end. */
  get throttled(): boolean {
    return this.slowRuns.calls >= MAX_SLOW_CALLS;
  }

  /** The account's live queries stay out of the shared process. */
  get barredFromChanges(): boolean {
    return this.slowRuns.changes >= MAX_SLOW_CALLS;
  }

  /** The account's visitors stay out of shared processes, because one of them stalled or killed a process. */
  get quarantined(): boolean {
    if (this.#quarantinedUntil === 0) return false;
    if (this.slowRuns.calls === 0 && performance.now() > this.#quarantinedUntil)
      this.#quarantinedUntil = 0;
    return this.#quarantinedUntil > 0;
  }

  /** A quarantine that follows another within ten minutes is twice as long. */
  quarantine(): void {
    const now = performance.now();
    if (now - this.#offendedAt > 2 * MAX_QUARANTINE_MS) this.#quarantineMs = FIRST_QUARANTINE_MS;
    else if (!this.quarantined)
      this.#quarantineMs = Math.min(MAX_QUARANTINE_MS, 2 * this.#quarantineMs);
    this.#offendedAt = now;
    this.#quarantinedUntil = now + this.#quarantineMs;
  }
}
