import { SojournError } from '@sojourn/serializer';
import { zoneRefusal } from '@sojourn/serializer/internal';
import { compareKeys } from '@sojourn/serializer/protocol';
import { expected } from '../base/errors.js';
import { decodeCatalog } from '../indexes/catalog-record.js';
import type { Range } from '../model/key-range.js';
import type { Head, Snapshot } from '../store/store.js';
import { MapState } from '../transaction/map-state.js';
import type { Services } from '../transaction/services.js';
import { Call } from './call.js';
import type { Caller } from './caller.js';
import { type BuildWatcher, IndexBuilder } from './index-builder.js';
import { type IndexOptions, recordOf } from './index-calls.js';
import { mayBeStale, renewIndexes } from './index-renewal.js';
import type { EngineRequest } from './request.js';
import { Sequencer } from './sequencer.js';
import type { Snapshots } from './snapshots.js';
import { freshSnapshots, onlySnapshot } from './snapshots.js';

const SWEEP_MS = 5000;
const SWEEPS_PER_SURVEY = 3;
const MIN_SWEEP_MS = 50;

/** The way in to the sequencer, and the periodic work that no call asks for. */
export class Engine {
  readonly #services: Services;
  readonly #sequencer: Sequencer;
  readonly #builder: IndexBuilder;
  readonly #maps = new Map<string, MapState>();
  #sweeper: NodeJS.Timeout | undefined;
  #sweeping: Promise<void> | undefined;
  #sweeps = 0;
  readonly #warn = (error: unknown): void => {
    const { monitor } = this.#services;
    monitor.log.warn(
      { reason: expected(error, monitor).message },
      'maintenance of the store failed',
    );
  };

  constructor(services: Services) {
    this.#services = services;
    this.#sequencer = new Sequencer(
      services,
      (map) => {
        // A map that has been written is kept until a sweep, since it is likely to be used again.
        if (map.head.revision === 0) this.#dropIfIdle(map);
      },
      (map, name) => this.#builder.noteDrop(map, name),
    );
    this.#builder = new IndexBuilder(this.#sequencer.context, (name) => this.#map(name));
    const { mapLimit } = this.#sequencer.context;
    services.monitor.gauge('maps', 'Maps that hold entries or indexes.', () => mapLimit.count);
  }

  async start(): Promise<void> {
    // One Redis node that is down must not keep the maps of the others from being served.
    await this.#survey()
      .then((heads) => this.#renewIndexes(heads))
      .catch(this.#warn);
    const { logMs } = this.#services.limits;
    const sweep = (): void => {
      this.#sweeping ??= this.#sweep().finally(() => {
        this.#sweeping = undefined;
      });
    };
    this.#sweeper = setInterval(sweep, Math.min(SWEEP_MS, Math.max(MIN_SWEEP_MS, logMs / 2)));
  }

  /** The answer goes to the caller. `firstSentAt` is for a write that was sent before, or else 0. */
  submit(caller: Caller, id: number, request: EngineRequest, firstSentAt: number): void {
    const maps = 'map' in request ? this.#map(request.map).alone : this.#distinct(request.maps);
    this.#sequencer.submit(new Call(this.#services.runner, caller, id, request, maps, firstSentAt));
  }

  #distinct(names: readonly string[]): readonly MapState[] {
    if (names.length === 1) return this.#map(names[0] as string).alone;
    return [...new Set(names)].map((name) => this.#map(name));
  }

  /** The snapshot holds the caller's earlier calls on the map, and none of its later ones. */
  snapshot(caller: Caller, map: string, followedRange?: Range): Promise<Snapshot> {
    return new Promise((resolve, reject) => {
      const deliver = (result: Snapshot | SojournError): void => {
        if (result instanceof SojournError) reject(result);
        else resolve(result);
      };
      this.submit(caller, 0, { kind: 'snapshot', map, followedRange, deliver }, 0);
    });
  }

  /** Resolves once the index is ready. If `signal` aborts first, the build goes on. */
  async createIndex(
    caller: Caller,
    map: string,
    options: IndexOptions,
    { signal, onProgress }: BuildWatcher,
  ): Promise<void> {
    const { catalogs } = this.#services;
    const defined = catalogs.indexOf(recordOf(options, this.#services));
    const wanted = defined instanceof Promise ? await defined : defined;
    const { codes, locale } = options.visitor;
    const zone = options.isRestored ? undefined : locale?.timeZone;
    const refusal = zone ? zoneRefusal('The function of the index', codes, zone) : undefined;
    let isReady = false;
    while (!isReady) {
      await new Promise<void>((resolve, reject) => {
        const deliver = (error: SojournError | undefined): void =>
          error ? reject(error) : resolve();
        this.submit(caller, 0, { kind: 'createIndex', map, wanted, refusal, deliver }, 0);
      });
      isReady = await this.#builder.whenBuilt(map, wanted, { signal, onProgress });
    }
  }

  /** These snapshots wait for no caller's calls. They hold no part of a transaction without the rest. */
  snapshots(maps: readonly string[] | 'all', followedRange?: Range): Promise<Snapshots> {
    const options = { now: Date.now(), followedRange };
    return freshSnapshots(this.#sequencer.context, maps, (name) => this.#map(name), options);
  }

  async latestSnapshot(map: string, followedRange?: Range): Promise<Snapshot> {
    return onlySnapshot(await this.snapshots([map], followedRange));
  }

  /** For an expiry that another server set, since that server may not live to carry it out. */
  expectExpiry(map: string, at: number): void {
    if (at > 0) this.#sequencer.expectExpiry(this.#map(map), at);
  }

  async maps(): Promise<string[]> {
    const heads = await this.#services.store.maps();
    const occupied = [...heads].filter(([, { size }]) => size > 0);
    return occupied.map(([map]) => map).sort(compareKeys);
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper);
    await this.#sweeping;
    await this.#builder.close();
    await this.#sequencer.close([...this.#maps.values()]);
  }

  #map(name: string): MapState {
    let map = this.#maps.get(name);
    if (map === undefined) {
      map = new MapState(name);
      this.#maps.set(name, map);
    }
    return map;
  }

  #dropIfIdle(map: MapState): void {
    // A stale `MapState` must not delete a newer one of the same name.
    if (this.#sequencer.isIdle(map) && this.#maps.get(map.name) === map)
      this.#maps.delete(map.name);
  }

  async #survey(): Promise<Map<string, Head>> {
    const heads = await this.#services.store.maps();
    this.#sequencer.context.mapLimit.recount(heads);
    for (const [map, { nextExpiry, catalog }] of heads) {
      this.expectExpiry(map, nextExpiry);
      if (decodeCatalog(catalog).some(({ state }) => state !== 'ready')) this.#builder.resume(map);
    }
    return heads;
  }

  /** Before any call is taken, so that no write slips past a unique index meanwhile. */
  async #renewIndexes(heads: ReadonlyMap<string, Head>): Promise<void> {
    for (const [map, { catalog }] of heads) {
      if (!decodeCatalog(catalog).some(mayBeStale)) continue;
      await renewIndexes(this.#sequencer.context, this.#map(map));
      await this.#builder.finish(map);
    }
  }

  async #sweep(): Promise<void> {
    const { store } = this.#services;
    for (const map of this.#maps.values()) this.#dropIfIdle(map);
    const surveys = !store.local && ++this.#sweeps % SWEEPS_PER_SURVEY === 0;
    await store.trim(Date.now()).catch(this.#warn);
    if (surveys) await this.#survey().catch(this.#warn);
  }
}
