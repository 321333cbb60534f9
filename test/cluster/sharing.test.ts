import { describe, expect, test } from 'vitest';
import { RedisProcess, startCluster } from '../../examples/cluster/redis.js';
import type { Store } from '../../packages/server/src/store/store.js';
import {
  commitTo,
  Model,
  numbered,
  readMap,
  scanAll,
  show,
  Writer,
} from '../../packages/server/test/store/model.js';
import { eventually, homeOf, migrate, openStores, shared } from './support.js';

const redis = shared(() => RedisProcess.start());
const cluster = shared(() => startCluster());

/** Follows a map as the engine does. Returns the way to see the last head that it has read. */
function followHead(store: Store, map = 'map') {
  let head: unknown;
  store.follow(map, () => {
    readMap(store, map, { keys: [] }).then(
      (found) => {
        head = found.head;
      },
      () => {},
    );
  });
  return () => head;
}

/** One round of the engine: claim, read, work, commit. */
async function increment(store: Store, work = async () => {}, ms = 5000) {
  await store.claim('map', ms);
  const { head } = await readMap(store, 'map', { keys: [] });
  await work();
  return commitTo(store, 'map', new Model(head).after([]).last, []);
}

/** Makes the store lose a commit, after which it queues for its turns. */
async function loseACommit(store: Store) {
  const stranger = new Model({ revision: 1e6, stamp: 1, size: 0, nextExpiry: 0 }).after([]);
  expect(await commitTo(store, 'map', stranger.last, [])).toBe(false);
}

describe.each([
  ['one Redis', redis],
  ['a cluster', cluster],
])('stores that share %s', (_name, place) => {
  test("have one id, and see each other's commits and maps", async () => {
    const [a, b] = (await openStores(place().url, 2)).stores;
    const [stranger] = (await openStores(place().url, 1)).stores;
    const headAtB = followHead(b);
    const { head } = await new Writer(a).write([['k', 'v']]);
    expect((await readMap(b, 'map', { keys: ['k'] })).entries.map(show)).toEqual(['v@0']);
    expect(await b.maps()).toEqual(new Map([['map', head]]));
    await eventually(headAtB).toEqual(head);
    expect([b.id, b.local]).toEqual([a.id, undefined]);
    expect(stranger.id).not.toBe(a.id);
    expect(await stranger.maps()).toEqual(new Map());
  });

  test('take turns, first come first served', async () => {
    const { stores } = await openStores(place().url, 3);
    const [a, b, c] = stores;
    await loseACommit(a);
    await loseACommit(b);
    await a.claim('map', 60_000);
    expect(await increment(c)).toBe(false);
    const order: string[] = [];
    const second = increment(b, async () => void order.push('b'));
    // Behind the claim on the same connection, so the claim is in the queue once this is answered.
    await readMap(b, 'map', { keys: [] });
    await readMap(b, 'map', { keys: [] });
    const third = increment(c, async () => void order.push('c'));
    expect(await increment(a, async () => void order.push('a'))).toBe(true);
    expect([await second, await third, order]).toEqual([true, true, ['a', 'b', 'c']]);
  });

  test('get the turn when its holder releases it, or dies', async () => {
    const [a, b] = (await openStores(place().url, 2)).stores;
    await loseACommit(a);
    await loseACommit(b);
    await a.claim('map', 600_000);
    const waiting = increment(b);
    a.release('map');
    expect(await waiting).toBe(true);
    await a.claim('map', 100);
    await a.close();
    expect(await increment(b)).toBe(true);
  });

  test('let a slow server through beside two that never pause, though its turns are short', async () => {
    const [slow, ...fast] = (await openStores(place().url, 3)).stores;
    let done = false;
    const hammering = fast.map(async (store) => {
      while (!done) await increment(store);
    });
    const work = () => new Promise<void>((resolve) => setTimeout(resolve, 40));
    let attempts = 0;
    for (let won = 0; won < 3; attempts++) if (await increment(slow, work, 10)) won++;
    done = true;
    await Promise.all(hammering);
    expect(attempts).toBeLessThan(30);
  });
});

