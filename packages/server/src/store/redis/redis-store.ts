import { randomBytes } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import { outcomeUnknown, unavailable } from '../failures.js';
import type { StoreOptions } from '../options.js';
import { rewind, snapshotOf } from '../rewind.js';
import type { StoreFull } from '../room.js';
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
import {
  type CommitOutcome,
  type CommitTarget,
  type LocatedChange,
  storeCommit,
} from './commit.js';
import { orStoreError, storeError } from './failures.js';
import { inChunks } from './in-chunks.js';
import { healthOf, identify, inspect } from './inspect.js';
import { type Keyspace, storeKeyspace } from './layout.js';
import { Leases } from './leases.js';
import { Logs } from './logs.js';
import { Memory, type NodeMemory } from './memory.js';
import { MovingMap } from './moving-map.js';
import { Notices } from './notices.js';
import { Placements } from './placements.js';
import { Readers } from './readers.js';
import { readHead, readHeads, readLogPage, readMaps, readReceipts } from './reads.js';
import { isRefusal, Refusal } from './refusal.js';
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
  readonly isOneGroup: boolean;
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
  readonly #memory: Memory;
  readonly #readers: Readers;
  readonly #trimmer: Trimmer;

  constructor(address: Address, options: StoreOptions) {
    const { retention } = options;
    const server = randomBytes(8).toString('hex');
    this.#address = address;
    this.isOneGroup = !address.cluster;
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
    this.#registry = new Registry(router, storeKeyspace(this.#prefix), address.cluster);
    this.#logs = new Logs(router);
    this.#memory = new Memory(router, this.#warn);
    this.#readers = new Readers(router, retention);
    this.#trimmer = new Trimmer({
      router,
      registry: this.#registry,
      placements: this.#placements,
      memory: this.#memory,
      retention,
      isFollowed: (map) => this.#notices.isFollowed(map),
    });
  }

  async start(): Promise<void> {
    await this.#router.start();
    await inspect(this.#router, this.#address, this.#prefix, this.#warn);
    ({ id: this.id, secret: this.secret } = await identify(
      this.#router,
      storeKeyspace(this.#prefix),
    ));
    await this.#memory.measure();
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

  read(requests: readonly MapRead[], maxBytes: number): Promise<MapReadResult[]> {
    const maps = requests.map(({ map }) => map);
    return this.#wherePlaced(maps, async () =>
      readMaps(this.#router, await this.#locate(requests), maxBytes),
    );
  }

  async *receipts(map: string, client: string, fromId: number): AsyncIterable<Uint8Array[]> {
    try {
      yield* readReceipts(this.#router, await this.#placements.of(map), client, fromId);
    } catch (error) {
      throw storeError(error);
    }
  }

  snapshot(map: string): Promise<Snapshot> {
    return this.#at(map, async (keyspace) => snapshotOf(await this.#openMap(keyspace)));
  }

  async snapshots(maps: readonly string[] | 'all'): Promise<Map<string, Snapshot>> {
    if (maps !== 'all') return this.#wherePlaced(maps, () => this.#snapshotsOf(maps));
    // A map is listed before it gets entries, so a list that still holds afterwards missed none.
    let names = await orStoreError(this.#registry.names());
    for (let listing = 0; listing < MAX_LISTINGS; listing++) {
      const snapshots = await this.snapshots(names);
      let kept = new Map<string, Snapshot>();
      try {
        names = await orStoreError(this.#registry.names());
        if (names.some((map) => !snapshots.has(map))) continue;
        kept = new Map([...snapshots].filter(([, { head }]) => head.revision > 0));
        return kept;
      } finally {
        for (const [map, snapshot] of snapshots) if (!kept.has(map)) snapshot.close();
      }
    }
    throw unavailable('maps are being added too fast to take a snapshot of all; name the maps');
  }

  snapshotAt(map: string, position: Position): Promise<Snapshot | undefined> {
    return this.#at(map, async (keyspace) => {
      // What is kept only as a grace to open snapshots starts no new one.
      const page = { revision: position.revision + 1, maxBytes: 1, inGrace: false };
      const { head, commits } = await readLogPage(this.#router, keyspace, page);
      if (commits.length === 0 && head.revision !== position.revision) return undefined;
      return rewind(await this.#openMap(keyspace), position);
    });
  }

  admit(bytes: number, rows: number, map: string): StoreFull | undefined {
    const slot = this.#address.cluster ? this.#placements.last(map).slot : 0;
    return this.#memory.at(slot)?.admit(bytes, rows);
  }

  async commit(changes: readonly MapChange[]): Promise<boolean> {
    const located = await orStoreError(this.#locate(changes));
    const node = this.#memory.at((located[0] as LocatedChange).keyspace.slot);
    let outcome: CommitOutcome | undefined;
    try {
      outcome = await this.#store(located, node);
    } catch (error) {
      for (const { map } of changes) this.#leases.release(map);
      if (node !== undefined && isRefusal(error, 'OOM')) {
        await node.measure();
        throw node.refusal();
      }
      if (isRefusal(error, 'RELOCATED'))
        for (const { map } of changes) this.#placements.forget(map);
      if (error instanceof Refusal || error instanceof SojournError) throw storeError(error);
      for (const { map } of changes) this.#notices.committed(map);
      throw outcomeUnknown(error);
    }
    if (outcome === undefined) return false;
    const stored = !outcome.conflicts.includes(true);
    for (const [index, { map, keyspace, commit }] of located.entries()) {
      if (outcome.conflicts[index]) this.#leases.conflicted(map, keyspace);
      else this.#leases.ended(map);
      if (stored && commit !== undefined) this.#notices.committed(map, commit);
    }
    if (!stored) return false;
    const written = changes.flatMap(({ map, commit }) => (commit ? [map] : []));
    await this.#trimmer.written(written, node, outcome.loggedBytes);
    for (const { commit } of changes) await node?.committed(commit?.writes ?? []);
    return true;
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
    this.#placements.dropExpired();
    this.#leases.dropIdle();
    await orStoreError(this.#trimmer.sweep(now));
    // Puts the id and the secret back if Redis lost them, so that servers that start later get the same.
    await orStoreError(identify(this.#router, storeKeyspace(this.#prefix), this));
  }

  async health(): Promise<Health> {
    const answers = await Promise.all(
      this.#router.primaries.map((primary) => healthOf(this.#router, primary, this.#prefix)),
    );
    if (answers.includes('unavailable')) return 'unavailable';
    await this.#memory.measure();
    const isFull = answers.includes('full') || this.#memory.nodes.some((node) => node.isFull);
    return isFull ? 'full' : 'ready';
  }

  async close(): Promise<void> {
    this.#notices.close();
    this.#memory.close();
    this.#readers.close();
    this.#router.close();
  }

  #at<Result>(map: string, work: (keyspace: Keyspace) => Promise<Result>): Promise<Result> {
    return this.#wherePlaced([map], async () => work(await this.#placements.of(map)));
  }

  /** A map that was forgotten may have started again in a group, while this server remembers its old place. */
  async #wherePlaced<Result>(
    maps: readonly string[],
    work: () => Promise<Result>,
  ): Promise<Result> {
    try {
      return await work();
    } catch (error) {
      if (!isRefusal(error, 'RELOCATED')) throw storeError(error);
      for (const map of maps) this.#placements.forget(map);
      return orStoreError(work());
    }
  }

  async #locate<Item extends { map: string }>(
    items: readonly Item[],
  ): Promise<(Item & { keyspace: Keyspace })[]> {
    const keyspaces = await this.#placements.ofGroup(items.map(({ map }) => map));
    return items.map((item, index) => ({ ...item, keyspace: keyspaces[index] as Keyspace }));
  }

  /** Undefined if another server has just put one of the maps somewhere else. */
  async #store(
    changes: readonly LocatedChange[],
    node: NodeMemory | undefined,
    listsAll = false,
  ): Promise<CommitOutcome | undefined> {
    const listed: LocatedChange[] = [];
    for (const change of changes) {
      const { map, keyspace, commit } = change;
      if (commit === undefined || (commit.head.revision > 1 && !listsAll)) {
        listed.push(change);
        continue;
      }
      const settle = (): Promise<boolean> => this.#placements.settle(map, keyspace);
      const listing = await orStoreError(this.#registry.list(map, keyspace, settle));
      if (listing === undefined) return undefined;
      listed.push({ ...change, listing });
    }
    try {
      return await storeCommit(this.#commitTarget, listed, this.#trimmer.maxLogBytes(node));
    } catch (error) {
      // Only the script can tell that a map which was written before has been unlisted since.
      if (listsAll || !isRefusal(error, 'UNLISTED')) throw error;
      return this.#store(changes, node, true);
    }
  }

  async #openMap(keyspace: Keyspace): Promise<MovingMap> {
    const endHold = await this.#readers.hold(keyspace);
    try {
      return new MovingMap(this.#router, keyspace, await readHead(this.#router, keyspace), endHold);
    } catch (error) {
      endHold();
      throw error;
    }
  }

  async #snapshotsOf(maps: readonly string[]): Promise<Map<string, Snapshot>> {
    const keyspaces = new Map<string, Keyspace>();
    await inChunks(maps, async (map) => void keyspaces.set(map, await this.#placements.of(map)));
    const groups = new Map<number, { map: string; keyspace: Keyspace; endHold: () => void }[]>();
    await inChunks([...keyspaces], async ([map, keyspace]) => {
      const endHold = await this.#readers.hold(keyspace);
      const slot = this.#address.cluster ? keyspace.slot : 0;
      if (!groups.has(slot)) groups.set(slot, []);
      groups.get(slot)?.push({ map, keyspace, endHold });
    });
    const snapshots = new Map<string, Snapshot>();
    try {
      await inChunks([...groups.values()], async (group) => {
        const heads = await readHeads(
          this.#router,
          group.map(({ keyspace }) => keyspace),
        );
        for (const [index, { map, keyspace, endHold }] of group.entries()) {
          const source = new MovingMap(this.#router, keyspace, heads[index] as Head, endHold);
          snapshots.set(map, snapshotOf(source));
        }
      });
    } catch (error) {
      for (const { endHold } of [...groups.values()].flat()) endHold();
      throw error;
    }
    return snapshots;
  }
}
