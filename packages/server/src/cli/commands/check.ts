import type { WireEntry } from '@sojourn/serializer/protocol';
import { escapeLine } from '../../base/escape.js';
import { definitionsIn } from '../../indexes/catalog-record.js';
import { checkFolder, type ReadableRows, readFolder } from '../../store/embedded/folder/check.js';
import { type Block, encodeBackup } from '../backup/format.js';
import { save } from '../backup/save.js';
import { Tally } from '../backup/tally.js';
import { Exit } from '../failure.js';
import { Printer } from '../output/printer.js';
import { withProgress } from '../output/progress.js';

interface CheckOptions {
  save?: string;
  force?: boolean;
  json?: boolean;
}

function toBlock({ map, rows: { keys, values, expiries }, catalog }: ReadableRows): Block {
  if (catalog !== undefined) return { map, entries: [], ...definitionsIn(catalog) };
  return { map, entries: keys.map((key, row) => [key, values[row], expiries[row]] as WireEntry) };
}

export async function check(folder: string, options: CheckOptions): Promise<void> {
  let tally = new Tally();
  const found = await withProgress(
    () => `Checking: ${tally}`,
    () => checkFolder(folder, (rows) => tally.add(toBlock(rows))),
  );
  const isSound = found.length === 0;
  // In a folder of an earlier format, rebuilding LevelDB's manifest may reach entries that the first reading could not.
  const losses: string[] = [];
  async function* blocks(): AsyncGenerator<Block> {
    tally = new Tally();
    for await (const rows of readFolder(folder, !isSound, (what) => losses.push(what))) {
      const block = toBlock(rows);
      tally.add(block);
      yield block;
    }
  }
  const { save: path } = options;
  await withProgress(
    () => `Reading: ${tally}`,
    async () => {
      if (path !== undefined) await save(path, encodeBackup(blocks()), options.force === true);
      else if (!isSound) for await (const _ of blocks());
    },
  );

  const problems = [...new Set([...found, ...losses])];
  const summary = { sound: isSound, maps: tally.sizes.size, entries: tally.entries, problems };
  await new Printer(options).value(summary, () => {
    const verdict = isSound ? `The folder is sound, with ${tally}.` : 'The folder is damaged:';
    const lines = [verdict, ...problems.map((problem) => `  - ${problem}`)];
    if (path !== undefined) lines.push(`Saved ${tally} to ${path}.`);
    else if (!isSound) lines.push(`${tally} can be read. Save them with --save FILE.`);
    if (path !== undefined && !isSound)
      lines.push('Start a server on a new folder, and load that with "sojourn restore".');
    return lines.map(escapeLine).join('\n');
  });
  if (!isSound) process.exitCode = Exit.Damaged;
}
