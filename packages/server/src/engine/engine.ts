import { SojournError } from '@sojourn/serializer';
import { compareKeys, type MapCall } from '@sojourn/serializer/protocol';
import { expected } from '../errors.js';
import type { Visitor } from '../sandbox/visitor.js';
import type { Services } from '../services.js';
import type { Snapshot } from '../store/store.js';
import type { Caller } from './caller.js';
import { MapActor } from './map-actor.js';
import { MapCensus } from './map-census.js';
import { Operation, SNAPSHOT } from './operation.js';
import { ValueCache } from './value-cache.js';

const SWEEP_MS = 5000;
const SWEEPS_PER_SURVEY = 3;
const MIN_SWEEP_MS = 50;

/** Hands each call to the actor of its map, and does the upkeep that no call asks for. */
export class Engine {
  readonly #services: Services;
  readonly #actors = new Map<string, MapActor>();
  readonly #cache: ValueCache | undefined;
  readonly #census: MapCensus;
  #sweeper: NodeJS.Timeout | undefined;
  #sweeping: Promise<void> | undefined;
  #sweeps = 0;
  #closed = false;
  readonly #warn = (error: unknown): void => {
    const { monitor } = this.#services;
    monitor.log.warn({ reason: expected(error, monitor).message }, 'upkeep of the store failed');
  };

  constructor(services: Services) {
    const { store, limits, monitor } = services;
    this.#services = services;
    this.#cache = store.shared ? undefined : new ValueCache(limits.valueCacheBytes);
    this.#census = new MapCensus(limits);
    monitor.gauge('maps', 'Maps that hold entries.', () => this.#census.count);
  }

  async start(): Promise<void> {
    // One Redis node that is down must not keep the maps of the others from being served.
    await this.#survey().catch(this.#warn);
    const { logMs } = this.#services.limits;
    const sweep = (): void => {
      this.#sweeping ??= this.#sweep().finally(() => {
        this.#sweeping = undefined;
      });
    };
    this.#sweeper = setInterval(sweep, Math.min(SWEEP_MS, Math.max(MIN_SWEEP_MS, logMs / 2)));
  }

  /** The answer goes to the caller. */
  submit(caller: Caller, call: MapCall<Visitor>, firstSentAt: number): void {
    this.#actor(call[2]).submit(new Operation(caller, call, firstSentAt));
  }

  /** Holds the caller's earlier calls on the map, and none of its later ones. */
  snapshot(caller: Caller, map: string): Promise<Snapshot> {
    return new Promise((resolve, reject) => {
      const deliver = (result: Snapshot | SojournError): void => {
        if (result instanceof SojournError) reject(result);
        else resolve(result);
      };
      this.#actor(map).submit(new Operation(caller, [SNAPSHOT, 0, map, deliver]));
    });
  }

  /** For work that belongs to no one caller. */
  sharedSnapshot(map: string): Promise<Snapshot> {
    return this.#actor(map).snapshot();
  }

  /** For an expiry that another server set: it may not live to carry it out. */
  expectExpiry(map: string, at: number): void {
    if (at > 0 && !this.#closed) this.#actor(map).expectExpiry(at);
  }

  async maps(): Promise<string[]> {
    const heads = await this.#services.store.maps();
    const occupied = [...heads].filter(([, { size }]) => size > 0);
    return occupied.map(([map]) => map).sort(compareKeys);
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#sweeper);
    await this.#sweeping;
    await Promise.all([...this.#actors.values()].map((actor) => actor.close()));
  }

  #actor(map: string): MapActor {
    let actor = this.#actors.get(map);
    if (actor === undefined) {
      // One that was dropped can still be woken, and must not take its successor with it.
      const onIdle = (): void => {
        if (this.#actors.get(map) === actor) this.#actors.delete(map);
      };
      actor = new MapActor(this.#services, map, {
        cache: this.#cache,
        census: this.#census,
        onIdle,
      });
      this.#actors.set(map, actor);
    }
    return actor;
  }

  async #survey(): Promise<void> {
    const heads = await this.#services.store.maps();
    this.#census.recount(heads);
    for (const [map, { nextExpiry }] of heads) this.expectExpiry(map, nextExpiry);
  }

  async #sweep(): Promise<void> {
    const { store, limits } = this.#services;
    // An actor is kept while there is room, since its cached values go with it.
    for (const [map, actor] of this.#actors) {
      if (this.#actors.size <= limits.maps) break;
      if (actor.isIdle) this.#actors.delete(map);
    }
    const surveys = store.shared && ++this.#sweeps % SWEEPS_PER_SURVEY === 0;
    await store.trim(Date.now()).catch(this.#warn);
    if (surveys) await this.#survey().catch(this.#warn);
  }
}