test('claims cost Redis nothing until there is a conflict, and again once it is over', async () => {
  const [store] = (await openStores(redis().url, 1)).stores;
  const scriptsOfARound = async () => {
    await redis().call('config', 'resetstat');
    await increment(store);
    return Number(/evalsha:calls=(\d+)/.exec(await redis().call('info', 'commandstats'))?.[1]);
  };
  await increment(store);
  expect(await scriptsOfARound()).toBe(2);
  await loseACommit(store);
  expect(await scriptsOfARound()).toBe(3);
  for (let round = 0; round < 5; round++) await increment(store);
  expect(await scriptsOfARound()).toBe(2);
});

test('300 maps spread over the cluster, and are followed on three connections a node', async () => {
  const [a, b] = (await openStores(cluster().url, 2)).stores;
  const maps = numbered(300, '').map(([name]) => `{same}${name}`);
  const heads = maps.map((map) => followHead(b, map));
  const models = await Promise.all(maps.map((map) => new Writer(a, map).write([['k', 'v']])));
  await a.close();
  await eventually(() => heads.map((head) => head())).toEqual(models.map(({ head }) => head));
  for (const node of cluster().primaries) {
    expect((await node.call<string[]>('keys', '*same*:head')).length).toBeGreaterThan(50);
    await eventually(async () =>
      (await node.call('client', 'list')).match(/=sojourn/g),
    ).toHaveLength(3);
  }
});

test('a channel is left when its last follower stops', async () => {
  const { stores, prefix } = await openStores(redis().url, 1);
  const channels = () => redis().call('pubsub', 'shardchannels', `${prefix}*`);
  const stop = stores[0].follow('map', () => {});
  await eventually(channels).toHaveLength(1);
  stop();
  await eventually(channels).toHaveLength(0);
});

test('a follower hears of a commit whose notice was lost, and of data that vanished', async () => {
  const [a, b] = (await openStores(redis().url, 2)).stores;
  const headAtB = followHead(b);
  const writer = new Writer(a);
  await eventually(headAtB).toEqual((await writer.write([])).head);
  await redis().call('client', 'kill', 'type', 'pubsub');
  await eventually(headAtB).toEqual((await writer.write([])).head);
  await redis().call('flushall');
  await eventually(headAtB).toMatchObject({ revision: 0 });
});

test('a scan, a writer and a follower carry on while their slot moves', async () => {
  const { stores, prefix } = await openStores(cluster().url, 2);
  const [a, b] = stores;
  const headAtB = followHead(b);
  const writer = new Writer(a);
  const model = await writer.write(numbered(200, 'old'));
  const before = await homeOf(cluster(), prefix, 'map');
  let written: Promise<Model> | undefined;
  const found = await scanAll(await b.snapshot('map'), {}, async () => {
    if (written) return;
    await migrate(cluster(), prefix, 'map', async () => {
      written = writer.write(numbered(100, 'new', 2));
      const refusals = () => before.node.call('info', 'errorstats');
      await eventually(refusals).toMatch(/TRYAGAIN|ASK/);
    });
    await written;
  });
  expect(found).toEqual(model.rows());
  const { node } = await homeOf(cluster(), prefix, 'map');
  expect(node).not.toBe(before.node);
  await eventually(() => node.call('pubsub', 'shardchannels', `${prefix}*`)).toHaveLength(1);
  await eventually(headAtB).toEqual((await writer.write([])).head);
  expect(await scanAll(await b.snapshot('map'))).toEqual(writer.model.rows());
});

test('a server trims the maps that another left behind', async () => {
  const [a, b] = (await openStores(redis().url, 2, { retention: { logMs: 1000 } })).stores;
  await new Writer(a).write([], { time: 1 });
  await b.trim(Date.now());
  expect((await a.readLog('map', 1, 1)).commits).toEqual([]);
});
