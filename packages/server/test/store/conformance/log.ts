import { expect, test } from 'vitest';
import type { Commit, Store } from '../../../src/store/store.js';
import { scanAll, Writer } from '../model.js';
import type { OpenEmpty } from './index.js';

async function revisionsFrom(store: Store, revision: number, maxBytes = 1e7) {
  const { commits } = await store.readLog('map', revision, maxBytes);
  return commits.map(({ head }) => head.revision);
}

async function writeKilobytes(writer: Writer, count: number) {
  for (let n = 0; n < count; n++) {
    await writer.write([[`k${writer.model.head.revision}`, 'x'.repeat(1000)]]);
  }
}

export function testLog(openEmpty: OpenEmpty) {
  test('a page is about maxBytes, and holds one commit at least', async () => {
    const store = await openEmpty();
    await writeKilobytes(new Writer(store), 6);
    expect(await revisionsFrom(store, 2, 1)).toEqual([2]);
    expect(await revisionsFrom(store, 2, 2500)).toEqual([2, 3, 4]);
    expect(await revisionsFrom(store, 5)).toEqual([5, 6]);
    expect(await revisionsFrom(store, 7)).toEqual([]);
    expect(await revisionsFrom(store, 0)).toEqual([]);
  });

  test('is trimmed to logBytes, again and again, and the entries stay', async () => {
    const store = await openEmpty({ logBytes: 3500 });
    const writer = new Writer(store);
    for (const last of [40, 80]) {
      await writeKilobytes(writer, 40);
      await store.trim(Date.now());
      expect(await revisionsFrom(store, last - 3)).toEqual([]);
      expect(await revisionsFrom(store, last - 2)).toEqual([last - 2, last - 1, last]);
    }
    expect(await scanAll(await store.snapshot('map'))).toEqual(writer.model.rows());
  });

  test('is trimmed to logMs, down to nothing, and goes on from there', async () => {
    const store = await openEmpty({ logMs: 1000 });
    const writer = new Writer(store);
    for (const time of [1000, 2000, 3000]) await writer.write([['a', `${time}`]], { time });
    await store.trim(2500);
    expect([await revisionsFrom(store, 1), await revisionsFrom(store, 2)]).toEqual([[], [2, 3]]);
    await store.trim(1e9);
    expect(await store.readLog('map', 3, 1)).toEqual({ head: writer.model.head, commits: [] });
    await writer.write([], { time: 1e9 });
    await store.trim(1e9 + 500);
    expect(await revisionsFrom(store, 4)).toEqual([4]);
    await store.trim(1e9 + 1500);
    expect(await revisionsFrom(store, 4)).toEqual([]);
  });

  test('followers hear of each commit until they stop, whatever their neighbours do', async () => {
    const store = await openEmpty();
    const heard: number[] = [];
    const listener = (commit?: Commit) => commit && heard.push(commit.head.revision);
    store.follow('map', () => {
      throw new Error('a faulty follower');
    });
    store.follow('other', listener);
    const stops = [store.follow('map', listener), store.follow('map', listener)];
    const writer = new Writer(store);
    for (const stop of [stops[0], stops[0], stops[1]]) {
      await writer.write([]);
      stop();
    }
    await writer.write([]);
    expect(heard).toEqual([1, 1, 2, 3]);
  });

  test('turns never stand in the way of the server that takes them', async () => {
    const store = await openEmpty();
    const writer = new Writer(store);
    await store.claim('map', 60_000);
    await store.claim('map', 60_000);
    await writer.write([]);
    await store.claim('map', 60_000);
    store.release('map');
    store.release('map');
    expect((await writer.write([])).head).toEqual((await store.maps()).get('map'));
  });
}
