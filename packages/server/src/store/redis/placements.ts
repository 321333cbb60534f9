import { SojournError } from '@sojourn/serializer';
import type { StoreOptions } from '../options.js';
import type { RedisReply } from './connection.js';
import { FENCE, groupKeyspace, homeKeyspace, type Keyspace } from './layout.js';
import { newMark, type Report } from './registry.js';
import type { Router } from './router.js';
import { MapScript } from './script.js';

/** A server remembers a map's place for no longer than this. */
const CACHE_MS = 10_000;
/** The head that names a forgotten map's group outlives what any server remembers of it. */
const VACATED_MS = 3 * CACHE_MS;

/** One key decides, so of two servers that place a map differently only one succeeds. */
const RELOCATE = new MapScript(
  'maintain',
  `
local revision, group = unpack(redis.call('HMGET', HEAD, 'revision', 'group'))
if revision or (group and group ~= ARGV[1]) then return 0 end
redis.call('HSET', HEAD, 'group', ARGV[1], 'members', '${FENCE}')
if redis.call('HDEL', HEAD, 'leaving') == 1 then redis.call('PERSIST', HEAD) end
return 1
`,
);

const MARK = new MapScript(
  'maintain',
  `if redis.call('HGET', HEAD, 'group') then redis.call('HSET', HEAD, 'leaving', ARGV[1]) end`,
);

const END_MARK = new MapScript(
  'maintain',
  `
if redis.call('HGET', HEAD, 'leaving') ~= ARGV[1] then return end
if ARGV[2] == 'forgotten' then return redis.call('PEXPIRE', HEAD, ${VACATED_MS}) end
redis.call('HDEL', HEAD, 'leaving')
redis.call('PERSIST', HEAD)
`,
);

/**
 * Finds each map's keys. On a cluster a map is placed by its first commit, until it is forgotten: in its
 * own slot, or with the other maps of a `colocate` prefix. The head at its home says which.
 */
export class Placements {
  readonly #router: Router;
  readonly #cluster: boolean;
  readonly #redisPrefix: string;
  /** Shortest first, so that all the names under a prefix share its slot. */
  readonly #colocate: readonly string[];
  readonly #placed = new Map<string, { keyspace: Keyspace; until: number }>();

  constructor(router: Router, cluster: boolean, { redisPrefix, colocate }: StoreOptions) {
    this.#router = router;
    this.#cluster = cluster;
    this.#redisPrefix = redisPrefix;
    this.#colocate = cluster ? colocate.toSorted((a, b) => a.length - b.length) : [];
  }

  /** For a map that is at revision 0, where this server would place it. */
  async of(map: string): Promise<Keyspace> {
    const known = this.#placed.get(map);
    if (known !== undefined && performance.now() < known.until) return known.keyspace;
    return (await this.#find(map)) ?? this.choose(map);
  }

  /** As Redis has it now. A map that has no place is at its home. */
  async stored(map: string): Promise<Keyspace> {
    return (await this.#find(map)) ?? homeKeyspace(this.#redisPrefix, map);
  }

  /** What `of` gave last, with no waiting. */
  last(map: string): Keyspace {
    return this.#placed.get(map)?.keyspace ?? this.choose(map);
  }

  /** Where this server would place a new map. */
  choose(map: string): Keyspace {
    const group = this.#colocate.find((prefix) => map.startsWith(prefix));
    return group === undefined
      ? homeKeyspace(this.#redisPrefix, map)
      : groupKeyspace(this.#redisPrefix, group, map);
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
  async settle(map: string, { group }: Keyspace): Promise<boolean> {
    // At home the commit itself decides.
    if (group === undefined) return true;
    const home = homeKeyspace(this.#redisPrefix, map);
    if ((await RELOCATE.run(this.#router, home, { args: [group], durable: true })) === 1)
      return true;
    this.forget(map);
    return false;
  }

  /**
   * Lets the head that names a forgotten map's group expire, unless the map is in use again by `look`.
   * A writer that comes later settles first, which removes the mark, as listing does in the registry.
   */
  async vacate(map: string, look: () => Promise<Report>): Promise<Report> {
    const [home, mark] = [homeKeyspace(this.#redisPrefix, map), newMark()];
    await MARK.run(this.#router, home, { args: [mark] });
    const report = await look();
    await END_MARK.run(this.#router, home, { args: [mark, report.state], durable: true });
    return report;
  }

  forget(map: string): void {
    this.#placed.delete(map);
  }

  dropExpired(): void {
    const now = performance.now();
    for (const [map, { until }] of this.#placed) if (until <= now) this.#placed.delete(map);
  }

  async #find(map: string): Promise<Keyspace | undefined> {
    const home = homeKeyspace(this.#redisPrefix, map);
    if (!this.#cluster) return home;
    const until = performance.now() + CACHE_MS;
    const command = ['hmget', `${home.base}head`, 'revision', 'group', 'leaving'];
    const reply = await this.#router.at(home.slot, (node) => node.send(command));
    const [revision, group, leaving] = reply as RedisReply[];
    this.#placed.delete(map);
    if (!revision && !group) return undefined;
    const keyspace = group ? groupKeyspace(this.#redisPrefix, String(group), map) : home;
    if (!leaving) this.#placed.set(map, { keyspace, until });
    return keyspace;
  }
}
