import { randomBytes } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import { outcomeUnknown, unavailable } from '../failures.js';
import type { StoreOptions } from '../options.js';
import { rewind, snapshotOf } from '../rewind.js';
import type {
  Commit,
  Head,
  Health,
  LogPage,
  MapChange,
  MapRead,
  MapReadResult,
  Position,
  Snapshot,
  Store,
} from '../store.js';
import { type Address, parseAddress } from './address.js';
import { explainOpening } from './advice.js';
import { type CommitTarget, storeCommit } from './commit.js';
import { orStoreError, storeError } from './failures.js';
import { inChunks } from './in-chunks.js';
import { identify, inspect, takesWrites } from './inspect.js';
import { type Keyspace, storeKeyspace } from './layout.js';
import { Leases } from './leases.js';
import { Logs } from './logs.js';
import { MovingMap } from './moving-map.js';
import { Notices } from './notices.js';
import { Placements } from './placements.js';
import { readHead, readHeads, readMaps, readReceipts } from './reads.js';
import { Refusal } from './refusal.js';
import { Registry } from './registry.js';
import { Router } from './router.js';
import { loadCertificates } from './tls.js';
import { Trimmer } from './trim.js';

/** How often a snapshot of all maps starts over because a map was added meanwhile. */
const MAX_LISTINGS = 100;

export async function openRedisStore(location: string, options: StoreOptions): Promise<Store> {
  if (/[{}]/.test(options.redisPrefix)) {
    throw new SojournError(
      'INVALID_ARGUMENT',
      'The Redis prefix holds a brace, which would decide where a cluster puts the maps. Remove it.',
    );
  }
  const address = parseAddress(location);
  // A bad file is the caller's mistake, and is reported as one before any connection fails over it.
  if (address.tls) loadCertificates(address);
  const store = new RedisStore(address, options);
  try {
    await store.start();
  } catch (error) {
    await store.close();
    throw explainOpening(error);
  }
  return store;
}

class RedisStore implements Store {
  id = '';
  secret = '';
  readonly local = undefined;
  readonly #address: Address;
  readonly #prefix: string;
  readonly #warn: (message: string) => void;
  readonly #router: Router;
  readonly #placements: Placements;
  readonly #commitTarget: CommitTarget;
  readonly #notices: Notices;
  readonly #leases: Leases;
  readonly #registry: Registry;
  readonly #logs: Logs;
  readonly #trimmer: Trimmer;

  constructor(address: Address, options: StoreOptions) {
    const { retention } = options;
    const server = randomBytes(8).toString('hex');
    this.#address = address;
    this.#prefix = options.redisPrefix;
    this.#warn = (message) => options.warn(message);
    const router = new Router(address, {
      warn: this.#warn,
      message: (channel, message) => this.#notices.receive(channel, message),
    });
    this.#router = router;
    this.#commitTarget = { router, server, receiptMs: retention.receiptMs };
    this.#placements = new Placements(router, address.cluster, options);
    this.#notices = new Notices(router, this.#placements, server, this.#warn);
    this.#leases = new Leases(router, this.#notices, server);
    this.#registry = new Registry(router, storeKeyspace(this.#prefix));
    this.#logs = new Logs(router);
    this.#trimmer = new Trimmer(router, (map) => this.#placements.of(map), retention);
  }

