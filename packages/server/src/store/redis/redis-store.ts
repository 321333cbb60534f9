import { randomBytes } from 'node:crypto';
import { SojournError } from '@sojourn/serializer';
import { orUnavailable, outcomeUnknown, unavailable } from '../failures.js';
import type { StoreOptions } from '../options.js';
import { rewind, snapshotOf } from '../rewind.js';
import type {
  Commit,
  Head,
  LogPage,
  Position,
  ReadRequest,
  ReadResult,
  Receipts,
  Snapshot,
  Store,
} from '../store.js';
import { type Address, parseAddress } from './address.js';
import { type Committer, confirm, storeCommit } from './commit.js';
import { Refusal } from './connection.js';
import { inGroups } from './in-groups.js';
import { explainOpening, identify, inspect, takesWrites } from './inspect.js';
import { mapPlace, type Place, storePlace } from './layout.js';
import { LiveMap } from './live-map.js';
import { Notices } from './notices.js';
import { readHead, readKeys, readLogPage } from './reads.js';
import { Registry } from './registry.js';
import { Router } from './router.js';
import { Trimmer } from './trim.js';
import { Turns } from './turns.js';

export async function openRedisStore(location: string, options: StoreOptions): Promise<Store> {
  if (/[{}]/.test(options.redisPrefix)) {
    throw new SojournError(
      'INVALID_ARGUMENT',
      'The Redis prefix holds a brace, which would decide where a cluster puts the maps. Remove it.',
    );
  }
  const store = new RedisStore(parseAddress(location), options);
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
  readonly shared = true;
  readonly #address: Address;
  readonly #prefix: string;
  readonly #warn: (message: string) => void;
  readonly #router: Router;
  readonly #committer: Committer;
  readonly #notices: Notices;
  readonly #turns: Turns;
  readonly #registry: Registry;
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
    this.#committer = { router, server, receiptMs: retention.receiptMs };
    this.#notices = new Notices(router, server, this.#warn);
    this.#turns = new Turns(router, this.#notices, server);
    this.#registry = new Registry(router, storePlace(this.#prefix));
    this.#trimmer = new Trimmer(router, (map) => this.#place(map), retention);
  }

  async start(): Promise<void> {
    await this.#router.start();
    await inspect(this.#router, this.#address, this.#prefix, this.#warn);
    this.id = await identify(this.#router, storePlace(this.#prefix));
  }

  async maps(): Promise<Map<string, Head>> {
    const heads = new Map<string, Head>();
    await inGroups(await orUnavailable(this.#registry.names()), async (map) => {
      const head = await orUnavailable(readHead(this.#router, this.#place(map)));
      if (head.revision > 0) heads.set(map, head);
    });
    return heads;
  }

  async read(map: string, request: ReadRequest): Promise<ReadResult> {
    const place = this.#place(map);
    const result = await orUnavailable(readKeys(this.#router, place, request));
    // A receipt acknowledges a write, and the commit that left it may have reached no replica.
    if (result.clients.some(({ outcomes }) => outcomes.length > 0)) {
      await orUnavailable(confirm(this.#router, place, result.head));
    }
    return result;
  }

  async snapshot(map: string): Promise<Snapshot> {
    const place = this.#place(map);
    const head = await orUnavailable(readHead(this.#router, place));
    return snapshotOf(new LiveMap(this.#router, place, head));
  }

  async snapshotAt(map: string, position: Position): Promise<Snapshot | undefined> {
    // What is kept only as a grace to running snapshots starts no new one.
    const { head, commits } = await this.readLog(map, position.revision + 1, 1);
    if (commits.length === 0 && head.revision !== position.revision) return undefined;
    return rewind(new LiveMap(this.#router, this.#place(map), head), position);
  }

  async commit(map: string, commit: Commit, receipts: readonly Receipts[]): Promise<boolean> {
    const place = this.#place(map);
    await orUnavailable(this.#registry.beforeCommit(map, commit.head.revision));
    let stored: boolean;
    try {
      stored = await storeCommit(this.#committer, place, commit, receipts);
    } catch (error) {
      this.#turns.release(map);
      if (error instanceof Refusal) throw unavailable(error);
      this.#notices.committed(map, place);
      throw outcomeUnknown(error);
    }
    if (stored) {
      this.#turns.won(map);
      this.#trimmer.written(map);
      this.#notices.committed(map, place, commit);
    } else {
      this.#turns.lost(map, place);
    }
    return stored;
  }

  readLog(map: string, revision: number, maxBytes: number): Promise<LogPage> {
    const page = { revision, maxBytes, inGrace: false };
    return orUnavailable(readLogPage(this.#router, this.#place(map), page));
  }

  follow(map: string, listener: (commit?: Commit) => void): () => void {
    return this.#notices.follow(map, this.#place(map), listener);
  }

  claim(map: string, ms: number): Promise<void> {
    return this.#turns.claim(map, ms);
  }

  release(map: string): void {
    this.#turns.release(map);
  }

  async trim(now: number): Promise<void> {
    // The maps that this server writes are trimmed even while the registry's node is down.
    const names = this.#registry.names();
    await orUnavailable(this.#trimmer.trim(now, await names.catch(() => [])));
    await orUnavailable(names);
    // Puts the id back if Redis lost it, so that servers that start later agree with this one.
    await orUnavailable(identify(this.#router, storePlace(this.#prefix), this.id));
  }

  async healthy(): Promise<boolean> {
    const answers = this.#router.primaries.map((primary) =>
      takesWrites(primary, this.#address.cluster).catch(() => false),
    );
    return (await Promise.all(answers)).every(Boolean);
  }

  async close(): Promise<void> {
    this.#notices.close();
    this.#router.close();
  }

  #place(map: string): Place {
    return mapPlace(this.#prefix, map);
  }
}
