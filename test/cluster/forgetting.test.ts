import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { RedisProcess, startCluster } from '../../examples/cluster/redis.js';
import { Registry } from '../../packages/server/src/store/redis/registry.js';
import {
  commitTo,
  Model,
  readMap,
  receipt,
  receiptsOf,
  scanAll,
  Writer,
} from '../../packages/server/test/store/model.js';
import { open } from '../../packages/server/test/store/places.js';
import { addUser, eventually, newPrefix, openStores, ownRedis, shared } from './support.js';

const DAY = 86_400_000;
const later = (days: number) => Date.now() + days * DAY;
const revisionOf = async (store, map: string) =>
  (await readMap(store, map, { keys: [] })).head.revision;

async function emptied(store, map: string, receipts = []) {
  const writer = new Writer(store, map);
  await writer.write([['a', '1']]);
  await writer.write([['a', undefined]], { receipts });
  return writer;
}

/** Runs `meanwhile` before or after the next call of a registry's method that `when` picks. */
function interpose(
  method: 'list' | 'report',
  side: 'before' | 'after',
  meanwhile,
  when = (_: unknown[]) => true,
) {
  const original = Registry.prototype[method];
  const spy = vi.spyOn(Registry.prototype, method).mockImplementation(async function (...args) {
    if (!when(args)) return original.apply(this, args);
    spy.mockRestore();
    if (side === 'before') await meanwhile();
    const result = await original.apply(this, args);
    if (side === 'after') await meanwhile();
    return result;
  });
  onTestFinished(() => spy.mockRestore());
}

const redis = shared(() => RedisProcess.start());
const cluster = shared(() => startCluster());

async function keysOf(prefix: string) {
  const nodes = [redis(), ...cluster().primaries];
  const found = await Promise.all(nodes.map((node) => node.call<string[]>('keys', `${prefix}*`)));
  return found
    .flat()
    .map((key) => key.slice(prefix.length + 1))
    .sort();
}

describe.each([
  ['one Redis', redis, 'map'],
  ['a cluster', cluster, 'map'],
  ['a colocated group', cluster, 'shop/map'],
])('on %s', (_, place, map) => {
  const twoStores = () => openStores(place().url, 2, { colocate: ['shop/'] });

  test('a map that a dead server emptied leaves no key and no name', async () => {
    const { stores, prefix } = await twoStores();
    await emptied(stores[0], map);
    await stores[0].close();
    await stores[1].trim(later(1));
    const keys = await keysOf(prefix);
    expect(keys.filter((key) => !/^{store}:(format|secret|logged)$/.test(key))).toEqual(
      map === 'map' ? [] : ['{map:shop/map}:head'],
    );
    if (map === 'map') return;
    const lives = cluster().primaries.map((node) =>
      node.call('pttl', `${prefix}:{map:${map}}:head`).catch(() => 0),
    );
    expect(Math.max(...(await Promise.all(lives)))).toBeGreaterThan(0);
  });

  test('a follower on another server keeps a map', async () => {
    const { stores, prefix } = await twoStores();
    const [a, b] = stores;
    await emptied(a, map);
    const heard = vi.fn();
    const stop = b.follow(map, heard);
    await eventually(() => heard.mock.calls.length).toBeGreaterThan(0);
    await a.trim(later(1));
    expect([await revisionOf(a, map), await a.maps()]).toEqual([2, new Map()]);
    expect((await keysOf(prefix)).filter((key) => key.endsWith(':log'))).toEqual([]);
    stop();
    let days = 1;
    await eventually(() => a.trim(later(++days)).then(() => revisionOf(a, map))).toBe(0);
  });

  test.each([
    ['unlisted', 60_000],
    ['forgotten', DAY],
  ])('a commit just before the name of an %s map is dropped keeps it listed', async (state, ms) => {
    const [a, b] = (await twoStores()).stores;
    const writer = await emptied(a, map);
    if (state === 'forgotten') writer.model = new Model();
    const isRetiring = ([reports]) => reports[0]?.state === state;
    interpose('report', 'before', () => writer.write([['b', '2']]), isRetiring);
    await b.trim(Date.now() + ms);
    expect(writer.model.entries.size).toBe(1);
    expect(await b.maps()).toEqual(new Map([[map, writer.model.head]]));
  });

  test('a sweep between the listing and the first commit leaves the name and the place', async () => {
    const { stores, prefix } = await twoStores();
    const [a, b] = stores;
    await emptied(a, map);
    await b.trim(later(1));
    const sweep = vi.fn(() => b.trim(later(2)));
    interpose('list', 'after', sweep);
    const { head } = await new Writer(a, map).write([['b', '2']]);
    const stranger = await open(place().url, { redisPrefix: prefix });
    expect([sweep.mock.calls.length, await stranger.maps()]).toEqual([1, new Map([[map, head]])]);
    const lives = [redis(), ...cluster().primaries].map((node) =>
      node.call<number>('pttl', `${prefix}:{map:${map}}:head`).catch(() => -2),
    );
    expect(Math.max(...(await Promise.all(lives)))).toBe(-1);
  });

  test('maps that fill and empty beside two hasty trimmers are listed whenever they hold an entry', async () => {
    const { stores } = await twoStores();
    let [days, isDone] = [0, false];
    const trimming = stores.map(async (store) => {
      while (!isDone) await store.trim(later(++days));
    });
    const toggle = async (store, name: string) => {
      for (let n = 0; n < 40; n++) {
        const { head } = await readMap(store, name, { keys: [] });
        const filled = new Model(head).after([['a', '1']]);
        if (!(await commitTo(store, name, filled.last))) continue;
        expect((await store.maps()).get(name)).toEqual(filled.head);
        await new Writer(store, name, filled).write([['a', undefined]]);
        if (n % 2) await store.trim(later(++days));
      }
    };
    await Promise.all([0, 1, 2, 3].map((n) => toggle(stores[n % 2], `${map}${n}`))).finally(() => {
      isDone = true;
    });
    await Promise.all(trimming);
  });
});

