import { readAhead } from '../pages.js';
import type { Address, Endpoint } from './address.js';
import { type Argument, parseInfo, RedisConnection, type RedisReply } from './connection.js';
import { asRefusal, Refusal } from './refusal.js';
import { type Duty, Replicas } from './replicas.js';
import { demandDurability } from './risks.js';

/** Surveys come every second. One that is older was missed, and is not relied on. */
const SURVEY_LIFE_MS = 2000;

export interface PrimaryEvents {
  warn(message: string): void;
  message(channel: string, message: string): void;
}

/** `writes` has its own socket because WAIT holds up all that follows it. */
type Purpose = 'reads' | 'writes' | 'notices';

interface Survey {
  readonly connection: RedisConnection;
  readonly at: number;
  readonly duty: Promise<Duty>;
}

/** One primary, and this server's three connections to it, each opened when it is needed. */
export class Primary {
  /** The host and port stay. The node may announce another name. */
  endpoint: Endpoint;
  readonly #address: Address;
  readonly #events: PrimaryEvents;
  readonly #replicas: Replicas;
  readonly #connections = new Map<
    Purpose,
    { connection: RedisConnection; ready: Promise<RedisConnection> }
  >();
  #survey: Survey | undefined;
  #closed = false;

  constructor(address: Address, endpoint: Endpoint, events: PrimaryEvents) {
    this.endpoint = endpoint;
    this.#address = address;
    this.#events = events;
    this.#replicas = new Replicas(address, events.warn);
  }

  connection(purpose: Purpose): Promise<RedisConnection> {
    if (this.#closed) return Promise.reject(new Refusal('its connections are closed'));
    let current = this.#connections.get(purpose);
    if (!current?.connection.isOpen) {
      const connection = new RedisConnection(this.#address, this.endpoint);
      connection.redis.on('smessage', this.#events.message);
      // A slot left with its subscriptions. Starting afresh is simpler than finding out which.
      connection.redis.on('moved', () => setImmediate(() => connection.close()));
      current = { connection, ready: this.#connect(connection, purpose) };
      this.#connections.set(purpose, current);
    }
    return current.ready;
  }

  /** For reads, and for writes that may be lost. */
  async send(command: readonly Argument[], extraMs = 0): Promise<RedisReply> {
    return (await this.connection('reads')).send(command, extraMs);
  }

  /** Resolves once a replica has the write, where there is one. */
  async write(command: readonly Argument[], extraMs = 0): Promise<RedisReply> {
    const connection = await this.connection('writes');
    if ((await this.#dutyOf(connection)) === 'alone') return connection.send(command, extraMs);
    const [reply, doubt] = await Promise.all([
      connection.send(command, extraMs),
      connection.replicate(),
    ]);
    if (doubt === undefined) return reply;
    this.#survey = undefined;
    // Never a refusal, even if WAIT got one: the primary has the write.
    throw new Error(doubt);
  }

  /** Keeps the survey fresh, and finds out a connection that died in silence. */
  async check(): Promise<void> {
    const notices = this.#connections.get('notices');
    if (notices?.connection.isOpen) readAhead(notices.ready.then((each) => each.send(['ping'])));
    await this.#takeSurvey(await this.connection('writes')).duty;
  }

  close(): void {
    this.#closed = true;
    this.#disconnect();
  }

  async #connect(connection: RedisConnection, purpose: Purpose): Promise<RedisConnection> {
    await connection.connect();
    try {
      // In a cluster a replica redirects. Elsewhere it would answer reads with stale data.
      if (!this.#address.cluster) await this.#replicationInfo(connection);
      // For each connection, since a restart or a failover may bring a node with other settings.
      if (purpose === 'writes' && !this.#address.ignoresDurability)
        await demandDurability(connection);
    } catch (error) {
      connection.close();
      throw asRefusal(error);
    }
    return connection;
  }

  async #dutyOf(connection: RedisConnection): Promise<Duty> {
    const last = this.#survey;
    const fresh = last?.connection === connection && performance.now() - last.at < SURVEY_LIFE_MS;
    try {
      const duty = await (fresh ? last : this.#takeSurvey(connection)).duty;
      if (duty !== 'refuse') return duty;
      throw new Error(`${connection.name} has only just lost its replica, and may be cut off`);
    } catch (error) {
      this.#survey = undefined;
      throw asRefusal(error);
    }
  }

  #takeSurvey(connection: RedisConnection): Survey {
    const duty = this.#replicationInfo(connection).then((info) =>
      this.#replicas.survey(connection, info),
    );
    this.#survey = { connection, at: performance.now(), duty };
    return this.#survey;
  }

  async #replicationInfo(connection: RedisConnection): Promise<Map<string, string>> {
    const info = parseInfo(await connection.send(['info', 'replication']));
    if (info.get('role') === 'master') return info;
    // Behind a name that follows the primary, the next connection finds the new one.
    this.#disconnect();
    throw new Refusal(`${connection.name} is a replica, and Sojourn needs the primary`);
  }

  #disconnect(): void {
    for (const { connection } of this.#connections.values()) connection.close();
  }
}
