import { CREDIT_WINDOW, Down, Up } from '@sojourn/serializer/protocol';
import { describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS, defaultLimits } from '../src/base/limits.js';
import { systemMemory } from '../src/base/system-memory.js';
import { KeyOwners } from '../src/cli/import/key-owners.js';
import { estimateCopy } from '../src/query/copy-size.js';
import { resolveOptions } from '../src/settings.js';
import { errorOf, scene, until } from './support/scene.js';
import { metric } from './support/servers.js';
import { greetedWire } from './support/wire.js';

const [MiB, GiB] = [2 ** 20, 2 ** 30];
const keyOf = (index: number): string => String(index).padStart(6, '0');

function entriesOf<Value>(count: number, valueAt: (index: number) => Value): [string, Value][] {
  return Array.from({ length: count }, (_, index) => [keyOf(index), valueAt(index)]);
}

describe('the defaults', () => {
  test.each([
    ['a container', 512 * MiB, 512 * MiB],
    ['no cgroup', 0, 8 * GiB],
    ['no limit in cgroups v1', 2 ** 63 - 4096, 8 * GiB],
    ['no limit in cgroups v2', 2 ** 64, 8 * GiB],
    ['a limit above the machine', 16 * GiB, 8 * GiB],
  ])('follow what the system tells: %s', (_, limit, expected) => {
    expect(systemMemory(limit, 8 * GiB)).toBe(expected);
  });

  test('stop growing at 4 GiB, and are those of DEFAULT_LIMITS', () => {
    const large = {
      transactionBytes: 64 * MiB,
      visitorMemoryBytes: 256 * MiB,
      residentBytes: 768 * MiB,
      valueCacheBytes: 256 * MiB,
      logBytes: 256 * MiB,
      slowProcesses: 2,
    };
    expect(defaultLimits(4 * GiB)).toMatchObject(large);
    expect(defaultLimits(512 * GiB)).toMatchObject(large);
    expect(resolveOptions({}).limits).toEqual(DEFAULT_LIMITS);
  });

  test('follow memoryBytes, and a limit that is set wins', () => {
    const limits = { memoryBytes: 512 * MiB, residentBytes: GiB };
    expect(resolveOptions({ limits }).limits).toMatchObject({
      ...limits,
      valueCacheBytes: 32 * MiB,
      logBytes: 64 * MiB,
    });
    expect(() => resolveOptions({ limits: { memoryBytes: 512 } })).toThrow('memoryBytes');
  });

  test.each([128 * MiB, 333_333_333, GiB])('are valid settings with %i bytes', (bytes) => {
    const limits = defaultLimits(bytes);
    expect(resolveOptions({ limits }).limits).toEqual(limits);
  });

  test('leave room for a scan, whatever garbage its pages make', async () => {
    const limits = { memoryBytes: 128 * MiB, visitorMemoryBytes: 24 * MiB, residentBytes: 1 };
    const { map } = await scene({ store: 'memory', limits });
    await map.setMany(entriesOf(1000, () => 'x'.repeat(10_000)));
    const read = async (): Promise<number> => {
      let count = 0;
      for await (const _ of map.query().filter((text) => text.length > 0)) count++;
      return count;
    };
    expect(await Promise.all(Array.from({ length: 8 }, read))).toEqual(new Array(8).fill(1000));
  });

  test('of the smallest server take the largest value, and stop a visitor at its share', async () => {
    const { map } = await scene({
      store: 'memory',
      limits: { memoryBytes: 128 * MiB, callMs: 30_000 },
    });
    const text = 'x'.repeat(DEFAULT_LIMITS.valueBytes - 16);
    await map.setMany([['a', text]]);
    await map.setMany([['a', text]]);
    expect(await map.getMany(['a'])).toHaveLength(1);
    expect(await map.applyToKey('a', (value) => /^x+$/.test(value))).toBe(true);
    const grow = map.applyTo(
      () => Array.from({ length: 150 }, () => new Array(2 ** 17).fill(0.5)).length,
    );
    expect((await errorOf(grow)).code).toBe('MEMORY_LIMIT');
  });
});

