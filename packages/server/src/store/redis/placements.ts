import { SojournError } from '@sojourn/serializer';
import type { StoreOptions } from '../options.js';
import type { RedisReply } from './connection.js';
import { groupKeyspace, homeKeyspace, type Keyspace, RELOCATED } from './layout.js';
import type { Router } from './router.js';
import { Script } from './script.js';

/** One key decides, so of two servers that place a map differently only one succeeds. */
const RELOCATE = new Script(
  'write',
  `
local revision, group = unpack(redis.call('HMGET', HEAD, 'revision', 'group'))
if revision or (group and group ~= ARGV[1]) then return 0 end
redis.call('HSET', HEAD, 'group', ARGV[1], 'members', '${RELOCATED}')
return 1
`,
);

/**
 * Finds each map's keys. On a cluster a map is placed by its first commit, for good: in its own slot,
 * or with the other maps of a `colocate` prefix. The head at its home says which.
 */
export class Placements {
  readonly #router: Router;
  readonly #cluster: boolean;
  readonly #redisPrefix: string;
  /** Shortest first, so that all the names under a prefix share its slot. */
  readonly #colocate: readonly string[];
  readonly #placed = new Map<string, Keyspace>();

  constructor(router: Router, cluster: boolean, { redisPrefix, colocate }: StoreOptions) {
    this.#router = router;
    this.#cluster = cluster;
    this.#redisPrefix = redisPrefix;
    this.#colocate = cluster ? colocate.toSorted((a, b) => a.length - b.length) : [];
  }

  /** For a map that was never written, where this server would place it. */
  async of(map: string): Promise<Keyspace> {
    const known = this.#placed.get(map);
    if (known !== undefined) return known;
    const home = homeKeyspace(this.#redisPrefix, map);
    if (!this.#cluster) return home;
    const command = ['hmget', `${home.base}head`, 'revision', 'group'];
    const [revision, stored] = (await this.#router.at(home.slot, (node) =>
      node.send(command),
    )) as RedisReply[];
    const group = stored?.toString() ?? (revision ? undefined : this.#groupFor(map));
    const keyspace = group === undefined ? home : groupKeyspace(this.#redisPrefix, group, map);
    if (revision || stored) this.#placed.set(map, keyspace);
    return keyspace;
  }

  /** Throws unless one script can work on all of them. */
  async ofGroup(maps: readonly string[]): Promise<Keyspace[]> {
    const keyspaces = await Promise.all(maps.map((map) => this.of(map)));
    const stranger = keyspaces.findIndex(({ slot }) => slot !== keyspaces[0]?.slot);
    if (!this.#cluster || stranger === -1) return keyspaces;
    const [a, b] = [maps[0], maps[stranger]].map((map) => JSON.stringify(map));
    throw new SojournError(
      'INVALID_ARGUMENT',
      `The maps ${a} and ${b} are in different slots of the Redis cluster, so no transaction can ` +
        'span them. Give such maps a common prefix, and start the servers with --colocate PREFIX ' +
        '(colocate) before the maps are first written.',
    );
  }

  /** Before a map's first commit, at `keyspace`. Resolves to whether that is still its place. */
  async settle(map: string, keyspace: Keyspace): Promise<boolean> {
    const home = homeKeyspace(this.#redisPrefix, map);
    const group = this.#groupFor(map);
    // At home the commit itself decides. With no group of ours, another server has placed it.
    if (keyspace.base === home.base || group === undefined) return true;
    if ((await RELOCATE.run(this.#router, home, { args: [group], durable: true })) === 1)
      return true;
    this.forget(map);
    return (await this.of(map)).base === keyspace.base;
  }

  forget(map: string): void {
    this.#placed.delete(map);
  }

  #groupFor(map: string): string | undefined {
    return this.#colocate.find((prefix) => map.startsWith(prefix));
  }
}
