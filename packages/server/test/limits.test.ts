import { connect } from '@sojourn/client';
import { encodeValue, packVisitor } from '@sojourn/serializer/internal';
import { Down, Up } from '@sojourn/serializer/protocol';
import { expect, test, vi } from 'vitest';
import { errorOf, owned, scene, until } from './support/scene.js';
import { metric } from './support/servers.js';
import { greetedWire } from './support/wire.js';

const refusal = (code, limit) => ({ code, message: expect.stringContaining(limit) });

test('what a visitor makes is held to the limits', async () => {
  const { map } = await scene({
    limits: { valueBytes: 1000, nesting: 8, keyBytes: 16, transactionBytes: 5000 },
  });
  await map.set('k', 1);
  const cases = [
    ['valueBytes', map.updateKey('k', () => 'x'.repeat(2000))],
    ['valueBytes', map.applyToKey('k', () => 'x'.repeat(2000))],
    ['nesting', map.updateKey('k', () => JSON.parse('['.repeat(20) + ']'.repeat(20)))],
    ['keyBytes', map.update((view) => view.set('é'.repeat(9), 1))],
    [
      'transactionBytes',
      map.update((view) => {
        for (let i = 0; i < 10; i++) view.set(`k${i}`, 'x'.repeat(900));
      }),
    ],
  ].map(([limit, call]) => expect(call).rejects.toMatchObject(refusal('TOO_LARGE', limit)));
  await Promise.all(cases);
  expect(await map.query().toArray()).toEqual([1]);
});

test('a map larger than a transaction may read is refused there, and can still be cleared', async () => {
  const { map } = await scene({ limits: { transactionBytes: 50_000 } });
  await map.setMany(Array.from({ length: 3000 }, (_, i) => [`k${i}`, 'x'.repeat(100)]));
  await expect(map.applyTo((view) => [...view.keys()].length)).rejects.toMatchObject(
    refusal('TOO_LARGE', 'query()'),
  );
  await map.clear();
  expect([await map.size(), await map.query().count()]).toEqual([0, 0]);
});

test('a client that ignores the limits is refused call by call', async () => {
  const limits = {
    keyBytes: 8,
    valueBytes: 64,
    sourceBytes: 32,
    callsInFlight: 4,
    stages: 1,
    codeBytes: 60,
  };
  const { server } = await scene({ limits });
  const wire = await greetedWire(server.url);
  const define = (handle, fn) => {
    const [{ id, source }] = packVisitor(fn).codes;
    return [Up.Define, handle, id, source, []];
  };
  const apply = (handle) => [Up.ApplyToKey, 1, 'm', 'k', [null, handle]];
  const cases = [
    ['keyBytes', [Up.Get, 1, 'm', 'a long key']],
    ['keyBytes', [Up.Get, 1, 'a long name', 'k']],
    ['valueBytes', [Up.Set, 1, 'm', 'k', encodeValue('x'.repeat(100), 'value'), 0]],
    ['valueBytes', [Up.ApplyToKey, 1, 'm', 'k', [new Uint8Array(100), 0]]],
    ['sourceBytes', define(0, () => 'a source that is just too long'), apply(0)],
    [
      'codeBytes',
      ...[0, 1, 2].map((handle) => define(handle, () => 'short enough by itself')),
      apply(2),
    ],
    ['codeHandles', define(5000, () => 1), apply(5000)],
    [
      'stages',
      [Up.Query, 1, 'm', [null, null, null, false], [['distinct'], ['distinct']], ['count']],
    ],
  ];
  for (const [limit, ...messages] of cases) {
    expect(await wire.ask(...messages)).toEqual([
      Down.Failure,
      1,
      [expect.any(String), expect.stringContaining(limit), null],
    ]);
  }

  const [, id, [code, message]] = await wire.ask(
    ...[1, 2, 3, 4, 5].map((id) => [Up.Size, id, 'm']),
  );
  expect({ id, code, message }).toMatchObject({ id: 5, ...refusal('OVERLOADED', 'callsInFlight') });
  for (const id of [1, 2, 3, 4]) expect(await wire.next()).toEqual([Down.Result, id, 0]);
});

test('subscriptions past the limit are refused until one is closed', async () => {
  const { map } = await scene({ limits: { subscriptions: 1 } });
  const first = await map.subscribe(() => {});
  await expect(map.subscribe(() => {})).rejects.toMatchObject(
    refusal('OVERLOADED', 'subscriptions'),
  );
  await first.close();
  await expect(map.subscribe(() => {})).resolves.toHaveProperty('cursor');
});

test('connections past the limit are told so', async () => {
  const { server, db } = await scene({ limits: { connections: 1 } });
  expect((await errorOf(connect(server.url))).message).toContain('the limit connections is 1');
  await db.close();
  await until(async () => expect(await metric(server.url, 'connections')).toBe(0));
  expect(await (await owned(connect(server.url))).maps()).toEqual([]);
});

test('maps past the limit are refused until one is cleared', async () => {
  const { db } = await scene({ limits: { maps: 2 } });
  const outcomes = await Promise.allSettled(
    ['a', 'b', 'c'].map((name) => db.map(name).set('k', 1)),
  );
  const refused = outcomes.filter(({ status }) => status === 'rejected');
  expect(refused).toMatchObject([{ reason: refusal('OVERLOADED', 'maps') }]);
  expect(await db.map('d').get('k')).toBeUndefined();
  await db.map((await db.maps())[0]).clear();
  await db.map('d').set('k', 1);
  expect(await db.maps()).toHaveLength(2);
});

test('cached code stays within its limit', async () => {
  const { server, map } = await scene({ limits: { cachedCode: 5 } });
  for (let n = 0; n < 30; n++)
    expect(await map.applyTo(new Function(`return () => ${n}`)())).toBe(n);
  expect(await metric(server.url, 'cached_code')).toBe(5);
});

test('what a visitor prints is cut off at its limit', async () => {
  const { map } = await scene({ limits: { consoleBytes: 200 } });
  const log = vi.spyOn(console, 'log').mockImplementation(() => {});
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  await map.applyTo(() => {
    for (let i = 0; i < 1000; i++) console.log('line %d', i, { of: [1000] });
  });
  const [lines, warnings] = [log.mock.calls.map((call) => call.at(-1)), warn.mock.calls.flat()];
  vi.restoreAllMocks();
  expect(lines[0]).toContain('line 0 { of: [ 1000 ] }');
  expect(lines.length).toBeLessThan(10);
  expect(warnings.join()).toContain('consoleBytes');
});

test('a client that does not read its answers gets no more work done, and holds up nobody', async () => {
  const { server, map } = await scene();
  await map.set('big', 'x'.repeat(1_000_000));
  const wire = await greetedWire(server.url);
  wire.socket.pause();
  wire.send(...Array.from({ length: 200 }, (_, id) => [Up.Get, id, 'm', 'big']));
  await until(async () => expect(await metric(server.url, 'requests_total', '"Get"')).toBe(200));
  for (let n = 1; n <= 20; n++)
    expect(await map.updateKey('k', (v) => v + 1, { initial: 0 })).toBe(n);
  expect(await metric(server.url, 'calls_in_flight')).toBeGreaterThan(100);
  wire.socket.resume();
  for (let id = 0; id < 200; id++) expect((await wire.next())[1]).toBe(id);
});
