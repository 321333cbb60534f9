import { crc32 } from 'node:zlib';
import { ClassicLevel } from 'classic-level';
import { paced } from '../../src/base/pacing.js';
import { toSortKey } from '../../src/model/sort-key.js';
import { ByteWriter } from '../../src/store/bytes.js';
import { commitBytes, writeCommit, writeHead } from '../../src/store/commit-record.js';
import { saltOf } from '../../src/store/embedded/database.js';
import { logFilesIn } from '../../src/store/embedded/folder/log-files.js';
import { writePageRef } from '../../src/store/embedded/page.js';
import { logRows } from '../../src/store/embedded/stored-map.js';
import { TreeBuilder } from '../../src/store/embedded/tree-builder.js';
import { WriteAheadLog } from '../../src/store/embedded/wal.js';
import { WAL_START } from '../../src/store/embedded/wal-replay.js';

const STORE_ID = 'an-old-store';

/** Makes a stopped folder as format 2 has it, of one map. Its values must be small, and must not expire. */
export async function writeFormat2(folder: string, map: string, { head, entries, log }) {
  const level = new ClassicLevel(folder, { valueEncoding: 'view' });
  await level.open();
  const batch = level.batch();
  let [pageCount, liveBytes] = [0, 0];
  const treeOf = (rows, isCatalog = false) => {
    const builder = new TreeBuilder(4096, ({ bytes }, height, count) => {
      const id = ++pageCount;
      for (const copy of height > 0 || isCatalog ? 'pq' : 'p')
        batch.put(copy + id.toString(16).padStart(12, '0'), bytes);
      liveBytes += bytes.length;
      return { id, checksum: crc32(bytes), bytes: bytes.length, rows: count, height };
    });
    for (const [key, value] of rows.sort(([a], [b]) => (a < b ? -1 : 1)))
      builder.addRow(key, value);
    return builder.finish();
  };
  const records = [];
  let logEnd = 0;
  for (const commit of log) {
    const record = new ByteWriter(commitBytes(commit));
    await paced(writeCommit(record, commit));
    records.push(...logRows(commit.head.revision, logEnd, record.finish()));
    logEnd += record.length;
  }
  const row = writeHead(new ByteWriter(256), head).uint(1).uint(logEnd);
  const values = Array.from(entries, ([key, { value }]) => [toSortKey(key), value]);
  for (const rows of [values, [], records, []]) writePageRef(row, treeOf(rows));
  const catalog = treeOf([[toSortKey(map), row.finish()]], true);

  const checkpoint = new ByteWriter(256);
  checkpoint.reserveUint32();
  checkpoint
    .text(STORE_ID)
    .uint(1)
    .uint(1)
    .uint(512)
    .uint(pageCount + 1)
    .uint(liveBytes);
  writePageRef(writePageRef(checkpoint, catalog), undefined);
  checkpoint.fillUint32(0, crc32(checkpoint.finish(4)));
  for (const key of ['!checkpoint', '~checkpoint']) batch.put(key, checkpoint.finish());
  await batch.put('!sojourn', Buffer.from(`2 ${STORE_ID}`)).write();
  // A clean stop of that release moves LevelDB's log into a table.
  await level.compactRange('\0', '\0');
  await level.close();
  const files = logFilesIn(folder, 'r+', { prefix: 'wal' });
  const options = { files, salt: saltOf(STORE_ID) };
  await WriteAheadLog.create(options, 4096);
  // That release appends an empty message whenever it opens a folder.
  const wal = await WriteAheadLog.resume(options, { position: WAL_START, fileSize: 4096 });
  await wal.append(new Uint8Array(0)).finally(() => wal.close());
  return folder;
}