  async start(): Promise<void> {
    await this.#router.start();
    await inspect(this.#router, this.#address, this.#prefix, this.#warn);
    ({ id: this.id, secret: this.secret } = await identify(
      this.#router,
      storeKeyspace(this.#prefix),
    ));
  }

  async maps(): Promise<Map<string, Head>> {
    const heads = new Map<string, Head>();
    await inChunks(await orStoreError(this.#registry.names()), async (map) => {
      const head = await this.#at(map, (keyspace) => readHead(this.#router, keyspace));
      if (head.revision > 0) heads.set(map, head);
    });
    return heads;
  }

  async checkGroup(maps: readonly string[]): Promise<void> {
    await orStoreError(this.#placements.ofGroup(maps));
  }

  async read(requests: readonly MapRead[], maxBytes: number): Promise<MapReadResult[]> {
    try {
      return await readMaps(this.#router, await this.#locate(requests), maxBytes);
    } catch (error) {
      throw this.#failure(error, requests);
    }
  }

  async *receipts(map: string, client: string, fromId: number): AsyncIterable<Uint8Array[]> {
    try {
      yield* readReceipts(this.#router, await this.#placements.of(map), client, fromId);
    } catch (error) {
      throw storeError(error);
    }
  }

  snapshot(map: string): Promise<Snapshot> {
    return this.#at(map, async (keyspace) =>
      snapshotOf(
        new MovingMap(this.#router, this.#logs, keyspace, await readHead(this.#router, keyspace)),
      ),
    );
  }

  async snapshots(maps: readonly string[] | 'all'): Promise<Map<string, Snapshot>> {
    if (maps !== 'all') return orStoreError(this.#snapshotsOf(maps));
    // A map is listed before its first commit, so a list that still holds afterwards missed none.
    let names = await orStoreError(this.#registry.names());
    for (let listing = 0; listing < MAX_LISTINGS; listing++) {
      const snapshots = await orStoreError(this.#snapshotsOf(names));
      names = await orStoreError(this.#registry.names());
      if (names.some((map) => !snapshots.has(map))) continue;
      return new Map([...snapshots].filter(([, { head }]) => head.revision > 0));
    }
    throw unavailable('maps are being added too fast to take a snapshot of all; name the maps');
  }

  async snapshotAt(map: string, position: Position): Promise<Snapshot | undefined> {
    // What is kept only as a grace to running snapshots starts no new one.
    const { head, commits } = await this.readLog(map, position.revision + 1, 1);
    if (commits.length === 0 && head.revision !== position.revision) return undefined;
    return this.#at(map, (keyspace) =>
      rewind(new MovingMap(this.#router, this.#logs, keyspace, head), position),
    );
  }

  admit(): undefined {}

  async commit(changes: readonly MapChange[]): Promise<boolean> {
    const located = await orStoreError(this.#prepareCommit(changes));
    if (located === undefined) return false;
    let conflicts: boolean[];
    try {
      conflicts = await storeCommit(this.#commitTarget, located);
    } catch (error) {
      for (const { map } of changes) this.#leases.release(map);
      if (error instanceof Refusal) throw this.#failure(error, changes);
      for (const { map } of changes) this.#notices.committed(map);
      throw outcomeUnknown(error);
    }
    const stored = !conflicts.includes(true);
    for (const [index, { map, keyspace, commit }] of located.entries()) {
      if (conflicts[index]) this.#leases.conflicted(map, keyspace);
      else this.#leases.ended(map);
      if (!stored || commit === undefined) continue;
      this.#trimmer.written(map);
      this.#notices.committed(map, commit);
    }
    return stored;
  }

  readLog(map: string, revision: number, maxBytes: number): Promise<LogPage> {
    return this.#at(map, (keyspace) => this.#logs.read(keyspace, revision, maxBytes));
  }

  follow(map: string, listener: (commit?: Commit) => void): () => void {
    return this.#notices.follow(map, listener);
  }

  async claim(map: string, ms: number, contended = false): Promise<void> {
    if (contended) await this.#at(map, async (keyspace) => this.#leases.contend(map, keyspace));
    await this.#leases.claim(map, ms);
  }

  release(map: string): void {
    this.#leases.release(map);
  }

  async trim(now: number): Promise<void> {
    this.#logs.dropPassed();
    // The maps that this server writes are trimmed even while the registry's node is down.
    const names = this.#registry.names();
    await orStoreError(this.#trimmer.trim(now, await names.catch(() => [])));
    await orStoreError(names);
    // Puts the id and the secret back if Redis lost them, so that servers that start later get the same.
    await orStoreError(identify(this.#router, storeKeyspace(this.#prefix), this));
  }

  async health(): Promise<Health> {
    const answers = this.#router.primaries.map((primary) =>
      takesWrites(this.#router, primary, this.#prefix),
    );
    return (await Promise.all(answers)).every(Boolean) ? 'ready' : 'unavailable';
  }

  async close(): Promise<void> {
    this.#notices.close();
    this.#router.close();
  }

  async #at<Result>(map: string, work: (keyspace: Keyspace) => Promise<Result>): Promise<Result> {
    try {
      return await work(await this.#placements.of(map));
    } catch (error) {
      throw this.#failure(error, [{ map }]);
    }
  }

  async #locate<Item extends { map: string }>(
    items: readonly Item[],
  ): Promise<(Item & { keyspace: Keyspace })[]> {
    const keyspaces = await this.#placements.ofGroup(items.map(({ map }) => map));
    return items.map((item, index) => ({ ...item, keyspace: keyspaces[index] as Keyspace }));
  }

  #failure(error: unknown, items: readonly { map: string }[]): Error {
    if (error instanceof Refusal && error.reply.startsWith('RELOCATED')) {
      for (const { map } of items) this.#placements.forget(map);
    }
    return storeError(error);
  }

  /** Undefined if another server has just put one of the maps somewhere else. */
  async #prepareCommit(
    changes: readonly MapChange[],
  ): Promise<(MapChange & { keyspace: Keyspace })[] | undefined> {
    const located = await this.#locate(changes);
    for (const { map, keyspace, commit } of located) {
      if (commit === undefined) continue;
      const { revision } = commit.head;
      await this.#registry.beforeCommit(map, revision);
      if (revision === 1 && !(await this.#placements.settle(map, keyspace))) return undefined;
    }
    return located;
  }

  async #snapshotsOf(maps: readonly string[]): Promise<Map<string, Snapshot>> {
    const groups = new Map<number, [map: string, keyspace: Keyspace][]>();
    await inChunks(maps, async (map) => {
      const keyspace = await this.#placements.of(map);
      const slot = this.#address.cluster ? keyspace.slot : 0;
      if (!groups.has(slot)) groups.set(slot, []);
      groups.get(slot)?.push([map, keyspace]);
    });
    const snapshots = new Map<string, Snapshot>();
    await inChunks([...groups.values()], async (group) => {
      const heads = await readHeads(
        this.#router,
        group.map(([, keyspace]) => keyspace),
      );
      for (const [index, [map, keyspace]] of group.entries()) {
        snapshots.set(
          map,
          snapshotOf(new MovingMap(this.#router, this.#logs, keyspace, heads[index] as Head)),
        );
      }
    });
    return snapshots;
  }
}
