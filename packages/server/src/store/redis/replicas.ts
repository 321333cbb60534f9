import type { Address } from './address.js';
import { countLiveReplicas } from './cluster-nodes.js';
import type { RedisConnection } from './connection.js';
import { Denial } from './refusal.js';

/** A replica reports every second. One that is silent for longer than this counts as lost. */
const LAG_SECONDS = 5;
/** How long a lone primary refuses writes, outside a cluster, where nobody can say who failed. */
const GRACE_MS = 10_000;
export const DEFAULT_NODE_TIMEOUT_MS = 15_000;

/** The other way out, when a command that only replication needs is denied. */
export const IGNORE_REPLICAS =
  'or add replicas=ignore to the address and accept that a failover can lose acknowledged writes';

/**
 * What a write on a primary must do.
 * - `wait`: a replica is in step, and must have the write.
 * - `refuse`: the link to the replica broke just now. It may be this primary that is cut off, with
 *   the replica about to take over, so that what it accepted would be lost.
 * - `alone`: there is no replica that could have it, or the address says to ignore replicas.
 */
export type Duty = 'wait' | 'refuse' | 'alone';

/** Follows one primary's replicas from survey to survey. */
export class Replicas {
  readonly #cluster: boolean;
  readonly #ignored: boolean;
  readonly #warn: (message: string) => void;
  /** The replication id under which a replica was last seen. A promotion changes it. */
  #seenUnder: string | undefined;
  #lostAt: number | undefined;
  #duty: Duty = 'alone';

  constructor({ cluster, ignoresReplicas = false }: Address, warn: (message: string) => void) {
    this.#cluster = cluster;
    this.#ignored = ignoresReplicas;
    this.#warn = warn;
  }

  async survey(connection: RedisConnection, info: Map<string, string>): Promise<Duty> {
    if (this.#ignored) return 'alone';
    const duty = await this.#dutyFrom(connection, info).catch((error) => {
      if (!(error instanceof Denial)) throw error;
      const problem = `${error.problem}, which Sojourn needs for a safe failover`;
      throw new Denial(problem, `Allow it, ${IGNORE_REPLICAS}`, error.reply);
    });
    if (duty === 'alone' && this.#duty !== 'alone') {
      this.#warn(`${connection.name} has lost its replica. Writes now rest on that node alone.`);
    }
    this.#duty = duty;
    return duty;
  }

  async #dutyFrom(connection: RedisConnection, info: Map<string, string>): Promise<Duty> {
    const links = [...info].filter(([name]) => /^slave\d+$/.test(name)).map(([, link]) => link);
    const online = links.filter((link) => link.includes('state=online'));
    if (online.length > 0) this.#seenUnder = info.get('master_replid');
    if (online.some(isInStep)) {
      this.#lostAt = undefined;
      await connection.checkWait();
      return 'wait';
    }
    // A replica that is copying the data is in touch, so it is not taking over.
    const copying = links.length - online.length;
    const missing = this.#cluster
      ? (await countLiveReplicas(connection)) > copying
      : this.#seenUnder === info.get('master_replid') && copying === 0;
    if (!missing) {
      this.#lostAt = undefined;
      return 'alone';
    }
    this.#lostAt ??= performance.now();
    const graceMs = this.#cluster ? GRACE_MS + 2 * (await nodeTimeoutMs(connection)) : GRACE_MS;
    return performance.now() - this.#lostAt < graceMs ? 'refuse' : 'alone';
  }
}

/** The lag can be negative: Redis subtracts two clocks, which turn the second a moment apart. */
function isInStep(link: string): boolean {
  return Number(/lag=(-?\d+)/.exec(link)?.[1]) <= LAG_SECONDS;
}

async function nodeTimeoutMs(connection: RedisConnection): Promise<number> {
  return Number((await connection.setting('cluster-node-timeout')) ?? DEFAULT_NODE_TIMEOUT_MS);
}
