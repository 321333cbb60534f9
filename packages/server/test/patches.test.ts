import { encodeValue } from '@sojourn/serializer/internal';
import { applyPatch, Down, Up } from '@sojourn/serializer/protocol';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { clientOf, sharedServer } from '../../client/test/support/server.js';
import { until } from '../../client/test/support/until.js';
import { diff, patchBytes } from '../src/live/diff.js';
import { startProxy } from './support/proxy.js';
import { greetedWire } from './support/wire.js';

const SEEDED = { seed: 18, numRuns: 300 };
const keyOf = (n: number) => `row-${String(n).padStart(5, '0')}`;

const ROWS = {
  records: (n) => ({ id: n, title: `Thing number ${n}`, done: n % 3 === 0, at: new Date(n) }),
  'rows that differ in one digit or two': (n) => [keyOf(n), 'the same long text '.repeat(6)],
  numbers: (n) => Math.imul(n + 1, 0x9e3779b1),
};

const edits = fc.array(
  fc.record({
    kind: fc.constantFrom('change', 'insert', 'remove', 'move'),
    at: fc.noBias(fc.nat(990)),
    to: fc.noBias(fc.nat(990)),
  }),
  { minLength: 1, maxLength: 8 },
);

function edited(list, changes, row) {
  const next = [...list];
  for (const { kind, at, to } of changes) {
    if (kind === 'move') next.splice(to, 0, ...next.splice(at, 1));
    else next.splice(at, kind === 'insert' ? 0 : 1, ...(kind === 'remove' ? [] : [row(5000 + to)]));
  }
  return next;
}

function expectSmallPatch(before, after, mostBytes: number) {
  const [previous, next] = [encodeValue(before, 'list'), encodeValue(after, 'list')];
  const pieces = diff(previous, next);
  expect(Buffer.compare(applyPatch(previous, pieces), next)).toBe(0);
  expect(patchBytes(pieces)).toBeLessThan(mostBytes);
}

describe('a patch', () => {
  test.each(Object.keys(ROWS))('of %s follows the changes, however far apart', (name) => {
    const row = ROWS[name];
    const list = Array.from({ length: 1000 }, (_, n) => row(n));
    const rowBytes = encodeValue(row(5000), 'row').length;
    fc.assert(
      fc.property(edits, (changes) => {
        const mostBytes = changes.length * (2 * rowBytes + 128);
        expectSmallPatch(list, edited(list, changes, row), mostBytes);
      }),
      { ...SEEDED, numRuns: 100 },
    );
  });

  test('is small among rows that are all the same', () => {
    const list = Array.from({ length: 1000 }, () => ({ seat: 'free' }));
    const sold = list.map((row, n) => (n % 300 === 50 ? { seat: 'sold' } : row));
    expectSmallPatch(list, sold, 400);
    expectSmallPatch(list, list.toSpliced(500, 0, 'aisle'), 100);
  });

  test('spells the new bytes, whatever they are', () => {
    // Few letters and long repeats, so that blocks match in the wrong places too.
    const run = fc.tuple(fc.uint8Array({ max: 2, maxLength: 60, size: 'max' }), fc.nat(12));
    const picks = fc.array(fc.nat(7), { minLength: 4, maxLength: 20 });
    let patched = 0;
    fc.assert(
      fc.property(fc.array(run, { minLength: 8 }), picks, picks, (runs, first, second) => {
        const [previous, next] = [first, second].map((order) =>
          Buffer.concat(order.flatMap((at) => Array(runs[at][1]).fill(runs[at][0]))),
        );
        const pieces = diff(previous, next);
        if (pieces === undefined) return true;
        patched++;
        return next.equals(applyPatch(previous, pieces));
      }),
      { ...SEEDED, numRuns: 2000 },
    );
    expect(patched).toBeGreaterThan(300);
  });

  test('is not made of unrelated bytes, nor applied past the end', () => {
    expect(diff(new Uint8Array(9000).fill(1), new Uint8Array(9000).fill(2))).toBeUndefined();
    expect(() => applyPatch(new Uint8Array(4), [[2, 3]])).toThrow(/fits no earlier result/);
  });
});

describe('a watch of a long list', () => {
  const site = sharedServer({ store: 'memory' });

  async function longList() {
    const map = site.db.map('list');
    await map.clear();
    await map.setMany(Array.from({ length: 2000 }, (_, n) => [keyOf(n), ROWS.records(n)]));
    return { url: site.db.state.url, map };
  }

  test('sends a few bytes for a few changes, and starts whole on a new connection', async () => {
    const { url, map } = await longList();
    const proxy = await startProxy(() => url);
    onTestFinished(proxy.close);
    const watcher = await clientOf(proxy.url);
    const results = [];
    await watcher
      .map('list')
      .query()
      .entries()
      .watch((result) => results.push(result));

    const bytesOf = async (change) => {
      const [before, seen] = [proxy.state.bytesDown, results.length];
      await change();
      await until(() => results.length > seen);
      expect(results.at(-1)).toEqual(await map.query().entries());
      return proxy.state.bytesDown - before;
    };
    const farApart = () =>
      map.update((rows) => {
        rows.delete('row-00003');
        rows.set('row-01000', 'changed');
        rows.set('row-01990b', 'added');
      });
    expect(await bytesOf(farApart)).toBeLessThan(200);
    proxy.drop('down');
    await map.delete(keyOf(500));
    expect(await bytesOf(proxy.cut)).toBeGreaterThan(100_000);
    expect(await bytesOf(() => map.delete(keyOf(700)))).toBeLessThan(100);
  });

  test('takes as much credit for a patch as for a whole result', async () => {
    const { url, map } = await longList();
    const wire = await greetedWire(url);
    onTestFinished(() => wire.socket.terminate());
    const first = await wire.ask([Up.Watch, 1, 'list', [null, null, null, false], [], ['toArray']]);
    await map.updateKey(keyOf(1), (row) => ({ ...row, done: true }));
    expect((await wire.next()).slice(0, 3)).toEqual([Down.Patch, 1, first[2]]);
  });
});
