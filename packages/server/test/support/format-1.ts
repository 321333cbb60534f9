import { ClassicLevel } from 'classic-level';
import { paced } from '../../src/base/pacing.js';
import { ByteWriter } from '../../src/store/bytes.js';
import { commitBytes, writeCommit, writeHead } from '../../src/store/commit-record.js';

/** Makes a folder as format 1 has it, from each map's commits. Their entries must not expire. */
export async function writeFormat1(folder: string, logs) {
  const level = new ClassicLevel(folder, { valueEncoding: 'view' });
  await level.put('!sojourn', Buffer.from('1 an-old-store'));
  for (const [index, [map, commits]] of Object.entries(logs).entries()) {
    const id = (index + 1).toString(36);
    let logEnd = 0;
    for (const commit of commits) {
      const record = new ByteWriter(commitBytes(commit));
      await paced(writeCommit(record, commit));
      const batch = level.batch().put(`e${id}!`, Buffer.alloc(0));
      for (const { key, after } of commit.writes) batch.put(`e${id}#${key}`, after.value);
      const revision = commit.head.revision.toString(16).padStart(14, '0');
      batch.put(`l${id}#${revision},${commit.time},${logEnd}`, record.finish());
      logEnd += record.length;
      const head = writeHead(new ByteWriter(64).uint(index + 1), commit.head).uint(logEnd);
      await batch.put(`m${map}`, head.finish()).write();
    }
  }
  // Opening again moves LevelDB's log into a table, as a restart of that release does.
  await level.close();
  await level.open();
  await level.close();
  return folder;
}
