import { expect, test } from 'vitest';
import { auditPages, contentsOf } from './audit.js';
import { changeOf, Model, readMap, showCommit, Writer } from './model.js';
import { open, temporaryFolder } from './places.js';

const LOG_MS = 1000;
const emptied = (time: number) =>
  new Model().after([['k', 'v']], time).after([['k', undefined]], time);

/** More than one checkpoint step takes. */
async function folderOfEmptiedMaps(retention) {
  const folder = temporaryFolder();
  const store = await open(folder, { retention });
  const models = new Map(
    Array.from({ length: 9000 }, (_, n) => [`map ${n}`, emptied(n % 2 ? 1 : 500)]),
  );
  const all = [...models];
  for (let start = 0; start < all.length; start += 1000) {
    for (const revision of [0, 1])
      await store.commit(
        all.slice(start, start + 1000).map(([map, { log }]) => changeOf(map, log[revision])),
      );
  }
  await store.trim(0).then(() => store.trim(0));
  expect((await store.maps()).size).toBe(0);
  await store.close();
  return { folder, models };
}

test('emptied maps leave memory, keep their logs, and leave the disk when those have passed', async () => {
  const retention = { logMs: LOG_MS };
  const { folder, models } = await folderOfEmptiedMaps(retention);
  const store = await open(folder, { retention });
  expect((await store.maps()).size).toBe(0);
  const { commits } = await store.readLog('map 7', 1, 1000);
  expect(commits.map(showCommit)).toEqual(models.get('map 7').log.map(showCommit));
  const revived = await new Writer(store, 'map 9', models.get('map 9')).write([['k', 'again']]);
  const stopFollowing = store.follow('map 11', () => {});

  await store.trim(LOG_MS + 100);
  const revisionOf = async (map: string) => (await readMap(store, map, { keys: [] })).head.revision;
  const names = ['map 7', 'map 8', 'map 9', 'map 11', 'map 8999'];
  expect(await Promise.all(names.map(revisionOf))).toEqual([0, 2, 3, 2, 0]);
  stopFollowing();
  await store.trim(LOG_MS + 1000);
  expect(await Promise.all(names.map(revisionOf))).toEqual([0, 0, 3, 2, 0]);
  await store.trim(LOG_MS + 5000);
  await store.close();
  const { maps, bytes } = await auditPages(contentsOf(folder));
  expect([...maps].map(([name, { head }]) => [name, head.stamp])).toEqual([
    ['map 9', revived.head.stamp],
  ]);
  expect(bytes).toBeLessThan(20_000);
});

test('the logs of emptied maps count towards the budget', async () => {
  const { folder } = await folderOfEmptiedMaps({});
  const store = await open(folder, { retention: { logBytes: 100_000 } });
  await store.trim(0);
  await store.close();
  const { maps } = await auditPages(contentsOf(folder));
  const kept = [...maps.values()].reduce(
    (sum, { oldest, logEnd }) => sum + (oldest ? logEnd - oldest.offset : 0),
    0,
  );
  expect(kept).toBeGreaterThan(10_000);
  expect(kept).toBeLessThanOrEqual(100_000);
});
