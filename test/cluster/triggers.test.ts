import { connect } from '@sojourn/client';
import { describe, expect, test } from 'vitest';
import { RedisProcess, startCluster } from '../../examples/cluster/redis.js';
import { errorOf, owned } from '../../packages/server/test/support/scene.js';
import { spawnServer } from '../../packages/server/test/support/servers.js';
import { COUNT, objectOf } from '../../packages/server/test/support/triggers.js';
import { clientOf } from './servers.js';
import { eventually, newPrefix, shared } from './support.js';

const redis = shared(() => RedisProcess.start());
const cluster = shared(() => startCluster());

async function twoServers(store: string) {
  const options = { store, redisPrefix: newPrefix(), colocate: ['app/'] };
  return Promise.all([1, 2].map(() => owned(spawnServer(options))));
}

describe.each([
  ['one Redis', redis],
  ['a cluster', cluster],
])('on %s', (_name, place) => {
  test('a trigger binds the other server from the moment that it is set, and until it is dropped', async () => {
    const [a, b] = await Promise.all(
      (await twoServers(place().url)).map(({ url }) => clientOf(url)),
    );
    for (let n = 0; n < 10; n++) {
      await b.map('app/m').set('k', 'free');
      await a
        .map('app/m')
        .with({ n })
        .setTrigger('t', { log: a.map(`app/log${n}`) }, ({ after }, { log }) =>
          log.set('k', [after, n]),
        );
      await b.map('app/m').set('k', 'bound');
      await a.map('app/m').dropTrigger('t');
      await b.map('app/m').set('k', 'dropped');
      expect(await b.map(`app/log${n}`).get('k')).toEqual(['bound', n]);
    }
  });

  test('a map that a trigger only reads cannot change under it', async () => {
    const [a, b] = await Promise.all(
      (await twoServers(place().url)).map(({ url }) => clientOf(url)),
    );
    const needsParent = ({ after }, { parents }) => {
      if (after && !parents.has(after)) throw new RangeError('No such parent.');
    };
    const cascade = ({ key, after }, { children }) => void (after || children.delete(key));
    await a.map('app/children').setTrigger('check', { parents: a.map('app/parents') }, needsParent);
    await a.map('app/parents').setTrigger('cascade', { children: a.map('app/children') }, cascade);
    for (let n = 0; n < 100; n++) {
      await a.map('app/parents').set(`${n}`, 1);
      await Promise.allSettled([
        a.map('app/children').set(`${n}`, `${n}`),
        b.map('app/parents').delete(`${n}`),
      ]);
    }
    expect(await a.map('app/children').size()).toBe(0);
  });

  test('a server learns at once of the timers that another has set, and fires them after that one is killed', async () => {
    const [first, second] = await twoServers(place().url);
    const [a, b] = [await connect(first.url, { reconnect: false }), await clientOf(second.url)];
    await a.map('app/timers').setTrigger('count', { totals: a.map('app/totals') }, COUNT);
    await a
      .map('app/timers')
      .setTrigger('time', { totals: a.map('app/totals') }, ({ cause }, { totals }) =>
        totals.set(cause, Date.now()),
      );
    await a.map('app/timers').set('k', 1, { ttlMs: 500 });
    await first.kill();
    await a.close();
    const totals = b.map('app/totals');
    await eventually(() => totals.get('expired')).toBe(1);
    const { write, expiry } = await objectOf(totals);
    // A survey of all maps, which is the only other way to learn of it, comes 15 s after the start.
    expect(expiry - write).toBeLessThan(10_000);
  });
});

test('a cluster refuses a trigger whose maps are not colocated', async () => {
  const [{ url }] = await twoServers(cluster().url);
  const db = await clientOf(url);
  const error = await errorOf(db.map('app/m').setTrigger('t', { log: db.map('log') }, () => {}));
  expect(error).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining('--colocate'),
  });
  expect(await db.map('app/m').triggers()).toEqual([]);
});
