import { deepStrictEqual } from 'node:assert';
import { Socket } from 'node:net';
import { connect } from '@sojourn/client';
import { closure, deserialize, revive, serialize } from '@sojourn/serializer';
import fc from 'fast-check';
import { afterAll, describe, expect, test } from 'vitest';
import { startServer } from '../../server/test/support/servers.js';
import { fromSource, load } from './support/helpers.js';
import { ARGUMENT, anyProgram, CAPTURES } from './support/programs.js';
import { sampleClosure } from './support/samples.js';
import { anyValue, VALUES } from './support/values.js';

// A busy machine may need more than the default second for the largest values.
const server = await startServer({ limits: { callMs: 20_000 } });
const db = await connect(server.url);

afterAll(async () => {
  await db.close();
  await server.close();
});

describe('values', () => {
  async function expectUnchanged(value) {
    const map = db.map('values');
    const expected = structuredClone(value);
    const [, read, captured, updated, stored, queried] = await Promise.all([
      map.set('key', { value }),
      map.applyToKey('key', (box) => box.value),
      map.with({ value }).applyToKey('key', () => value),
      map.updateKey('key', (box) => ({ moved: box.value })),
      map.get('key'),
      map.updateKey('key', (box) => box).then(() => map.query().first()),
    ]);
    for (const back of [read, captured, updated.moved, stored.moved, queried.moved]) {
      deepStrictEqual(back, expected);
    }
    deepStrictEqual(structuredClone(value), expected);
  }

  test.each(Object.entries(VALUES))('%s', (_, value) => expectUnchanged(value));

  test('generated ones', async () => {
    await fc.assert(fc.asyncProperty(anyValue, expectUnchanged), { seed: 6, numRuns: 80 });
  });

  test('an invalid date and a Buffer', async () => {
    const map = db.map('values');
    await map.set('odd', [new Date(Number.NaN), Buffer.from('hi')]);
    const [date, bytes] = await map.updateKey('odd', (pair) => pair);
    expect([date.getTime(), bytes]).toStrictEqual([Number.NaN, Uint8Array.of(104, 105)]);
  });

  test('one that cannot travel is refused with its path, in either direction', async () => {
    const map = db.map('refused');
    await map.set('key', 1);
    const refused = (path) => ({ code: 'UNSERIALIZABLE', message: expect.stringContaining(path) });
    await expect(map.set('key', { db: new Socket() })).rejects.toMatchObject(refused('value.db'));
    const update = map.updateKey('key', () => ({ cache: [new WeakMap()] }));
    await expect(update).rejects.toMatchObject(refused('.cache[0]'));
    expect(await map.get('key')).toBe(1);
  });
});

describe('functions', () => {
  test('generated ones give the same result on the server', async () => {
    const map = db.map('functions');
    await map.set('key', ARGUMENT);
    const property = fc.asyncProperty(anyProgram, async (source) => {
      const captures = fromSource(CAPTURES);
      const fn = fromSource(source, captures);
      const result = await map.with(captures).applyToKey('key', fn);
      deepStrictEqual(result, structuredClone(fn(structuredClone(ARGUMENT))));
    });
    await fc.assert(property, { seed: 7, numRuns: 120 });
  });

  test('helpers, classes and built-ins travel, also from bytes', async () => {
    const map = db.map('functions');
    await map.set('four', 4);
    const inert = deserialize(serialize(sampleClosure()));
    expect(await map.applyToKey('four', inert)).toEqual([true, 9, 4, 5, '<!--']);
    expect(await map.applyToKey('four', String)).toBe('4');
    const [fn, captures] = load(`const { now } = Date, D = Date, M = Math;
      return [() => [now() === Date.now(), D === Date, M === Math], { now, D, M }]`);
    expect(await map.with(captures).applyToKey('four', fn)).toEqual([true, true, true]);
  });
});

describe('stored closures', () => {
  const above = (min) => closure((n) => n > min, { min });

  test('can be read, sent back and revived', async () => {
    const rules = db.map('rules');
    await rules.setMany([
      ['alone', above(3)],
      ['five', 5],
    ]);
    const rule = await rules.get('alone');
    expect(rule.equals(above(3))).toBe(true);
    expect(() => rule(5)).toThrow(/revive/);
    expect([revive(rule)(5), await rules.applyToKey('five', rule)]).toEqual([true, true]);
  });

  test('can be called by visitors, and outlast an update of their record', async () => {
    const rules = db.map('records');
    await rules.setMany([3, 7].map((min) => [`over${min}`, { test: above(min), hits: 0 }]));
    const updated = await rules.updateKey('over3', (rule) => {
      if (rule.test(5)) rule.hits++;
    });
    expect([updated.hits, updated.test.equals(above(3))]).toEqual([1, true]);
    const passing = rules.query().filter((rule) => rule.test(5));
    expect(await passing.map((_, key) => key).toArray()).toEqual(['over3']);
  });

  test('a captured one can be stored by a visitor', async () => {
    const rules = db.map('installed');
    const rule = above(9);
    await rules.with({ rule }).update((map) => map.set('new', { rule }));
    expect(await rules.applyToKey('new', (record) => record.rule(10))).toBe(true);
  });

  test('keep nothing from one call or query to the next', async () => {
    const counters = db.map('counters');
    const calls = [];
    await counters.set(
      'key',
      closure(() => calls.push(0), { calls }),
    );
    for (let round = 0; round < 4; round++) {
      expect(await counters.applyToKey('key', (count) => count())).toBe(1);
      expect(await counters.query().sum((count) => count())).toBe(1);
    }
  });

  test('are validated like any other code', async () => {
    const rules = db.map('forged');
    const codes = [{ id: '', source: '() => process.env', names: [] }];
    const parts = { name: '', codes, captures: null };
    const forged = Object.assign(() => {}, { [Symbol.for('sojourn.closure.1')]: parts });
    await expect(rules.set('key', { forged })).rejects.toMatchObject({
      code: 'INVALID_DESCRIPTOR',
    });
    expect(await rules.has('key')).toBe(false);
  });
});
