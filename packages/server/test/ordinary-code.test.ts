import { BUILT_INS } from '@sojourn/serializer/runtime';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { sharedServer } from '../../client/test/support/server.js';
import { errorOf } from './support/scene.js';

const site = sharedServer({ limits: { callMs: 20_000 } });
let map;
const run = (visitor) => map.applyToKey('k', visitor);

beforeAll(async () => {
  map = site.map();
  await map.set('k', 1);
});

test('ordinary code works under the lockdown', async () => {
  const result = await run(() => {
    const counts = {};
    counts.constructor = 1;
    class Refusal extends Error {
      constructor() {
        super('no');
        this.name = 'Refusal';
      }
    }
    class Day extends Date {}
    return [
      counts.constructor,
      new Refusal().name,
      ['ä', 'z', 'a'].sort((a, b) => a.localeCompare(b)),
      new Intl.NumberFormat('de').format(1234.5),
      Float64Array.of(0.5)[0],
      [new Date(0).constructor === Date, new Day(0) instanceof Day, new Date(0) instanceof Date],
    ];
  });
  expect(result).toEqual([1, 'Refusal', ['a', 'ä', 'z'], '1.234,5', 0.5, [true, true, true]]);
});

test('built-ins have their usual names', async () => {
  const names = BUILT_INS.filter((name) => typeof globalThis[name] === 'function');
  const all = names.map((name) => globalThis[name]);
  expect(await map.with({ all }).applyToKey('k', () => all.map(({ name }) => name))).toEqual(names);
});

test("the console's other ways to print reach the client", async () => {
  const lines = [];
  for (const level of ['log', 'warn', 'error']) {
    const spy = vi.spyOn(console, level).mockImplementation((text) => lines.push([level, text]));
    onTestFinished(() => spy.mockRestore());
  }
  await run(() => {
    const { assert, dir, table, trace } = console;
    assert(true, 'unseen');
    assert(false, 'seen');
    dir({ a: 1 }, { depth: null });
    table([1]);
    trace('here');
  });
  expect(lines).toEqual([
    ['warn', 'Assertion failed seen'],
    ['log', '{ a: 1 }'],
    ['log', '[ 1 ]'],
    ['error', 'here'],
  ]);
});

test('what cannot travel of a thrown value is left out, and the rest is the cause', async () => {
  const causeOf = async (visitor) => (await errorOf(run(visitor))).cause;
  const error = await causeOf(() => {
    throw Object.assign(new RangeError('no', { cause: 'why' }), { status: 4, retry() {} });
  });
  expect(error).toBeInstanceOf(RangeError);
  expect([error.message, error.cause, { ...error }]).toEqual(['no', 'why', { status: 4 }]);
  const object = await causeOf(() => {
    throw { status: 4, retry() {} };
  });
  expect(object).toStrictEqual({ status: 4 });
  const symbol = await causeOf(() => {
    throw Symbol('stop');
  });
  expect(symbol).toBe('Symbol(stop)');
  const long = await causeOf(() => {
    throw new TypeError('x'.repeat(9e6));
  });
  expect([long.name, long.message.length]).toEqual(['TypeError', 2000]);
});