test('a map that starts again in a group is found there, and not before its receipts have passed', async () => {
  const options = { redisPrefix: newPrefix(), retention: { logMs: 1000, receiptMs: DAY } };
  const plain = await open(cluster().url, options);
  const grouping = await open(cluster().url, { ...options, colocate: ['shop/'] });
  await emptied(plain, 'shop/map', [receipt('c', 1)]);
  await grouping.trim(later(0.5));
  expect((await receiptsOf(grouping, 'c', 'shop/map')).outcomes).toEqual(['c1']);
  await grouping.trim(later(2));
  const model = await new Writer(grouping, 'shop/map').write([['b', '2']]);
  expect(await scanAll(await plain.snapshot('shop/map'))).toEqual(model.rows());
  expect(await keysOf(options.redisPrefix)).toContain('{group:shop/}:{map:shop/map}:values');
});

test.each(['-ssubscribe', '-pubsub'])(
  'with %s no map is forgotten, since it may be followed',
  async (rule) => {
    const own = await ownRedis();
    const store = await open(await addUser(own.url, [own], rule));
    await emptied(store, 'map');
    await store.trim(later(1));
    expect([await revisionOf(store, 'map'), await store.maps()]).toEqual([2, new Map()]);
  },
);

test('empty maps cost a sweep and a survey nothing, and in the end Redis nothing', async () => {
  const own = await ownRedis();
  const store = await open(own.url);
  await Promise.all(Array.from({ length: 1200 }, (_, n) => emptied(store, `map${n}`)));
  const namesAfter = async (key: string, command: string, now: number) => {
    await store.trim(now);
    return own.call(command, `sojourn:{store}:${key}`);
  };
  await eventually(() => namesAfter('maps', 'scard', Date.now() + 60_000)).toBe(0);

  await own.call('config', 'resetstat');
  await store.trim(Date.now() + 30 * 60_000);
  await store.maps();
  const commands = /total_commands_processed:(\d+)/.exec(await own.call('info', 'stats'))[1];
  expect(Number(commands)).toBeLessThan(100);

  await eventually(() => namesAfter('due', 'zcard', later(1))).toBe(0);
  expect(await own.call('dbsize')).toBe(3);
});
