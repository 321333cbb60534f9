import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { type Cluster, RedisProcess } from '../../examples/cluster/redis.js';
import { homeKeyspace } from '../../packages/server/src/store/redis/layout.js';
import { commitTo, Model, readMap } from '../../packages/server/test/store/model.js';
import { open } from '../../packages/server/test/store/places.js';

export const newPrefix = () => randomUUID();

export const eventually = <T>(look: () => T) => expect.poll(look, { timeout: 30_000 });

/** Starts something for all the tests of a file or a `describe`. */
export function shared<T extends { discard(): void }>(start: () => Promise<T>) {
  let started: T;
  beforeAll(async () => {
    started = await start();
  });
  afterAll(() => started?.discard());
  return () => started;
}

/** Starts a Redis for this test alone. */
export async function ownRedis(settings = {}) {
  const redis = await RedisProcess.start(settings);
  onTestFinished(() => redis.discard());
  return redis;
}

/** Adds a user with the ACL of docs/scaling.md and then `rules`. Returns `url` as that user. */
export async function addUser(url: string, nodes: RedisProcess[], ...rules: string[]) {
  const name = randomUUID();
  const documented = '~sojourn:* &sojourn:* +@all -@dangerous +info'.split(' ');
  for (const node of nodes) {
    await node.call('acl', 'setuser', name, 'on', '>secret', ...documented, ...rules);
  }
  return url.replace('://', `://${name}:secret@`);
}

export async function openWarned(url: string, options = {}) {
  const warnings: string[] = [];
  const store = await open(url, { ...options, warn: (message) => warnings.push(message) });
  return { store, warnings };
}

export const outcomeOf = (pending: Promise<unknown>) =>
  pending.then(
    () => 'stored',
    (error) => error.code,
  );

/** Writes and reads a new map on each primary of a cluster, as `startCluster` divides the slots. */
export async function useEveryNode(store, prefix: string) {
  const names = Array.from({ length: 200 }, () => randomUUID());
  for (const middle of [2730, 8192, 13653]) {
    const map = names.find((name) => Math.abs(homeKeyspace(prefix, name).slot - middle) < 2700);
    const { last } = new Model().after([['a', '1']]);
    expect(await commitTo(store, map, last, [])).toBe(true);
    expect((await readMap(store, map, { keys: [] })).head).toEqual(last.head);
  }
  expect(await store.health()).toBe('ready');
}

/** Stores on the same data, as that many servers would have. */
export async function openStores(url: string, count: number, options = {}) {
  const redisPrefix = newPrefix();
  const opening = Array.from({ length: count }, () => open(url, { redisPrefix, ...options }));
  return { stores: await Promise.all(opening), prefix: redisPrefix };
}

/** What Redis itself says that the keys take which match `pattern`. */
export function memoryOf(node: RedisProcess, pattern: string) {
  const script = `local sum = 0
    for _, key in ipairs(redis.call('KEYS', ARGV[1])) do
      sum = sum + redis.call('MEMORY', 'USAGE', key, 'SAMPLES', 0)
    end
    return sum`;
  return node.call<number>('eval', script, 0, pattern);
}

export async function homeOf(cluster: Cluster, prefix: string, map: string) {
  const { slot } = homeKeyspace(prefix, map);
  for (const node of [...cluster.primaries, ...cluster.replicas]) {
    const lines = await node.call('cluster', 'nodes').catch(() => '');
    const ranges = /myself,master.* connected (.*)/.exec(lines)?.[1].split(' ') ?? [];
    for (const [first, last = first] of ranges.map((range) => range.split('-').map(Number))) {
      if (first <= slot && slot <= last) return { slot, node };
    }
  }
  throw new Error(`No node has slot ${slot}.`);
}

/** Moves a map's slot to another primary, a key at a time, as a resharding does. */
export async function migrate(
  cluster: Cluster,
  prefix: string,
  map: string,
  midway = async () => {},
) {
  const { slot, node: from } = await homeOf(cluster, prefix, map);
  const { primaries } = cluster;
  const to = primaries[(primaries.indexOf(from) + 1) % primaries.length];
  const [fromId, toId] = await Promise.all([from, to].map((node) => node.call('cluster', 'myid')));
  await to.call('cluster', 'setslot', slot, 'importing', fromId);
  await from.call('cluster', 'setslot', slot, 'migrating', toId);
  for (let moved = 0; ; moved++) {
    const [key] = await from.call<string[]>('cluster', 'getkeysinslot', slot, 1);
    if (key === undefined) break;
    await from.call('migrate', '127.0.0.1', to.port, key, 0, 5000);
    if (moved === 0) await midway();
  }
  for (const node of new Set([to, from, ...primaries])) {
    await node.call('cluster', 'setslot', slot, 'node', toId);
  }
}
