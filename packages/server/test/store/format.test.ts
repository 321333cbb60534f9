import { cpSync, existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ClassicLevel } from 'classic-level';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { paced } from '../../src/base/pacing.js';
import { decodeCommit } from '../../src/store/commit-record.js';
import { checkFolder } from '../../src/store/embedded/folder/check.js';
import { filesIn, REAL_DISK } from '../../src/store/embedded/folder/disk.js';
import { migrate } from '../../src/store/embedded/folder/earlier/migration.js';
import { openFolder } from '../../src/store/embedded/folder/folder.js';
import {
  describeFolder,
  isEarlierFile,
  isOwnFile,
} from '../../src/store/embedded/folder/location.js';
import { logFilesIn } from '../../src/store/embedded/folder/log-files.js';
import { openEmbeddedStore, saveFirstCheckpoint } from '../../src/store/embedded/open.js';
import { TUNING } from '../../src/store/embedded/tuning.js';
import { auditPages, contentsOf } from './audit.js';
import format2 from './fixtures/folder-format-2.json' with { type: 'json' };
import format3 from './fixtures/folder-format-3.json' with { type: 'json' };
import { expectHistory, MAP, writeHistory } from './fixtures/history.js';
import format1 from './fixtures/level-format-1.json' with { type: 'json' };
import { commitTo, Model, RETENTION, readMap, scanAll, showCommit, Writer } from './model.js';
import { open, refusalOf, temporaryFolder } from './places.js';

async function folderWith(records: [string, string][]) {
  const level = new ClassicLevel(temporaryFolder(), { valueEncoding: 'hex' });
  await level.batch(records.map(([key, value]) => ({ type: 'put', key, value })));
  await level.close();
  return level.location;
}

const everything = async (folder: string) => {
  const level = new ClassicLevel(folder, { valueEncoding: 'hex' });
  return Object.fromEntries(
    await level
      .iterator()
      .all()
      .finally(() => level.close()),
  );
};

const INDEX_CHANGES = [
  { catalog: Uint8Array.of(1), added: ['\x01a\0k', '\x01b\0k'], removed: [] },
  { catalog: Uint8Array.of(2), added: ['\x01\xcf\0k'], removed: ['\x01a\0k'] },
];

function writeFiles(folder: string, files) {
  for (const [name, { size, start }] of Object.entries(files))
    writeFileSync(join(folder, name), Buffer.concat([Buffer.from(start, 'hex')], size));
  return folder;
}

async function indexRowsOf(store, map: string) {
  const span = { of: 'indexRows', gte: '', lt: undefined, reverse: false };
  return (await readMap(store, map, { keys: [], spans: [{ span, limit: 99 }] })).spans[0].rows;
}

/** In formats 2 and 3, the first commit is in a checkpoint, and the second in the write-ahead log. */
const FIXTURES = {
  1: () => folderWith(Object.entries(format1)),
  2: async () => writeFiles(await folderWith(Object.entries(format2.level)), format2.wal),
  3: async () => writeFiles(temporaryFolder(), format3.history),
};

async function expectWhole(folder: string, format: string) {
  const store = await open(folder);
  if (format !== '1') expect(await indexRowsOf(store, MAP)).toEqual(['\x01b\0k', '\x01\xcf\0k']);
  await expectHistory(store, format === '1' ? undefined : Uint8Array.of(2));
  await store.close();
  expect(readdirSync(folder).filter((name) => !isOwnFile(name))).toEqual(['server-lock']);
  expect((await auditPages(contentsOf(folder))).strays).toEqual([]);
}

test.each(Object.keys(FIXTURES))(
  'format %s opens whole, and only files of today are left',
  async (format) => {
    const folder = await FIXTURES[format]();
    expect(await checkFolder(folder)).toEqual([]);
    await expectWhole(folder, format);
  },
);

