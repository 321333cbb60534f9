// Formats 1 and 2 kept their data in a LevelDB in the folder itself.
import { ClassicLevel } from 'classic-level';
import { reasonOf } from '../../../../base/errors.js';

export type Level = ClassicLevel<string, Buffer>;

export async function openLevel(folder: string): Promise<Level> {
  const level: Level = new ClassicLevel(folder, {
    keyEncoding: 'utf8',
    valueEncoding: 'buffer',
    createIfMissing: false,
    cacheSize: 1024 * 1024,
    // Open tables are mapped into memory, 2 MiB each. This is the least that LevelDB takes.
    maxOpenFiles: 74,
  });
  await level.open();
  return level;
}

/** LevelDB reports a table that is missing or cut short as an I/O error. */
export function isLevelDamage(error: unknown): boolean {
  return /Corruption|No such file|Invalid argument/i.test(reasonOf(error));
}

/** Undefined for a value that is missing or unreadable. LevelDB verifies none, so any may be wrong. */
export async function getMany(level: Level, keys: string[]): Promise<(Buffer | undefined)[]> {
  try {
    return await level.getMany(keys);
  } catch (error) {
    if (!isLevelDamage(error)) throw error;
    if (keys.length === 1) return [undefined];
    return (await Promise.all(keys.map((key) => getMany(level, [key])))).flat();
  }
}

export function hasOwnLog(files: readonly string[]): boolean {
  return files.some((file) => file.startsWith('wal-'));
}

/** A file whose loss LevelDB would pass over, or answer by starting afresh. */
export function missingFile(files: readonly string[]): string | undefined {
  if (!files.includes('CURRENT')) return 'the file CURRENT is missing';
  // Only a first start that was cut short leaves no log. Format 2 finds out what a log held.
  const hasLog = files.some((file) => /^\d+\.log$|^MANIFEST-0+1$/.test(file));
  return hasLog || hasOwnLog(files) ? undefined : "LevelDB's log is missing";
}
