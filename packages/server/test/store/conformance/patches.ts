import { expect, test } from 'vitest';
import type { Snapshot, Store } from '../../../src/store/store.js';
import { edited, noise, randomChanges, seeded } from '../edits.js';
import { type Change, type Model, scanAll, show, showCommit, Writer } from '../model.js';
import type { OpenEmpty } from './index.js';

/** Reads the log from a revision up to the model's, a page at a time. */
async function expectLog(store: Store, { log }: Model, from: number, maxBytes: number) {
  for (let revision = from; revision <= log.length; ) {
    const page = await store.readLog('map', revision, maxBytes);
    const commits = page.commits.slice(0, log.length + 1 - revision);
    const expected = log.slice(revision - 1, revision - 1 + Math.max(1, commits.length));
    expect(commits.map(showCommit)).toEqual(expected.map(showCommit));
    revision += commits.length;
  }
}

export function testPatches(openEmpty: OpenEmpty) {
  test('small changes to large values read back whole from every revision', async () => {
    const draw = seeded(1);
    const writer = new Writer(await openEmpty());
    for (let n = 0; n < 60; n++) await writer.write(randomChanges(draw, writer.model, 6));
    const { store, model } = writer;
    for (let from = 60; from > 0; from--) await expectLog(store, model, from, 1 + draw(50_000));
  });

  test('readers of the log and of snapshots are right beside each other and a writer', async () => {
    const draw = seeded(2);
    const writer = new Writer(await openEmpty());
    const { store } = writer;
    const past: [Model, Snapshot][] = [];
    let writing = Promise.resolve();
    const write = () => {
      writing = writing.then(async () => {
        const model = await writer.write(randomChanges(draw, writer.model, 20));
        past.push([model, await store.snapshot('map')]);
      });
      return writing;
    };
    for (let n = 0; n < 30; n++) await write();
    const keys = Array.from({ length: 20 }, (_, n) => `k${n}`);
    const reader = async () => {
      for (let n = 0; n < 8; n++) {
        const [then, held] = past[draw(past.length)];
        void write();
        await expectLog(store, writer.model, then.head.revision, 1 + draw(100_000));
        const rewound = await store.snapshotAt('map', then.head);
        expect(rewound.head.size).toBe(then.head.size);
        for (const snapshot of [held, rewound]) {
          const range = { reverse: draw(2) === 0 };
          const [rows, entries] = await Promise.all([
            scanAll(snapshot, range, write, 2),
            snapshot.get(keys, Infinity),
          ]);
          expect(rows).toEqual(then.rows(range));
          expect(entries.map(show)).toEqual(keys.map((key) => show(then.entries.get(key))));
        }
        rewound.close();
      }
    };
    await Promise.all([reader(), reader(), reader()]);
    await writing;
    for (const [, snapshot] of past) snapshot.close();
  });

  test("a log with more patched keys than a reader's index holds reads back whole", async () => {
    const draw = seeded(3);
    const writer = new Writer(await openEmpty());
    // The index counts its keys, so 9,000 long ones take more than its 16 MiB.
    const keys = Array.from({ length: 9000 }, (_, n) => `${n}`.padEnd(2000, '.'));
    const value = noise(draw, 1000);
    for (let pass = 0; pass < 3; pass++) {
      for (let start = 0; start < keys.length; start += 1500) {
        await writer.write(
          keys.slice(start, start + 1500).map((key): Change => [key, edited(draw, value, 1)]),
        );
      }
    }
    await expectLog(writer.store, writer.model, 7, 1);
  });

  test.each([
    ['one field', [9000]],
    ['two fields far apart', [100, 19_000]],
  ])('a change to %s of a large value takes about its own size of the log', async (_, places) => {
    const draw = seeded(4);
    // Logged whole, ten of these changes would not fit.
    const store = await openEmpty({ logBytes: 150_000 });
    const writer = new Writer(store);
    const value = noise(draw, 20_000);
    for (let n = 0; n < 300; n++) {
      for (const place of places) value.writeUInt32BE(n, place);
      await writer.write([['a', Buffer.from(value)]]);
    }
    await store.trim(Date.now());
    await expectLog(store, writer.model, 2, 1e6);
  });
}
