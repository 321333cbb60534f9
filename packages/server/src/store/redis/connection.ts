import { Redis, ReplyError } from 'ioredis';
import { reasonOf } from '../../base/errors.js';
import { type Address, type Endpoint, nameOf } from './address.js';
import { tlsAdvice } from './advice.js';
import { Refusal, replyError, SetupRefusal } from './refusal.js';
import { tlsOptions } from './tls.js';

export type Argument = string | number | Buffer;
export type RedisReply = Buffer | number | null | RedisReply[];

const CONNECT_MS = 3000;
const REPLY_MS = 5000;
const REPLICA_MS = 2000;
const LOST = 'the connection was lost';

/**
 * One socket. It never reconnects and never sends a command twice, so its user knows that a WAIT
 * went where the write did.
 */
export class RedisConnection {
  readonly name: string;
  readonly redis: Redis;
  readonly #address: Address;
  readonly #endpoint: Endpoint;
  #problem: string | undefined;
  #corked = false;
  /** Until when a large command excuses slow replies. */
  #busyUntil = 0;
  #mayWait = false;
  #nextWait: Promise<RedisReply> | undefined;
  #lastWait: Promise<unknown> = Promise.resolve();

  constructor(address: Address, endpoint: Endpoint) {
    this.name = `Redis at ${nameOf(endpoint)}`;
    this.#address = address;
    this.#endpoint = endpoint;
    this.redis = new Redis({
      host: endpoint.host,
      port: endpoint.port,
      username: address.username,
      password: address.password,
      db: address.database,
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
    this.redis.on('error', (error) => this.close(problemOf(error)));
    this.redis.on('close', () => this.close(LOST));
  }

  /** The socket ends a moment before ioredis says so. */
  get isOpen(): boolean {
    return this.#problem === undefined && this.redis.stream?.writable !== false;
  }

  async connect(): Promise<this> {
    try {
      if (this.#address.tls) this.redis.options.tls = tlsOptions(this.#address, this.#endpoint);
      await this.#within(CONNECT_MS, this.redis.connect());
    } catch (error) {
      this.close(problemOf(error));
    }
    if (this.#problem === undefined) return this;
    const message = `${this.name}: ${this.#problem}`;
    const advice = tlsAdvice(this.#problem, this.#address);
    throw advice ? new SetupRefusal(message, advice) : new Refusal(message);
  }

  /** `extraMs` is how much longer than a small one this command may take. */
  async send([name, ...args]: readonly Argument[], extraMs = 0): Promise<RedisReply> {
    if (!this.isOpen) throw new Refusal(`${this.name}: ${this.#problem ?? LOST}`);
    this.#busyUntil = Math.max(this.#busyUntil, performance.now() + extraMs);
    this.#cork();
    try {
      const reply = this.redis.callBuffer(name as string, args) as Promise<RedisReply>;
      return await this.#within(REPLY_MS + this.#excusedMs, reply);
    } catch (error) {
      // The driver's error is not kept as a cause: it holds the command, values and all.
      const problem = problemOf(error);
      if (!(error instanceof ReplyError))
        throw new Error(`${this.name}: ${this.#problem ?? problem}`);
      const command = name === 'cluster' ? `${name} ${args[0]}` : `${name}`;
      throw replyError(this.name, command.toUpperCase(), problem);
    }
  }

  /** Undefined where CONFIG is not allowed, as on most managed services. */
  async setting(name: string): Promise<string | undefined> {
    const reply = await this.send(['config', 'get', name]).catch(() => []);
    return (reply as RedisReply[])[1]?.toString();
  }

  /** Throws if WAIT is denied, which after a write would be too late to find out. */
  async checkWait(): Promise<void> {
    if (!this.#mayWait) await this.#wait(0, 1);
  }

  /**
   * Resolves once a replica has all that was sent here so far, or else to why that is unknown.
   * Callers share one WAIT at a time.
   */
  async replicate(): Promise<string | undefined> {
    if (!this.#nextWait) {
      this.#nextWait = this.#lastWait.then(() => {
        this.#nextWait = undefined;
        return this.#wait(1, REPLICA_MS + Math.ceil(this.#excusedMs));
      });
      this.#lastWait = this.#nextWait.catch(() => {});
    }
    return this.#nextWait.then(
      (count) => (count === 0 ? `${this.name}: no replica confirmed the write` : undefined),
      reasonOf,
    );
  }

  close(problem = 'the connection was closed'): void {
    if (this.#problem !== undefined) return;
    this.#problem = problem;
    if (this.redis.status !== 'close' && this.redis.status !== 'end') this.redis.disconnect();
  }

  async #wait(replicas: number, ms: number): Promise<RedisReply> {
    try {
      const count = await this.send(['wait', replicas, ms]);
      this.#mayWait = true;
      return count;
    } catch (error) {
      this.#mayWait = false;
      throw error;
    }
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
}

function problemOf(error: unknown): string {
  // Redis quotes the arguments of a command that it does not know, and those of AUTH are secret.
  const reason = reasonOf(error).replace(/(unknown command.*?),? with args.*/i, '$1');
  // OpenSSL puts its reason among codes and the lines of its source.
  return /:SSL routines:[^:]*:([^:]+)/.exec(reason)?.[1] ?? reason;
}

/** The fields of an INFO or CLUSTER INFO reply. */
export function parseInfo(reply: RedisReply): Map<string, string> {
  const fields = String(reply).matchAll(/^(\w+):(.*)$/gm);
  return new Map(Array.from(fields, ([, name, value]) => [name as string, value as string]));
}
