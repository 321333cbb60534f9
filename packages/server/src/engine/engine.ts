import { zoneRefusal } from '@sojourn/serializer/internal';
import { compareKeys, type Trial } from '@sojourn/serializer/protocol';
import { expected } from '../base/errors.js';
import type { SharedSlice } from '../base/pacing.js';
import { decodeCatalog } from '../indexes/catalog-record.js';
import type { TrialRequest } from '../indexes/trial.js';
import type { Range } from '../model/key-range.js';
import type { Sight, SignIn } from '../rules/sign-in.js';
import { EMPTY_HEAD, type Head, type Snapshot } from '../store/store.js';
import type { Services } from '../transaction/services.js';
import type { Principal } from '../transaction/transaction.js';
import { decodeTrigger } from '../triggers/definition.js';
import { Call } from './call.js';
import type { Caller } from './caller.js';
import type { EngineContext } from './context.js';
import { type BuildWatcher, IndexBuilder } from './index-builder.js';
import { addIndex, type IndexOptions, recordOf } from './index-calls.js';
import { mayBeStale, renewIndexes } from './index-renewal.js';
import type { EngineRequest, Task } from './request.js';
import { Sequencer } from './sequencer.js';
import {
  freshSnapshots,
  latestSight,
  onlySnapshot,
  type SnapshotOptions,
  type Snapshots,
} from './snapshots.js';
import { TimerWatch } from './timer-watch.js';
import { tryTriggers } from './trigger-trial.js';
import { type ViewCall, ViewRunner } from './view-runner.js';

const SWEEP_MS = 5000;
const SWEEPS_PER_SURVEY = 3;
const MIN_SWEEP_MS = 50;

