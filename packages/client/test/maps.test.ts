import { closure } from '@sojourn/client';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { sharedServer } from './support/server.js';
import { failure, until } from './support/until.js';

const site = sharedServer();
const ada = { name: 'Ada', visits: 0, tags: ['b', 'a'] };

describe('keys and values', () => {
  test('are set, read and deleted', async () => {
    const map = site.map();
    expect([await map.get('a'), await map.has('a'), await map.size()]).toEqual([
      undefined,
      false,
      0,
    ]);
    await map.set('a', ada);
    await map.setMany(
      new Map([
        ['', null],
        ['\uFEFFb', 2n],
      ]),
    );
    expect(await map.getMany(['\uFEFFb', 'x', 'a', '', 'a'])).toEqual([
      2n,
      undefined,
      ada,
      null,
      ada,
    ]);
    expect([await map.getMany([]), await map.setMany([])]).toEqual([[], undefined]);
    expect([await map.delete('a'), await map.delete('a'), await map.size()]).toEqual([
      true,
      false,
      2,
    ]);
    expect(await site.db.maps()).toContain(map.name);
    await map.clear();
    expect(await map.size()).toBe(0);
    expect(await site.db.maps()).not.toContain(map.name);
  });

  test('are copied at the moment of the call, as captures are', async () => {
    const map = site.map();
    const [value, step] = [{ n: 1 }, { by: 1 }];
    const stepping = map.with({ step });
    const add = (v) => ({ n: v.n + step.by });
    const calls = [map.set('a', value), map.setMany([['b', value]]), stepping.updateKey('a', add)];
    const shifted = stepping.query().map((v) => v.n + step.by);
    value.n = 100;
    step.by = 10;
    await Promise.all([...calls, stepping.updateKey('b', add)]);
    expect(await shifted.toArray()).toEqual([3, 12]);
  });

  test('take effect in the order called, awaited or not', async () => {
    const map = site.map();
    const results = await Promise.all([
      map.set('k', 'a'),
      map.updateKey('k', (text) => `${text}b`),
      map.get('k'),
      map.update((all) => void all.set('k', `${all.get('k')}c`)),
      map.applyToKey('k', (text) => text.length),
      map.delete('k'),
      map.has('k'),
    ]);
    expect(results).toEqual([undefined, 'ab', 'ab', undefined, 3, true, false]);
  });

  test.each([
    ['a number as a key', (map) => map.get(1), 'INVALID_ARGUMENT', /must be a string/],
    ['a long key', (map) => map.has('é'.repeat(513)), 'TOO_LARGE', /keyBytes/],
    ['a string of keys', (map) => map.getMany('ab'), 'INVALID_ARGUMENT', /iterable/],
    ['undefined', (map) => map.set('a', undefined), 'INVALID_ARGUMENT', /delete the key/],
    ['a promise', (map) => map.set('a', { p: Promise.resolve() }), 'UNSERIALIZABLE', /value\.p/],
    ['a huge value', (map) => map.set('a', new Uint8Array(9 << 20)), 'TOO_LARGE', /valueBytes/],
    ['a misspelt option', (map) => map.set('a', 1, { ttl: 5 }), 'INVALID_ARGUMENT', /ttlMs/],
    ['a TTL of 0', (map) => map.set('a', 1, { ttlMs: 0 }), 'INVALID_ARGUMENT', /above 0/],
    ['an object of entries', (map) => map.setMany({ a: 1 }), 'INVALID_ARGUMENT', /iterable/],
    ['entries that are no pairs', (map) => map.setMany(['ab']), 'INVALID_ARGUMENT', /pair/],
    ['source as a visitor', (map) => map.applyTo('m => 1'), 'INVALID_ARGUMENT', /a function/],
    ['an async visitor', (map) => map.update(async () => {}), 'UNSUPPORTED_FUNCTION', /async/],
    ['a forgotten capture', (map) => map.applyTo(() => ada), 'UNDECLARED_CAPTURE', /ada/],
    [
      'a bad stage',
      (map) =>
        map
          .query()
          .map(() => ada)
          .count(),
      'UNDECLARED_CAPTURE',
      /ada/,
    ],
    ['a negative limit', (map) => map.query().limit(-1).count(), 'INVALID_ARGUMENT', /not -1/],
    ['an unknown bound', (map) => map.query({ gt: 'a' }).count(), 'INVALID_ARGUMENT', /gte/],
  ])('%s is a rejection that points at the caller', async (_, call, code, message) => {
    const map = site.map();
    const error = await failure(call(map));
    expect(error.code).toBe(code);
    expect(error.message).toMatch(message);
    expect(error.stack).toContain('maps.test.ts');
    expect(await map.size()).toBe(0);
  });
});

describe('many entries', () => {
  function* rows(count, spoilt = -1) {
    for (let n = 0; n < count; n++) yield [`k${n}`, n === spoilt ? Symbol() : n];
  }

  test('are split, and later calls come after all of them', async () => {
    const map = site.map();
    const keys = Array.from(rows(12_000), ([key]) => key);
    const [, , values] = await Promise.all([
      map.setMany(rows(12_000)),
      map.set('k11999', 'last'),
      map.getMany(keys),
    ]);
    expect(values).toEqual([...Array(11_999).keys(), 'last']);
  });

  test('in an array are all checked before any is written', async () => {
    const map = site.map();
    const error = await failure(map.setMany([...rows(3000, 2500)]));
    expect([error.code, await map.size()]).toEqual(['UNSERIALIZABLE', 0]);
    expect(error.message).toContain('entries[2500][1]');
  });

  test('from a generator say how far they came', async () => {
    const map = site.map();
    const error = await failure(map.setMany(rows(3000, 2500)));
    expect([error.code, error.cause.code]).toEqual(['OUTCOME_UNKNOWN', 'UNSERIALIZABLE']);
    expect(error.message).toContain('the first 2000 entries were stored, and the rest were not');
    expect(await map.size()).toBe(2000);
  });
});

