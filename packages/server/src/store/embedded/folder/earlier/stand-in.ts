// Reads a folder of format 1 or 2 without changing it. LevelDB writes to whatever it opens, so it gets a
// stand-in folder, with links to the tables and copies of the rest.
import { copyFile, readdir, rm, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { SojournError } from '@sojourn/serializer';
import { ClassicLevel } from 'classic-level';
import { reasonOf } from '../../../../base/errors.js';
import type { ReportDamage } from '../../database.js';
import type { Contents } from '../contents.js';
import { standInFor } from '../lock.js';
import { earlierContents } from './contents.js';
import { isLevelDamage, type Level, missingFile, openLevel } from './level.js';
import { LOG_FILE, MANIFEST_FILE, TABLE_FILE, unsoundFiles } from './level-checksums.js';

/**
 * Gives what `read` makes of the contents. With `rebuild`, LevelDB first makes a new manifest from the
 * tables that it finds, which is safe because no page is taken on its word.
 */
export async function* readEarlierFolder<Item>(
  folder: string,
  rebuild: boolean,
  onProblem: ReportDamage,
  read: (contents: Contents) => AsyncIterable<Item>,
): AsyncGenerator<Item> {
  let isSoundSoFar = !rebuild;
  const report = (what: string): void => {
    isSoundSoFar = false;
    onProblem(what);
  };
  const standIn = await standInFor(folder);
  let level: Level | undefined;
  try {
    const files = await readdir(folder);
    for (const file of files) await mirror(folder, standIn, file);
    if (rebuild) await ClassicLevel.repair(standIn);
    else {
      const kinds = [LOG_FILE, MANIFEST_FILE, TABLE_FILE];
      for (const { name, verdict } of await unsoundFiles(standIn, kinds))
        if (verdict === 'damaged') report(`the file ${name} fails its checksum`);
      const missing = missingFile(files);
      if (missing !== undefined) return report(missing);
    }
    level = await openLevel(standIn);
    let usedSecondCopy = false;
    const contents = await earlierContents(folder, level, report, () => {
      usedSecondCopy = true;
    });
    if (contents !== undefined) yield* read(contents);
    if (usedSecondCopy)
      report('some pages can be read only from their second copy, which costs no entry');
  } catch (error) {
    // What is left of a damaged folder may look like another program's.
    if (error instanceof SojournError && error.code === 'VERSION_MISMATCH' && !isSoundSoFar) return;
    if (!isLevelDamage(error)) throw error;
    report(`LevelDB cannot read its files (${reasonOf(error).replaceAll(standIn, '.')})`);
  } finally {
    await level?.close();
    await rm(standIn, { recursive: true, force: true });
  }
}

async function mirror(folder: string, standIn: string, file: string): Promise<void> {
  const [source, target] = [join(folder, file), join(standIn, file)];
  const copy = (): Promise<void> => copyFile(source, target);
  if (TABLE_FILE.test(file)) await symlink(source, target).catch(copy);
  else if (file === 'CURRENT' || LOG_FILE.test(file) || MANIFEST_FILE.test(file)) await copy();
}