describe('a resident copy', () => {
  const nested = Array.from({ length: 300 }, () => ({}));

  test.each([
    ['even rows', 20_000, () => 100],
    ['large rows at the end', 20_000, (index) => (index < 19_990 ? 1 : 300_000)],
    ['large rows at the start', 20_000, (index) => (index < 2000 ? 2000 : 1)],
    ['rows of two kinds in turn', 20_000, (index) => (index % 2 ? 100 : 101)],
  ])('is estimated from a small sample: %s', async (_, count, lengthAt) => {
    const values = Array.from({ length: count }, (_, index) => new Uint8Array(lengthAt(index)));
    const sizeOf = ({ length }: Uint8Array): number => 100 + length * (length % 2 ? 10 : 2);
    async function* scan() {
      for (let at = 0; at < count; at += 100) {
        const page = values.slice(at, at + 100);
        yield { keys: page.map((_, row) => keyOf(at + row)), values: page };
      }
    }
    let weighed = 0;
    const estimate = await estimateCopy({ head: { size: count }, scan }, 32 * MiB, async (page) => {
      weighed += page.keys.length;
      return page.values.map(sizeOf);
    });
    const actual = values.reduce((bytes, value) => bytes + sizeOf(value), 0);
    expect(Math.abs(estimate / actual - 1)).toBeLessThan(0.1);
    expect(weighed).toBeLessThan(count / 20);
  });

  test.each([
    ['too many rows', () => ({ a: 'x'.repeat(400) }), 0],
    ['small rows, then large ones', (index) => (index < 5900 ? 1 : 'x'.repeat(30_000)), 0],
    ['small rows, then ones that decode large', (index) => (index < 5700 ? 1 : nested), 0],
    ['large rows, then small ones, which fit', (index) => (index < 30 ? 'x'.repeat(30_000) : 1), 1],
  ])('is begun only if it fits: %s', async (_, valueAt, loads) => {
    const { server, db, map } = await scene({
      store: 'memory',
      limits: { residentBytes: 2 * MiB },
    });
    const other = db.map('other');
    await other.setMany(entriesOf(2000, (index) => index));
    await other.query().count();
    await map.setMany(entriesOf(6000, valueAt));
    for (let scan = 0; scan < 3; scan++) expect(await map.query().sum(() => 1)).toBe(6000);
    expect(await metric(server.url, 'resident_loads_total')).toBe(1 + loads);
    expect(await metric(server.url, 'resident_maps')).toBe(1 + loads);
  });
});

