import { reasonOf } from '../../base/errors.js';
import { Followers } from '../followers.js';
import type { Commit } from '../store.js';
import type { RedisConnection } from './connection.js';
import { channelOf, type Keyspace } from './layout.js';
import type { Placements } from './placements.js';
import type { Primary } from './primary.js';
import { readHead } from './reads.js';
import { Denial } from './refusal.js';
import type { Router } from './router.js';

const TICK_MS = 250;
/** Each followed map's head is also polled, this often while the budget of a tick allows. */
const POLL_MS = 1000;
const POLLS_A_TICK = 125;
/** Bounds the work of trying again while a node with thousands of followed maps is down. */
const SUBSCRIPTIONS_A_TICK = 500;

interface Channel {
  readonly map: string;
  users: number;
  subscription:
    | { primary: Primary; connection: RedisConnection; keyspace: Keyspace }
    | 'pending'
    | undefined;
  /** The stamp that followers last heard of. */
  stamp: number | undefined;
  polledAt: number;
}

/**
 * Hears what happens to maps, through sharded channels on one connection to each primary. Redis
 * drops what is published while a subscription is down, so followers are called whenever one
 * begins; polling covers the rest, such as data that was restored under a live connection.
 */
export class Notices {
  readonly #router: Router;
  readonly #placements: Placements;
  readonly #server: string;
  readonly #warn: (message: string) => void;
  readonly #followers: Followers;
  /** By map, the one polled longest ago first. */
  readonly #channels = new Map<string, Channel>();
  readonly #subscribedByName = new Map<string, Channel>();
  readonly #leaseWaiters = new Map<string, () => void>();
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();
  #warned = false;

  constructor(
    router: Router,
    placements: Placements,
    server: string,
    warn: (message: string) => void,
  ) {
    this.#router = router;
    this.#placements = placements;
    this.#server = server;
    this.#warn = warn;
    this.#followers = new Followers(warn);
  }

  follow(map: string, listener: (commit?: Commit) => void): () => void {
    const stops = [this.#followers.add(map, listener), this.listen(map)];
    return () => {
      for (const stop of stops.splice(0)) stop();
    };
  }

  isFollowed(map: string): boolean {
    return this.#followers.has(map);
  }

  /** Keeps the map's channel subscribed until the result is called, once. */
  listen(map: string): () => void {
    const channel = this.#channels.get(map) ?? {
      map,
      users: 0,
      subscription: undefined,
      stamp: undefined,
      polledAt: 0,
    };
    this.#channels.set(map, channel);
    channel.users++;
    if (!channel.subscription) void this.#subscribe(channel);
    // The next tick unsubscribes, unless the channel has a user again by then.
    return () => void channel.users--;
  }

  onLease(ticket: string, granted: () => void): () => void {
    this.#leaseWaiters.set(ticket, granted);
    return () => this.#leaseWaiters.delete(ticket);
  }

  /** Tells of this server's own commit; without one, of a commit that may have been stored. */
  committed(map: string, commit?: Commit): void {
    const channel = this.#channels.get(map);
    if (channel) channel.stamp = commit?.head.stamp;
    this.#followers.notify(map, commit);
  }

  receive(name: string, message: string): void {
    const [kind, subject = '', server] = message.split(' ');
    const channel = this.#subscribedByName.get(name);
    if (kind === 'turn') this.#leaseWaiters.get(subject)?.();
    else if (channel && server !== this.#server) this.#see(channel, Number(subject));
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #see(channel: Channel, stamp: number): void {
    if (channel.stamp === stamp) return;
    channel.stamp = stamp;
    this.#followers.notify(channel.map);
  }

  #tick(): void {
    const polled: Channel[] = [];
    const pollBefore = performance.now() - POLL_MS;
    let subscriptions = 0;
    for (const channel of this.#channels.values()) {
      const { subscription, users, map } = channel;
      if (typeof subscription === 'object') {
        const { primary, connection, keyspace } = subscription;
        const hasMoved = primary !== this.#router.ownerOf(keyspace.slot);
        if (users === 0 || !connection.isOpen || hasMoved) this.#unsubscribe(channel);
      }
      if (!channel.subscription) {
        if (users === 0) this.#channels.delete(map);
        else if (subscriptions++ < SUBSCRIPTIONS_A_TICK) void this.#subscribe(channel);
      }
      const isDue = channel.polledAt < pollBefore && polled.length < POLLS_A_TICK;
      if (isDue && this.#followers.has(map)) polled.push(channel);
    }
    for (const channel of polled) {
      this.#channels.delete(channel.map);
      this.#channels.set(channel.map, channel);
      void this.#poll(channel);
    }
  }

  async #subscribe(channel: Channel): Promise<void> {
    channel.subscription = 'pending';
    try {
      const keyspace = await this.#placements.of(channel.map);
      channel.subscription = await this.#router.at(keyspace.slot, async (primary) => {
        const connection = await primary.connection('notices');
        await connection.send(['ssubscribe', channelOf(keyspace)]);
        return { primary, connection, keyspace };
      });
      this.#subscribedByName.set(channelOf(keyspace), channel);
    } catch (error) {
      channel.subscription = undefined;
      if (error instanceof Denial && !this.#warned) {
        this.#warned = true;
        this.#warn(`Changes arrive late, by polling, since ${reasonOf(error)}.`);
      }
      return;
    }
    // Even the same stamp is news: a follower may have read further, and then been rewound.
    channel.stamp = undefined;
    await this.#poll(channel);
  }

  #unsubscribe(channel: Channel): void {
    if (typeof channel.subscription !== 'object') return;
    const { connection, keyspace } = channel.subscription;
    if (connection.isOpen) connection.send(['sunsubscribe', channelOf(keyspace)]).catch(() => {});
    this.#subscribedByName.delete(channelOf(keyspace));
    channel.subscription = undefined;
  }

  async #poll(channel: Channel): Promise<void> {
    channel.polledAt = performance.now();
    try {
      const keyspace = await this.#placements.of(channel.map);
      const { subscription } = channel;
      // A map that was unwritten has been placed elsewhere. The next tick subscribes there.
      if (typeof subscription === 'object' && subscription.keyspace.base !== keyspace.base) {
        this.#unsubscribe(channel);
      }
      this.#see(channel, (await readHead(this.#router, keyspace)).stamp);
    } catch {
      // The next poll tries again.
    }
  }
}