describe.each(['1', '2'])('a migration from format %s', (format) => {
  const migrateOn = async (folder: string, disk) => {
    const [files, logFiles] = [filesIn(folder, disk), logFilesIn(folder, 'r+', { disk })];
    await migrate(folder, { ...describeFolder(folder), files, logFiles }, () => {});
  };

  test('can be cut off at each of its calls to the system', async () => {
    let hasEnded = false;
    const stages = new Set();
    for (let allowed = 0; !hasEnded; allowed++) {
      const folder = await FIXTURES[format]();
      let calls = 0;
      const mortal = (owner, names: string[]) => {
        const wrap =
          (name: string, call = owner[name].bind(owner)) =>
          async (...given) => {
            if (calls++ >= allowed) throw new Error('killed');
            const result = await call(...given);
            return name === 'open' ? mortal(result, ['write', 'datasync']) : result;
          };
        return Object.assign(owner, Object.fromEntries(names.map((name) => [name, wrap(name)])));
      };
      const disk = mortal({ ...REAL_DISK }, ['open', 'rename', 'rm', 'syncFolder']);
      hasEnded = await migrateOn(folder, disk).then(
        () => true,
        (error) => expect(error.message).toBe('killed') && false,
      );
      stages.add(
        ['CURRENT', 'checkpoint', 'LOG'].map((name) => existsSync(join(folder, name))).join(),
      );
      await expectWhole(folder, format);
    }
    expect([...stages]).toEqual([
      'true,false,true',
      'true,true,true',
      'false,true,true',
      'false,true,false',
    ]);
  });

  test('does not begin on a disk that has no room for it', async () => {
    const folder = await FIXTURES[format]();
    const disk = { ...REAL_DISK, statfs: async () => ({ blocks: 1000, bavail: 100, bsize: 4096 }) };
    await expect(migrateOn(folder, disk)).rejects.toThrow(
      /needs 2 MiB of free space, and its disk has 0/,
    );
    expect(readdirSync(folder).filter(isOwnFile)).toEqual([]);
    await expectWhole(folder, format);
  });

  test('is not run over a store of today', async () => {
    const folder = temporaryFolder();
    const writer = new Writer(await open(folder));
    await writer.write([['k', 'v']]);
    await writer.store.close();
    cpSync(await FIXTURES[format](), folder, { recursive: true });
    expect(await refusalOf(folder)).toMatch(/^VERSION_MISMATCH.*and one of an earlier format/);
    for (const name of readdirSync(folder).filter(isEarlierFile)) rmSync(join(folder, name));
    expect(await scanAll(await (await open(folder)).snapshot('map'))).toEqual(writer.model.rows());
  });

  test('is refused if CURRENT is lost', async () => {
    const folder = await FIXTURES[format]();
    rmSync(join(folder, 'CURRENT'));
    expect(await refusalOf(folder)).toMatch(/^STORE_DAMAGED.*CURRENT is missing/);
  });
});

test('format 1 with an entry missing is refused, and left as it is', async () => {
  const { 'e1#plain': _, ...rest } = format1;
  const folder = await folderWith(Object.entries(rest));
  expect(await refusalOf(folder)).toMatch(/^STORE_DAMAGED.*should have 3 entries, and has 2/);
  expect(await everything(folder)).toEqual(rest);
});

/** What only format 3 has: a delta tree, and patched writes in the trees and in the write-ahead log. */
const novelties = [0, 1, 2, 3].reduce((model, n) => {
  const next = model.after([['k', `${'a'.repeat(300)}${n}${'z'.repeat(300)}`, n * 1e12]], 1e12 + n);
  const head = { ...next.head, stamp: n + 1 };
  return new Model(head, next.entries, [...model.log, { ...next.last, head }]);
}, new Model());
const ROWS = Array.from({ length: 20 }, (_, n) => `\x01${n + 10}\0k`);

test('format 3 has delta trees and patches', async () => {
  const folder = writeFiles(temporaryFolder(), format3.novelties);
  const { maps } = await auditPages(contentsOf(folder));
  expect([maps.get('map').trees.indexRows.deltas.length, maps.get('map').logEnd < 900]).toEqual([
    1,
    true,
  ]);
  const store = await open(folder);
  expect(await indexRowsOf(store, 'map')).toEqual([...ROWS.slice(1), '\x01new\0k']);
  const { commits } = await store.readLog('map', 1, 1e6);
  expect(commits.map(showCommit)).toEqual(novelties.log.map(showCommit));
});

test('format 3 is what is written', async () => {
  const chance = vi.spyOn(Math, 'random').mockReturnValue(0.9);
  onTestFinished(() => chance.mockRestore());
  const filesAfter = async (write) => {
    const folder = temporaryFolder();
    const options = { retention: RETENTION, cacheBytes: 0, warn() {} };
    const medium = await openFolder(folder, options);
    await saveFirstCheckpoint(medium, TUNING, { storeId: 'the-id', secret: 'the secret' });
    let store = await openEmbeddedStore(medium, options, { ...TUNING, deltaRows: 1 });
    onTestFinished(() => store.close());
    await write(store, async () => {
      await store.close();
      store = await openEmbeddedStore(await openFolder(folder, options), options, {
        ...TUNING,
        deltaRows: 1,
      });
      return store;
    });
    const files = [...contentsOf(folder)].filter(([name]) => name !== 'ballast');
    return Object.fromEntries(
      files.map(([name, bytes]) => {
        const start = bytes.toString('hex', 0, bytes.findLastIndex(Boolean) + 1);
        return [name, { size: bytes.length, start }];
      }),
    );
  };
  const written = {
    history: await filesAfter((store, restart) => writeHistory(store, restart, INDEX_CHANGES)),
    novelties: await filesAfter(async (store, restart) => {
      const changes = [
        { added: ROWS, removed: [] },
        { added: ['\x01new\0k'], removed: [ROWS[0]] },
      ];
      for (const [at, commit] of novelties.log.entries())
        await commitTo(at === 0 ? store : await restart(), 'map', {
          ...commit,
          indexChanges: changes[at],
        });
    }),
  };
  expect(written).toEqual(format3);
});

test('a log record that is cut short is an error', async () => {
  const [, record] = Object.entries(format1).find(([key]) => key.startsWith('l1#'));
  await expect(paced(decodeCommit(Buffer.from(record.slice(0, -2), 'hex')))).rejects.toThrow(
    'cut short',
  );
});