/** The way in to the sequencer, and the periodic work that no call asks for. */
export class Engine {
  readonly #context: EngineContext;
  readonly #sequencer: Sequencer;
  readonly #builder: IndexBuilder;
  #timerWatch: TimerWatch | undefined;
  #sweeper: NodeJS.Timeout | undefined;
  #sweeping: Promise<void> | undefined;
  #sweeps = 0;
  readonly #warn = (error: unknown): void => {
    const { monitor } = this.#context;
    monitor.log.warn(
      { reason: expected(error, monitor).message },
      'maintenance of the store failed',
    );
  };

  constructor(services: Services) {
    this.#sequencer = new Sequencer(services, (map, name) => this.#builder.noteDrop(map, name));
    this.#context = this.#sequencer.context;
    this.#builder = new IndexBuilder(this.#context);
    const { mapLimit } = this.#context;
    services.monitor.gauge(
      'maps',
      'Maps that hold entries, indexes or triggers.',
      () => mapLimit.count,
    );
  }

  async start(): Promise<void> {
    const { store, links } = this.#context;
    if (!store.local) {
      const watch = new TimerWatch(store, {
        survey: () => this.#survey(),
        look: async (map) =>
          this.#noteHead(map, (await store.read([{ map, keys: [] }], 0))[0]?.head),
      });
      links.onChange = (map, hasTriggers) => watch.set(map, hasTriggers);
      this.#timerWatch = watch;
    }
    // One Redis node that is down must not keep the maps of the others from being served.
    await this.#survey()
      .then((heads) => this.#renewIndexes(heads).then(() => this.#reportUnusableTriggers(heads)))
      .catch(this.#warn);
    const { logMs } = this.#context.limits;
    const sweep = (): void => {
      this.#sweeping ??= this.#sweep().finally(() => {
        this.#sweeping = undefined;
      });
    };
    this.#sweeper = setInterval(sweep, Math.min(SWEEP_MS, Math.max(MIN_SWEEP_MS, logMs / 2)));
  }

  /** The answer goes to the caller. `firstSentAt` is for a write that was sent before, or else 0. */
  submit(caller: Caller, id: number, request: EngineRequest, firstSentAt: number): void {
    const { mapNamed, runner } = this.#context;
    const maps =
      'map' in request ? mapNamed(request.map).alone : [...new Set(request.maps)].map(mapNamed);
    this.#sequencer.submit(new Call(runner, caller, id, request, maps, firstSentAt));
  }

  /** The snapshot holds the caller's earlier calls on the map, and none of its later ones. */
  snapshot(caller: Caller, map: string, followedRange?: Range): Promise<Sight> {
    return this.#inOrder(caller, 'snapshot', map, () =>
      this.latestSight(caller.signIn, map, followedRange),
    );
  }

  /** Resolves once the caller's earlier calls on the map are durable. */
  afterCalls(caller: Caller, map: string): Promise<void> {
    return this.#inOrder(caller, 'snapshot', map, async () => {});
  }

  viewRunner(call: ViewCall, principal: Principal, slice: SharedSlice): ViewRunner {
    return new ViewRunner(this.#context, call, principal, slice);
  }

  /** Resolves once the index is ready. If `signal` aborts first, the build goes on. */
  async createIndex(
    caller: Caller,
    map: string,
    options: IndexOptions,
    watcher: BuildWatcher,
  ): Promise<void> {
    const { catalogs } = this.#context;
    const defined = catalogs.indexOf(recordOf(options, this.#context));
    // An `await` with nothing to wait for would let the caller's later calls go first.
    const wanted = defined instanceof Promise ? await defined : defined;
    const { codes, locale } = options.visitor;
    const zone = options.isRestored ? undefined : locale?.timeZone;
    const refusal = zone ? zoneRefusal('The function of the index', codes, zone) : undefined;
    const add = (): Promise<void> => addIndex(this.#context, caller, map, wanted, refusal);
    do await this.#inOrder(caller, 'createIndex', map, add);
    while (!(await this.#builder.whenBuilt(map, wanted, watcher)));
  }

  tryTriggers(caller: Caller, request: TrialRequest): Promise<Trial['refusal']> {
    const work = (): Promise<Trial['refusal']> => tryTriggers(this.#context, caller, request);
    return this.#inOrder(caller, 'snapshot', request.map, work);
  }

  /** These snapshots wait for no caller's calls. They hold no part of a transaction without the rest. */
  snapshots(
    maps: readonly string[] | 'all',
    options?: Pick<SnapshotOptions, 'followedRange' | 'keepsTimers'>,
  ): Promise<Snapshots> {
    return freshSnapshots(this.#context, maps, { now: Date.now(), ...options });
  }

  async latestSnapshot(map: string, followedRange?: Range): Promise<Snapshot> {
    return onlySnapshot(await this.snapshots([map], { followedRange }));
  }

  /** The same, with what the user may see of it. */
  latestSight(signIn: SignIn | undefined, map: string, followedRange?: Range): Promise<Sight> {
    return latestSight(this.#context, signIn, map, followedRange);
  }

  /** For an expiry that another server set, since that server may not live to carry it out. */
  expectExpiry(map: string, at: number): void {
    if (at > 0) this.#sequencer.expectExpiry(this.#context.mapNamed(map), at);
  }

  async maps(): Promise<string[]> {
    const heads = await this.#context.store.maps();
    const occupied = [...heads].filter(([, { size }]) => size > 0);
    return occupied.map(([map]) => map).sort(compareKeys);
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper);
    await this.#timerWatch?.close();
    await this.#sweeping;
    await this.#builder.close();
    await this.#sequencer.close();
  }

  #inOrder<Result>(
    caller: Caller,
    kind: Task['kind'],
    map: string,
    work: () => Promise<Result>,
  ): Promise<Result> {
    return new Promise((resolve, reject) =>
      this.submit(caller, 0, { kind, map, run: () => work().then(resolve), reject }, 0),
    );
  }

  async #survey(): Promise<Map<string, Head>> {
    const heads = await this.#context.store.maps();
    this.#context.mapLimit.recount(heads);
    for (const [map, head] of heads) {
      this.#noteHead(map, head);
      if (decodeCatalog(head.catalog).indexes.some(({ state }) => state !== 'ready'))
        this.#builder.resume(map);
    }
    return heads;
  }

  #noteHead(map: string, { nextExpiry, catalog }: Head = EMPTY_HEAD): void {
    const { triggers } = decodeCatalog(catalog);
    const named = triggers.flatMap((bytes) => decodeTrigger(bytes).maps);
    this.#context.links.note(map, triggers.length > 0 ? named : undefined);
    this.expectExpiry(map, nextExpiry);
  }

  /** Before any call is taken, so that no write slips past a unique index meanwhile. */
  async #renewIndexes(heads: ReadonlyMap<string, Head>): Promise<void> {
    for (const [map, { catalog }] of heads) {
      if (!decodeCatalog(catalog).indexes.some(mayBeStale)) continue;
      await renewIndexes(this.#context, this.#context.mapNamed(map));
      await this.#builder.finishRenewal(map);
    }
  }

  async #reportUnusableTriggers(heads: ReadonlyMap<string, Head>): Promise<void> {
    const { catalogs, links, monitor } = this.#context;
    for (const [map, { catalog }] of heads) {
      for (const { name, visitor } of links.has(map)
        ? (await catalogs.load(catalog)).triggers
        : []) {
        if (!(visitor instanceof Error)) continue;
        const fields = { map, trigger: name, reason: visitor.message };
        monitor.log.warn(fields, 'a trigger cannot run, so its map takes no writes');
      }
    }
  }

  async #sweep(): Promise<void> {
    const { store } = this.#context;
    this.#sequencer.dropIdleMaps();
    const surveys = !store.local && ++this.#sweeps % SWEEPS_PER_SURVEY === 0;
    await store.trim(Date.now()).catch(this.#warn);
    if (surveys) await this.#survey().catch(this.#warn);
  }
}
