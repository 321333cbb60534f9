import { isIP } from 'node:net';
import { Redis } from 'ioredis';
import { reasonOf } from '../failures.js';
import { type Address, type Endpoint, nameOf } from './address.js';

export type Argument = string | number | Buffer;
export type Reply = Buffer | number | null | Reply[];

const CONNECT_MS = 3000;
const REPLY_MS = 5000;
const REPLICA_MS = 2000;
const LOST = 'the connection was lost';

// Errors that Redis gives, or that the scripts raise, before anything is written.
const REFUSAL =
  /^(MOVED|ASK|TRYAGAIN|CLUSTERDOWN|NOSCRIPT|LOADING|BUSY|READONLY|MASTERDOWN|MISCONF|OOM|NOREPLICAS|NOAUTH|NOPERM|WRONGTYPE|DAMAGED) /;

/** The command had no effect. After any other error, it may have had one. */
export class Refusal extends Error {
  /** Redis's own line, if it is Redis that refused. */
  readonly reply: string;

  constructor(message: string, reply = '') {
    super(message);
    this.reply = reply;
  }
}

/**
 * One socket. It never reconnects and never sends a command twice, so its user knows that a WAIT
 * went where the write did.
 */
export class Connection {
  readonly name: string;
  readonly redis: Redis;
  readonly #password: string;
  #problem: string | undefined;
  #corked = false;
  /** Until when a large command excuses slow replies. */
  #busyUntil = 0;
  #nextWait: Promise<Reply> | undefined;
  #lastWait: Promise<unknown> = Promise.resolve();

  constructor(address: Address, endpoint: Endpoint) {
    this.name = `Redis at ${nameOf(endpoint)}`;
    this.#password = address.password;
    this.redis = new Redis({
      ...endpoint,
      username: address.username,
      password: address.password,
      db: address.database,
      tls: address.tls
        ? { servername: isIP(endpoint.host) ? undefined : endpoint.host }
        : undefined,
      connectionName: 'sojourn',
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: false,
      enableReadyCheck: false,
      disableClientInfo: true,
      maintNotifications: 'disabled',
      disconnectTimeout: 0,
    });
    // Also a refused SELECT, after which ioredis would carry on in database 0.
    this.redis.on('error', (error) => this.close(reasonOf(error)));
    this.redis.on('close', () => this.close(LOST));
  }

  /** The socket ends a moment before ioredis says so. */
  get isOpen(): boolean {
    return this.#problem === undefined && this.redis.stream?.writable !== false;
  }

  async connect(): Promise<this> {
    try {
      await this.#within(CONNECT_MS, this.redis.connect());
    } catch (error) {
      this.close(reasonOf(error));
    }
    if (this.#problem !== undefined) throw new Refusal(this.#describe(this.#problem));
    return this;
  }

  /** `extraMs` is how much longer than a small one this command may take. */
  async send([name, ...args]: readonly Argument[], extraMs = 0): Promise<Reply> {
    if (!this.isOpen) throw new Refusal(this.#describe(this.#problem ?? LOST));
    this.#busyUntil = Math.max(this.#busyUntil, performance.now() + extraMs);
    this.#cork();
    try {
      const reply = this.redis.callBuffer(name as string, args) as Promise<Reply>;
      return await this.#within(REPLY_MS + this.#excusedMs, reply);
    } catch (error) {
      // The driver's error is not kept as a cause: it holds the command, values and all.
      const reason = reasonOf(error);
      if (REFUSAL.test(reason)) throw new Refusal(this.#describe(reason), reason);
      throw new Error(this.#describe(this.#problem ?? reason));
    }
  }

  /** Undefined where CONFIG is not allowed, as on most managed services. */
  async setting(name: string): Promise<string | undefined> {
    const reply = await this.send(['config', 'get', name]).catch(() => []);
    return (reply as Reply[])[1]?.toString();
  }

  /** Whether a replica has all that was sent here so far. Callers share one WAIT at a time. */
  async replicated(): Promise<boolean> {
    if (!this.#nextWait) {
      this.#nextWait = this.#lastWait.then(() => {
        this.#nextWait = undefined;
        const ms = REPLICA_MS + Math.ceil(this.#excusedMs);
        return this.send(['wait', 1, ms]);
      });
      this.#lastWait = this.#nextWait.catch(() => {});
    }
    return (await this.#nextWait.catch(() => 0)) !== 0;
  }

  close(problem = 'the connection was closed'): void {
    if (this.#problem !== undefined) return;
    this.#problem = problem;
    if (this.redis.status !== 'close' && this.redis.status !== 'end') this.redis.disconnect();
  }

  get #excusedMs(): number {
    return Math.max(0, this.#busyUntil - performance.now());
  }

  /** The commands of one tick share a system call. */
  #cork(): void {
    if (this.#corked) return;
    this.#corked = true;
    this.redis.stream.cork();
    process.nextTick(() => {
      this.#corked = false;
      this.redis.stream.uncork();
    });
  }

  #within<T>(ms: number, pending: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      let timer: NodeJS.Timeout | undefined;
      let received = this.#received;
      const look = (): void => {
        if (!timer) return;
        // A large reply on a slow link is not a hang.
        if (received !== this.#received) {
          received = this.#received;
          timer.refresh();
          return;
        }
        this.close(`no answer in ${Math.round(ms / 1000)} s`);
        reject(new Error(this.#problem));
      };
      // If it is this process that stalled, the answer is in the socket by the next immediate.
      timer = setTimeout(() => setImmediate(look), ms);
      const stop = (): void => {
        clearTimeout(timer);
        timer = undefined;
      };
      pending.then(stop, stop);
      pending.then(resolve, reject);
    });
  }

  get #received(): number {
    return this.redis.stream?.bytesRead ?? 0;
  }

  #describe(problem: string): string {
    // A server that does not know HELLO or AUTH quotes the arguments.
    const quoted = this.#password && /unknown command/i.test(problem);
    return `${this.name}: ${quoted ? problem.replace(/,? with args.*/, '') : problem}`;
  }
}

/** The fields of an INFO or CLUSTER INFO reply. */
export function parseInfo(reply: Reply): Map<string, string> {
  const fields = String(reply).matchAll(/^(\w+):(.*)$/gm);
  return new Map(Array.from(fields, ([, name, value]) => [name as string, value as string]));
}