describe('paused reads', () => {
  /** Its budgets for waiting pages and for unsent messages are 4 MiB each. */
  const limits = { memoryBytes: 128 * MiB, residentBytes: 1, visitorMemoryBytes: 256 * MiB };
  const WHOLE = [null, null, null, false];
  const text = 'x'.repeat(4000);
  const COUNT = 1200;

  /** Opens requests that are never granted credit, and waits until each has used up its window. */
  async function pause(url: string, requests: (id: number) => unknown[], count: number) {
    const wire = await greetedWire(url);
    wire.send(...Array.from({ length: count }, (_, id) => requests(id)));
    const owed = new Array(count).fill(0);
    while (owed.some((cost) => cost < CREDIT_WINDOW)) {
      const [kind, id, cost] = await wire.next();
      expect([Down.Items, Down.Changes, Down.Entries]).toContain(kind);
      owed[id] += cost;
    }
    return wire;
  }

  test.each([
    ['streams', (id) => [Up.Stream, id, 'm', WHOLE, []]],
    ['subscriptions', (id) => [Up.Subscribe, id, 'm', WHOLE, [], true, null]],
    ['exports', (id) => [Up.Dump, id, null]],
  ])('share one budget: %s', async (_, request) => {
    const { server, map } = await scene({ store: 'memory', limits });
    await map.setMany(entriesOf(COUNT, () => text));
    const wire = await pause(server.url, request, 16);
    const held = await metric(server.url, 'idle_read_bytes');
    expect(held).toBeGreaterThan(MiB);
    expect(held).toBeLessThanOrEqual(4 * MiB);
    wire.socket.terminate();
    await until(async () => expect(await metric(server.url, 'idle_read_bytes')).toBe(0));
  });

  test('go on from the very row, in their snapshot, after they lose their pages', async () => {
    const { db, map } = await scene({ store: 'memory', limits: { ...limits, queryMs: 600_000 } });
    const entries = entriesOf(COUNT, (n) => ({ n, rank: (n * 7) % 400, tags: [n % 5, 9], text }));
    await map.setMany(entries);
    await map.createIndex('rank', (row) => row.rank);
    await map.createIndex('tags', (row) => row.tags, { multi: true });
    const keys = entries.filter((_, at) => at % 4 > 0).map(([key]) => key);
    const queries = [
      map.query(),
      map.query({ reverse: true, lt: keyOf(1100) }),
      map.query({ index: 'rank' }),
      map.query({ index: 'tags', gte: 1, reverse: true }),
      map.query().filter((row) => row.rank >= 100),
      map.query({ reverse: true }).filter((row) => row.tags.includes(2) || row.tags.includes(4)),
      map
        .with({ keys })
        .query()
        .filter((_, key) => keys.includes(key)),
      map
        .query()
        .sort((a, b) => b.rank - a.rank)
        .limit(1000),
      map.query().skip(5).limit(900),
      map
        .query()
        .limit(900)
        .sort((a, b) => a.rank - b.rank),
    ].flatMap((query) => [query, query.flatMap((row) => [row, { ...row, n: -row.n }])]);
    const expected = [];
    for (const query of queries) expected.push(await query.map((row) => row.n).toArray());
    // A stage's own state must last too.
    const seen = new Set();
    const numbering = map
      .with({ seen })
      .query()
      .map((row) => ({ ...row, n: seen.add(row.n).size }));
    queries.push(numbering);
    expected.push(entries.map((_, at) => at + 1));

    const streams = queries.map((query) => query[Symbol.asyncIterator]());
    const read = await Promise.all(streams.map(async (stream) => [(await stream.next()).value.n]));
    await db.map('m').clear();
    await Promise.all(
      streams.map(async (stream, at) => {
        for await (const { n } of { [Symbol.asyncIterator]: () => stream }) read[at].push(n);
      }),
    );
    expect(read).toEqual(expected);
  });

  test('of subscriptions give each entry once', async () => {
    const { map } = await scene({ store: 'memory', limits });
    const entries = entriesOf(COUNT, () => text);
    await map.setMany(entries);
    const heard = await Promise.all(
      Array.from({ length: 16 }, async (_, at) => {
        const keys: string[] = [];
        const query = at % 2 ? map.query() : map.query().filter((value) => value.length > 0);
        await query.subscribe(({ key }) => keys.push(key));
        return keys;
      }),
    );
    for (const keys of heard) expect(keys).toEqual(entries.map(([key]) => key));
  });

  test('add nothing to the outbox of a connection that is not read', async () => {
    const { server, map } = await scene({ store: 'memory', limits });
    await map.setMany(entriesOf(COUNT, () => text));
    const wire = await greetedWire(server.url);
    wire.socket.pause();
    wire.send(...Array.from({ length: 400 }, (_, id) => [Up.Stream, id, 'm', WHOLE, []]));
    await until(async () =>
      expect(await metric(server.url, 'unsent_bytes')).toBeGreaterThan(3 * MiB),
    );
    // Its steps wait behind any that the other connection still has.
    await map.query().count();
    expect(await metric(server.url, 'unsent_bytes')).toBeLessThan(6 * MiB);
    wire.socket.terminate();
    await until(async () => expect(await metric(server.url, 'unsent_bytes')).toBe(0));
  });
});

test("an import's table of keys agrees with a Map", () => {
  const keys = [
    '',
    'é',
    '😀',
    'x'.repeat(2 * MiB),
    ...Array.from({ length: 70_000 }, (_, n) => `user:${n}`),
  ];
  const table = new KeyOwners();
  const places = keys.map((key, index) => table.set(key, index));
  expect(table.set('é', 2 ** 32 - 1)).toBe(places[1]);
  expect(keys.filter((key, index) => table.get(key) !== index)).toEqual(['é']);
  expect(keys.filter((key, index) => table.keyAt(places[index]) !== key)).toEqual([]);
  expect([table.get('é'), table.get('user:70000')]).toEqual([2 ** 32 - 1, undefined]);
});