describe('visitors', () => {
  test('applyToKey never writes, and does not run for a missing key', async () => {
    const map = site.map();
    await map.set('a', ada);
    expect(await map.applyToKey('a', (user, key) => key + ++user.visits)).toBe('a1');
    expect(await map.applyToKey('b', () => 'ran')).toBeUndefined();
    expect(await map.get('a')).toEqual(ada);
  });

  test('updateKey takes a result or a mutation, an initial value and a projection', async () => {
    const map = site.map();
    expect((await failure(map.updateKey('a', (user) => user))).code).toBe('KEY_NOT_FOUND');
    const visit = (user) => void user.visits++;
    expect(await map.updateKey('a', visit, { initial: ada })).toEqual({ ...ada, visits: 1 });
    const returning = (user, key) => `${key}${user.visits}`;
    expect(await map.updateKey('a', visit, { initial: ada, returning })).toBe('a2');
    await failure(map.updateKey('a', (user) => user.visits++));
    await failure(map.updateKey('a', (user) => user.visits));
    expect(await map.updateKey('n', (n) => [n], { initial: null })).toEqual([null]);
  });

  test('captures come from an object, a thunk, a closure or several withs', async () => {
    const map = site.map();
    await map.set('k', 1);
    const [a, b] = [10, 100];
    const sum = (n) => n + a + b;
    expect(await map.with({ a, b }).applyToKey('k', sum)).toBe(111);
    expect(await map.with(() => ({ a, b })).applyToKey('k', sum)).toBe(111);
    expect(await map.with({ a: 0 }).applyToKey('k', closure(sum, { a, b }))).toBe(111);
    expect(
      await map
        .with({ a, b: 0 })
        .with(() => ({ b }))
        .applyToKey('k', sum),
    ).toBe(111);
  });

  test('8 clients making 1,000 increments each leave 8,000', async () => {
    const { name } = site.map();
    const clients = await Promise.all(Array.from({ length: 8 }, () => site.connect()));
    const counts = await Promise.all(
      clients.flatMap((db) =>
        Array.from({ length: 1000 }, () =>
          db.map(name).updateKey('n', (n) => n + 1, { initial: 0 }),
        ),
      ),
    );
    expect([new Set(counts).size, await site.db.map(name).get('n')]).toEqual([8000, 8000]);
  });

  test('a throw changes nothing, and comes back with its key, function and fields', async () => {
    const map = site.map();
    await map.set('the-key', ada);
    const overdraw = (user) => {
      user.visits = -1;
      throw Object.assign(new RangeError('Overdrawn'), { missing: 5 });
    };
    const [error, here] = [await failure(map.updateKey('the-key', overdraw)), new Error()];
    expect(error.code).toBe('VISITOR_THREW');
    expect(error.cause).toMatchObject({ name: 'RangeError', message: 'Overdrawn', missing: 5 });
    expect(error.message).toMatch(/the-key.*visits/s);
    const firstLine = ({ stack }) => stack.match(/\n +at .*?([\w.]+:\d+):\d+/)[1];
    expect(firstLine(error)).toBe(firstLine(here));
    expect(await map.get('the-key')).toEqual(ada);
  });

  test('the stack names the caller even among more calls than are worth tracing', async () => {
    const map = site.map();
    const crowd = Array.from({ length: 5000 }, () => map.has('a'));
    async function theCaller() {
      await map.updateKey('a', (n) => n);
    }
    expect((await failure(theCaller())).stack).toMatch(/\n +at (async )?theCaller /);
    await Promise.all(crowd);
  });

  test('console.log prints here, before the call resolves', async () => {
    const log = vi.spyOn(console, 'log').mockImplementation(() => {});
    onTestFinished(() => log.mockRestore());
    const map = site.map();
    await map.set('a', ada);
    await map.applyToKey('a', (user) => console.log('Hello,', user.name));
    expect(log.mock.calls).toEqual([['Hello, Ada']]);
  });
});

describe('a TTL', () => {
  test('hides its entry from every read, and is a leave', async () => {
    const map = site.map();
    const changes = [];
    await map.subscribe(({ type, key }) => changes.push(`${type} ${key}`));
    await Promise.all([
      map.set('renewed', 1, { ttlMs: 1000 }),
      map.set('renewed', 1),
      map.set('brief', 1, { ttlMs: 1000.5 }),
      map.updateKey('brief', (n) => n + 1),
    ]);
    await until(() => changes.includes('leave brief'));
    const reads = [
      map.get('brief'),
      map.has('brief'),
      map.applyToKey('brief', () => 'ran'),
      map.applyTo((all) => [...all.keys()]),
      map.size(),
      map.query().count(),
    ];
    expect(await Promise.all(reads)).toEqual([undefined, false, undefined, ['renewed'], 1, 1]);
    expect(changes.slice(2)).toEqual(['enter brief', 'update brief', 'leave brief']);
  });
});
