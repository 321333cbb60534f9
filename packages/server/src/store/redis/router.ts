import { setTimeout as delay } from 'node:timers/promises';
import { type Address, type Endpoint, nameOf } from './address.js';
import { RedisConnection } from './connection.js';
import { Primary, type PrimaryEvents } from './primary.js';
import { Refusal } from './refusal.js';
import { parseRedirect, parseSlots, type SlotRange } from './topology.js';

const SLOTS = 16384;
const CHECK_EVERY_MS = 1000;
const REFRESH_GAP_MS = 200;
/** How long a call waits for a slot that is on the move. */
const REDIRECTS_MS = 3000;
const NODES_ASKED = 3;

/**
 * Finds the primary of a slot. ioredis's own `Cluster` would resend a commit whose connection
 * broke, and does not tell which connection took a write, which WAIT must know.
 */
export class Router {
  readonly #address: Address;
  readonly #events: PrimaryEvents;
  readonly #primaries = new Map<string, Primary>();
  readonly #scouts = new Set<RedisConnection>();
  readonly #timer: NodeJS.Timeout;
  #owners: (Primary | undefined)[] = [];
  #nodes: readonly Endpoint[] = [];
  #refreshing = false;
  #closed = false;

  constructor(address: Address, events: PrimaryEvents) {
    this.#address = address;
    this.#events = events;
    this.#timer = setInterval(() => {
      for (const primary of this.primaries) primary.check().catch(() => this.#refreshSoon());
    }, CHECK_EVERY_MS).unref();
  }

  get primaries(): Primary[] {
    return [...this.#primaries.values()];
  }

  async start(): Promise<void> {
    if (this.#address.cluster) await this.#refresh(this.#address.seeds);
    else this.#owners = Array(SLOTS).fill(this.#primaryAt(this.#address.seeds[0] as Endpoint));
  }

  ownerOf(slot: number): Primary | undefined {
    return this.#owners[slot];
  }

  hasSlots(primary: Primary): boolean {
    return this.#owners.includes(primary);
  }

  /** Runs `action` on the slot's primary, and again wherever the cluster redirects it. */
  async at<T>(slot: number, action: (primary: Primary) => Promise<T>): Promise<T> {
    const deadline = performance.now() + REDIRECTS_MS;
    for (let attempt = 0; ; attempt++) {
      const primary = this.#owners[slot];
      try {
        if (this.#closed) throw new Refusal('it is closed');
        if (!primary) throw new Refusal(`no node of the Redis cluster serves slot ${slot}`);
        return await action(primary);
      } catch (error) {
        const [code, , target] = error instanceof Refusal ? error.reply.split(' ') : [];
        const migrating = code === 'ASK' || code === 'TRYAGAIN';
        if (!migrating) this.#refreshSoon();
        if (!(migrating || code === 'MOVED') || this.#closed || !this.#address.cluster) throw error;
        if (performance.now() > deadline) {
          throw new Refusal(`slot ${slot} of the Redis cluster is still being moved`);
        }
        // A map's keys are of no use until they are all in one place, so ASK is waited out too.
        if (migrating || attempt > 0) await delay(Math.min(5 * 2 ** attempt, 100));
        if (!migrating && !this.#closed) this.#redirect(slot, target as string, primary as Primary);
      }
    }
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    for (const each of [...this.#primaries.values(), ...this.#scouts]) each.close();
  }

  /** Where the reply says too little, the slot waits for the refresh that the reply has set off. */
  #redirect(slot: number, target: string, from: Primary): void {
    const endpoint = parseRedirect(target, from.endpoint);
    if (endpoint === undefined) return;
    const known = this.#nodes.find((node) => nameOf(node) === nameOf(endpoint));
    // Only CLUSTER SLOTS gives the name that a new node's certificate may have.
    if (known || !this.#address.tls) this.#owners[slot] = this.#primaryAt(known ?? endpoint);
  }

  #primaryAt(endpoint: Endpoint): Primary {
    const primary =
      this.#primaries.get(nameOf(endpoint)) ?? new Primary(this.#address, endpoint, this.#events);
    primary.endpoint = endpoint;
    this.#primaries.set(nameOf(endpoint), primary);
    return primary;
  }

  #refreshSoon(): void {
    if (!this.#address.cluster || this.#refreshing || this.#closed) return;
    this.#refreshing = true;
    const known = [...this.#address.seeds, ...this.#nodes];
    const start = Math.floor(Math.random() * known.length);
    const asked = [...known.slice(start), ...known.slice(0, start)].slice(0, NODES_ASKED);
    // A failed refresh is repeated by the next call or check that fails.
    void this.#refresh(asked)
      .catch(() => {})
      .then(() => delay(REFRESH_GAP_MS, undefined, { ref: false }))
      .then(() => {
        this.#refreshing = false;
      });
  }

  async #refresh(asked: readonly Endpoint[]): Promise<void> {
    const ranges = await Promise.any(asked.map((node) => this.#askForSlots(node)));
    if (this.#closed) return;
    const nodes = new Map<string, Endpoint>();
    this.#owners = Array(SLOTS);
    for (const { first, last, primary, replicas } of ranges) {
      for (const endpoint of [primary, ...replicas]) nodes.set(nameOf(endpoint), endpoint);
      this.#owners.fill(this.#primaryAt(primary), first, last + 1);
    }
    this.#nodes = [...nodes.values()];
    const owners = new Set(this.#owners);
    for (const [name, primary] of this.#primaries) {
      if (owners.has(primary)) continue;
      primary.close();
      this.#primaries.delete(name);
    }
  }

  async #askForSlots(from: Endpoint): Promise<SlotRange[]> {
    const scout = new RedisConnection(this.#address, from);
    this.#scouts.add(scout);
    try {
      await scout.connect();
      const ranges = parseSlots(await scout.send(['cluster', 'slots']), from);
      if (ranges.length === 0) throw new Refusal(`${scout.name} has not joined a cluster yet`);
      return ranges;
    } finally {
      scout.close();
      this.#scouts.delete(scout);
    }
  }
}
