import { connect } from '@sojourn/client';
import { SojournError } from '@sojourn/serializer';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { gate } from './support/gate.js';
import { intercept, interceptJobs } from './support/intercept.js';
import { errorOf } from './support/scene.js';
import { metric, startServer } from './support/servers.js';

let server;
let clients;
let maps = 0;

beforeAll(async () => {
  server = await startServer({ store: 'memory', interpreter: false });
  clients = await Promise.all([connect(server.url), connect(server.url)]);
});

afterAll(async () => {
  await Promise.all(clients.map((db) => db.close()));
  await server.close();
});

/** A new map, as each of two clients has it. */
function newMap() {
  const name = `m${++maps}`;
  return clients.map((db) => db.map(name));
}

describe('a transaction on a snapshot runs again only if a write overlaps what it read', () => {
  const KEYS = { gte: 'b', lt: 'f' };
  const FIRST = { gte: 'b', limit: 2 };
  const LAST = { lt: 'g', reverse: true, limit: 2 };
  const INDEX = { index: 'n', gte: 20, lt: 60 };

  /** Makes `write` between the snapshot and the run. The visitor must store its result in `out`. */
  async function race(transact, [key, value]) {
    const [map, other] = newMap();
    await map.setMany(Object.entries({ a: 10, b: 20, d: 40, f: 60, h: 80 }));
    await map.createIndex('n', (n) => n);
    let written;
    intercept('snapshot', async (real) => {
      const snapshot = await real();
      written ??= value === undefined ? other.delete(key) : other.set(key, value);
      await written;
      return snapshot;
    });
    const before = await metric(server.url, 'reruns_total');
    const result = await transact(map);
    expect(written).toBeDefined();
    expect(await other.getMany([key, 'out'])).toEqual([value, { result }]);
    return [result, (await metric(server.url, 'reruns_total')) - before];
  }

  test.each([
    ['a key range, and a write before it', KEYS, ['a', 11], [20, 40], 0],
    ['a key range, and a write at its open end', KEYS, ['f', 61], [20, 40], 0],
    ['a key range, and a write in it', KEYS, ['b', 21], [21, 40], 1],
    ['a key range, and a new key in it', KEYS, ['e', 50], [20, 40, 50], 1],
    ['a key range, and a deletion in it', KEYS, ['d', undefined], [20], 1],
    ['a limit, and a new key past the last row', FIRST, ['e', 50], [20, 40], 0],
    ['a limit, and a write to the last row', FIRST, ['d', 41], [20, 41], 1],
    ['a limit, and a new key before the last row', FIRST, ['c', 30], [20, 30], 1],
    ['a limit in reverse, and a new key past the last row', LAST, ['c', 30], [60, 40], 0],
    ['a limit in reverse, and a write to the last row', LAST, ['d', 41], [60, 41], 1],
    ['an index range, and a value that stays outside', INDEX, ['a', 60], [20, 40], 0],
    ['an index range, and a value that moves in', INDEX, ['h', 30], [20, 30, 40], 1],
    ['an index range, and a value that moves out', INDEX, ['b', 70], [40], 1],
  ])('%s', async (_, range, write, values, reruns) => {
    const transact = (map) =>
      map.with({ range }).update((all) => {
        const result = [...all.values(range)];
        all.set('out', { result });
        return result;
      });
    expect(await race(transact, write)).toEqual([values, reruns]);
  });

  test.each([
    ['the size, and an overwrite', ['a', 11], 5, 0],
    ['the size, and a new key', ['c', 30], 6, 1],
    ['the size, and a deletion', ['a', undefined], 4, 1],
  ])('%s', async (_, write, size, reruns) => {
    const transact = (map) =>
      map.update((all) => {
        // The scan finds nothing, and takes the call to a process of its own.
        const result = all.size + [...all.keys({ prefix: 'z' })].length;
        all.set('out', { result });
        return result;
      });
    expect(await race(transact, write)).toEqual([size, reruns]);
  });
});

test.each([
  ['an update', (map) => map.updateKey('k', (n) => n + 1), 2],
  ['a read', (map) => map.applyToKey('k', (n) => n + 1), 1],
])('%s in the sandbox does not build on a write that fails meanwhile', async (_, call, stored) => {
  const [map, other] = newMap();
  await map.set('k', 1);
  const [committing, failing] = [gate(), gate()];
  let commits = 0;
  intercept('commit', async (real) => {
    if (++commits > 1) return real();
    committing.open();
    await failing.opened;
    throw new SojournError('STORE_DAMAGED', 'A page is missing.');
  });
  const failure = errorOf(other.set('k', 100));
  await committing.opened;
  let runs = 0;
  interceptJobs(async (real) => {
    await real();
    runs++;
    failing.open();
    await failure;
  });
  expect(await call(map)).toBe(2);
  expect((await failure).code).toBe('STORE_DAMAGED');
  expect(await other.get('k')).toBe(stored);
  // The first run saw the write that failed.
  expect(runs).toBeGreaterThan(1);
});
