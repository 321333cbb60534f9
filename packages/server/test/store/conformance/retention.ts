import { expect, test } from 'vitest';
import { EMPTY_HEAD, type Store } from '../../../src/store/store.js';
import { bytes, commitTo, readMap, receipt, receiptsOf, scanAll, Writer } from '../model.js';
import type { OpenEmpty } from './index.js';

const DAY = 86_400_000;

async function writeRecords(writer: Writer, count: number) {
  for (let n = 0; n < count; n++) {
    await writer.write([[`k${writer.model.head.revision}`, 'x'.repeat(10_000)]]);
  }
}

async function keptCommits({ store, map, model }: Writer) {
  let kept = 0;
  while ((await store.readLog(map, model.head.revision - kept, 1)).commits.length > 0) kept++;
  return kept;
}

async function emptied(store: Store, map: string, receipts = []) {
  const writer = new Writer(store, map);
  await writer.write([['a', '1']]);
  await writer.write([['a', undefined]], { receipts });
  return writer;
}

const headOf = async (store: Store, map: string) => (await readMap(store, map, { keys: [] })).head;

export function testRetention(openEmpty: OpenEmpty) {
  test('one budget covers all logs: the busy maps give way, and the quiet one keeps its history', async () => {
    const store = await openEmpty({ logBytes: 400_000 });
    const [quiet, ...busy] = ['quiet', 'busy', 'busier'].map((map) => new Writer(store, map));
    await writeRecords(quiet, 4);
    for (let round = 0; round < 2; round++) {
      await writeRecords(busy[0], 30);
      await writeRecords(busy[1], 60);
      await store.trim(Date.now());
      const kept = await Promise.all(busy.map(keptCommits));
      expect(await keptCommits(quiet)).toBe(4);
      expect(kept[0] + kept[1]).toBeLessThanOrEqual(36);
      expect(Math.min(...kept)).toBeGreaterThanOrEqual(12);
    }
    expect(await scanAll(await store.snapshot('busier'))).toEqual(busy[1].model.rows());
  });

  test('an emptied map is forgotten after logMs, and can start again', async () => {
    const store = await openEmpty({ logMs: DAY });
    for (const map of ['map', 'shop/map']) {
      const { model } = await emptied(store, map);
      await store.trim(Date.now() + DAY / 2);
      expect(await headOf(store, map)).toEqual(model.head);
      await store.trim(Date.now() + 2 * DAY);
      expect(await headOf(store, map)).toEqual(EMPTY_HEAD);
      expect((await store.maps()).has(map)).toBe(false);
      expect(await store.snapshotAt(map, model.head)).toBeUndefined();
      expect(await commitTo(store, map, model.after([['b', '2']]).last)).toBe(false);

      const again = await new Writer(store, map).write([['c', '3']]);
      expect((await store.maps()).get(map)).toEqual(again.head);
      expect((await store.readLog(map, 1, 1)).commits.map(({ head }) => head)).toEqual([
        again.head,
      ]);
    }
  });

  test('a map that was empty for a while is listed again with its next entry', async () => {
    const store = await openEmpty({ logMs: DAY });
    const writer = await emptied(store, 'map');
    await store.trim(Date.now() + DAY / 2);
    const { head } = await writer.write([['b', '2']]);
    expect(await store.maps()).toEqual(new Map([['map', head]]));
  });

  test('a map is not forgotten while it has an entry, an index or a follower', async () => {
    const store = await openEmpty({ logMs: DAY });
    await new Writer(store, 'entry').write([['a', '1']]);
    const { last } = (await emptied(store, 'index')).model.after([]);
    const indexChanges = { catalog: bytes('catalog'), added: [], removed: [] };
    await commitTo(store, 'index', { ...last, indexChanges });
    await emptied(store, 'follower');
    const stop = store.follow('follower', () => {});
    let now = Date.now();
    const revisions = async () => {
      now += 2 * DAY;
      await store.trim(now);
      const heads = await Promise.all(
        ['entry', 'index', 'follower'].map((map) => headOf(store, map)),
      );
      return heads.map(({ revision }) => revision);
    };
    expect(await revisions()).toEqual([1, 3, 2]);
    stop();
    await expect.poll(revisions, { timeout: 30_000 }).toEqual([1, 3, 0]);
  });

  test('the receipts of a forgotten map, and a snapshot of it, still serve', async () => {
    const store = await openEmpty({ logMs: 1000, receiptMs: DAY });
    await emptied(store, 'map', [receipt('c', 1)]);
    const snapshot = await store.snapshot('map');
    await store.trim(Date.now() + DAY / 2);
    expect(await headOf(store, 'map')).toEqual(EMPTY_HEAD);
    expect(await receiptsOf(store, 'c')).toEqual({ epoch: 1, outcomes: ['c1'] });
    await new Writer(store).write([['b', '2']]);
    expect([await scanAll(snapshot), await snapshot.get(['b'], 1)]).toEqual([[], [undefined]]);
    snapshot.close();
  });
}
