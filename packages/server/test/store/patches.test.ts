import { expect, test } from 'vitest';
import { atOnce } from '../../src/base/pacing.js';
import { ByteWriter } from '../../src/store/bytes.js';
import {
  commitBytes,
  decodeCommit,
  isPatched,
  withoutOldValues,
  writeCommit,
} from '../../src/store/commit-record.js';
import { LogExpander } from '../../src/store/log-expander.js';
import { makePatch, PatchedValue } from '../../src/store/patch.js';
import type { Commit } from '../../src/store/store.js';
import { edited, noise, randomChanges, seeded } from './edits.js';
import { Model, show, showCommit } from './model.js';

function recordOf(commit: Commit) {
  const writer = new ByteWriter(commitBytes(commit));
  atOnce(writeCommit(writer, commit));
  return writer.finish();
}

test.each([1, 2, 256])('a patch gives the value back, among bytes of %i kinds', (letters) => {
  const draw = seeded(letters);
  let patched = 0;
  for (let run = 0; run < 1500; run++) {
    // A view into a larger buffer, as a store's values are.
    const from = noise(draw, 3 + draw(3000), letters).subarray(3);
    const cut = draw(from.length);
    const rotated = Buffer.concat([from.subarray(cut), from.subarray(0, cut)]);
    const to = run % 9 ? edited(draw, from, draw(12)) : rotated;
    const patch = makePatch(from, to);
    if (patch === undefined) continue;
    patched++;
    expect(to.equals(new PatchedValue(from).apply(patch.bytes).bytes)).toBe(true);
    expect(patch.bytes.length).toBeLessThanOrEqual(to.length / 2);
  }
  expect(patched).toBeGreaterThan(1000);
});

test('a patch is about as large as the changes, also in a list of items that look alike', () => {
  const draw = seeded(1);
  const item = (n: number) => `{"id":${n},"state":"waiting for the courier","count":1}`;
  const list = Buffer.from(Array.from({ length: 2000 }, (_, n) => item(n)).join());
  for (const from of [noise(draw, 100_000), list, Buffer.alloc(100_000, 'x')]) {
    for (const places of [1, 2, 3, 10]) {
      const sizes = Array.from({ length: 100 }, () => {
        return makePatch(edited(draw, from, places), from)?.bytes.length ?? from.length;
      });
      expect(sizes.reduce((sum, size) => sum + size) / sizes.length).toBeLessThan(50 * places);
    }
  }
});

test('unlike values get no patch', () => {
  const draw = seeded(1);
  expect(makePatch(noise(draw, 5000), noise(draw, 5000))).toBeUndefined();
});

test('a commit without its old values still has its new ones', () => {
  const draw = seeded(1);
  const value = noise(draw, 5000);
  const first = new Model().after([
    ['a', value, 7],
    ['b', value],
  ]);
  const { last } = first.after([
    ['a', edited(draw, value), 9],
    ['b', undefined],
    ['c', 'new'],
  ]);
  const record = recordOf(withoutOldValues(last));
  const afters = ({ writes }) => writes.map(({ key, after }) => [key, show(after)]);
  expect(afters(atOnce(decodeCommit(record)))).toEqual(afters(last));
  expect(record.length).toBeLessThan(5100);
});

/** A map that moves on before each answer, if it `moves`. */
function logOf(draw, moves: boolean) {
  const log = {
    model: new Model(),
    stored: [],
    start: 1,
    write(changes = randomChanges(draw, log.model, 12)) {
      log.model = log.model.after(changes);
      const record = recordOf(log.model.last);
      log.stored[log.model.head.revision - 1] = { ...atOnce(decodeCommit(record)), record };
    },
    async readRecords(revision: number, maxBytes: number) {
      if (moves && draw(3) === 0) log.write();
      const commits = [];
      const { head } = log.model;
      for (
        let bytes = 0;
        revision >= log.start && revision <= head.revision && bytes < maxBytes;
      ) {
        const { record, ...commit } = log.stored[revision++ - 1];
        commits.push(commit);
        bytes += record.length;
      }
      return { head, commits };
    },
    async get(keys: readonly string[]) {
      if (moves && draw(3) === 0) log.write();
      const some = keys.slice(0, 1 + draw(keys.length));
      return { at: log.model.head, entries: some.map((key) => log.model.entries.get(key)) };
    },
  };
  return log;
}

test.each([1, 2000, 20_000, 1e9])(
  'concurrent readers get whole commits from a moving log, with an index of %i bytes',
  async (windowBytes) => {
    const draw = seeded(windowBytes);
    const [log, expander] = [logOf(draw, true), new LogExpander(windowBytes)];
    for (let n = 0; n < 200; n++) log.write();
    const reader = async () => {
      for (let [pages, from] = [0, 1]; pages < 120; pages++) {
        if (from > log.model.head.revision || draw(10) === 0)
          from = 1 + draw(log.model.head.revision);
        if (draw(20) === 0) expander.dropPassed();
        const { commits } = await expander.read('map', log, from, 1 + draw(40_000));
        const expected = log.model.log.slice(from - 1, from - 1 + Math.max(1, commits.length));
        expect(commits.map(showCommit)).toEqual(expected.map(showCommit));
        from += commits.length;
      }
    };
    await Promise.all([reader(), reader(), reader()]);
    expect(log.stored.flatMap(({ writes }) => writes.filter(isPatched)).length).toBeGreaterThan(
      500,
    );
  },
);

test('a history that was rewound leaves nothing in the pages of the next', async () => {
  const draw = seeded(1);
  const [log, expander] = [logOf(draw, false), new LogExpander()];
  const edit = () => log.write([['a', edited(draw, log.model.entries.get('a').value)]]);
  log.write([['a', noise(draw, 50_000)]]);
  edit();
  const fork = log.model;
  for (const length of [5, 8, 2]) {
    log.model = fork;
    for (let n = 0; n < length; n++) edit();
    const { commits } = await expander.read('map', log, 2, 1);
    expect(commits.map(showCommit)).toEqual([showCommit(fork.last)]);
  }
});

test('a page whose later patches are trimmed meanwhile is not given', async () => {
  const draw = seeded(1);
  const log = logOf(draw, false);
  log.write([['a', noise(draw, 50_000)]]);
  for (let n = 0; n < 5; n++) log.write([['a', edited(draw, log.model.entries.get('a').value)]]);
  const get = (keys) => {
    log.start = 5;
    return log.get(keys);
  };
  expect((await new LogExpander().read('map', { ...log, get }, 2, 1)).commits).toEqual([]);
});
