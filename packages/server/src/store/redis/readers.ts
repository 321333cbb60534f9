import type { Retention } from '../store.js';
import type { RedisConnection } from './connection.js';
import { type Keyspace, readersChannelOf } from './layout.js';
import type { Router } from './router.js';

/**
 * An open snapshot undoes what was written since it began, through the log. So however small the retention,
 * the logs of maps that have one keep this much in all, hidden from everything else, if Redis has the room.
 */
export const GRACE = { logMs: 5 * 60_000, logBytes: 64 * 1024 * 1024 };
/** A subscription outlasts its snapshots by up to this long, so that a run of queries shares it. */
const TICK_MS = 250;

interface Hold {
  readonly keyspace: Keyspace;
  users: number;
  subscribing: Promise<void> | undefined;
  connection: RedisConnection | undefined;
}

/**
 * Shows the trimmers of all servers which maps have a snapshot open. A subscription does that with no write,
 * on a full Redis too, and ends if this server dies.
 */
export class Readers {
  readonly #router: Router;
  readonly #holds = new Map<string, Hold>();
  /** Undefined if the retention is as large as the grace. */
  readonly #timer: NodeJS.Timeout | undefined;

  constructor(router: Router, { logMs, logBytes }: Retention) {
    this.#router = router;
    if (logMs < GRACE.logMs || logBytes < GRACE.logBytes)
      this.#timer = setInterval(() => this.#tick(), TICK_MS).unref();
  }

  /** Comes before the snapshot's head is read. Resolves to the way to end the hold, which is called once. */
  async hold(keyspace: Keyspace): Promise<() => void> {
    if (this.#timer === undefined) return () => {};
    const hold = this.#holds.get(keyspace.base) ?? {
      keyspace,
      users: 0,
      subscribing: undefined,
      connection: undefined,
    };
    this.#holds.set(keyspace.base, hold);
    hold.users++;
    await this.#subscribe(hold);
    return () => void hold.users--;
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #tick(): void {
    for (const [base, hold] of this.#holds) {
      if (hold.users > 0) void this.#subscribe(hold);
      else if (hold.subscribing === undefined) {
        hold.connection?.send(['sunsubscribe', readersChannelOf(hold.keyspace)]).catch(() => {});
        this.#holds.delete(base);
      }
    }
  }

  /** A failure costs only the grace, and the next tick tries again. */
  async #subscribe(hold: Hold): Promise<void> {
    if (hold.connection?.isOpen) return;
    hold.subscribing ??= this.#router
      .at(hold.keyspace.slot, async (primary) => {
        const connection = await primary.connection('notices');
        await connection.send(['ssubscribe', readersChannelOf(hold.keyspace)]);
        hold.connection = connection;
      })
      .catch(() => {})
      .then(() => {
        hold.subscribing = undefined;
      });
    await hold.subscribing;
  }
}
