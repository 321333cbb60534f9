import { readdir } from 'node:fs/promises';
import { checkFormat } from '../../../failures.js';
import { FORMAT } from '../../checkpoint-record.js';
import type { ReportDamage } from '../../database.js';
import { holdsRecords } from '../../wal-replay.js';
import type { Contents } from '../contents.js';
import { describeFolder } from '../location.js';
import { format1Contents, holdsFormat1 } from './format-1.js';
import { format2Contents, logFilesOfFormat2 } from './format-2.js';
import { getMany, type Level } from './level.js';
import { TABLE_FILE } from './level-checksums.js';

/** Undefined if the folder holds nothing, or nothing that can be found after a loss that is reported. */
export async function earlierContents(
  folder: string,
  level: Level,
  report: ReportDamage,
  onMended: () => void = () => {},
): Promise<Contents | undefined> {
  const [record] = await getMany(level, ['!sojourn']);
  const [digits, storeId = ''] = record?.toString().split(' ') ?? [];
  const format = Number(digits ?? 0);
  const contents = await format2Contents(folder, level, report, onMended);
  if (contents !== undefined) return contents;
  if (format === 2 || (await holdsRecords(logFilesOfFormat2(folder), 0))) {
    report("the checkpoint is missing from LevelDB's files, or fails its checksum");
    return undefined;
  }
  if (format === 1 || (await holdsFormat1(level))) {
    if (format !== 1) report("the record of its format is missing from LevelDB's files");
    return format1Contents(level, storeId, report);
  }
  if ((await level.keys({ limit: 1 }).all()).length > 0)
    checkFormat(0, FORMAT, describeFolder(folder).name);
  if ((await readdir(folder)).some((name) => TABLE_FILE.test(name)))
    report("LevelDB's manifest has lost its tables");
  return undefined;
}
