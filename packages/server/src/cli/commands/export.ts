import { dump } from '@sojourn/client/internal';
import { escapeLine, quote } from '../../base/escape.js';
import { type Block, encodeBackup } from '../backup/format.js';
import { save } from '../backup/save.js';
import { Tally } from '../backup/tally.js';
import { type ClientOptions, withClient } from '../connection.js';
import { CommandError, Exit } from '../failure.js';
import { note, Printer, writeOut } from '../output/printer.js';
import { withProgress } from '../output/progress.js';

export async function exportMaps(
  path: string,
  options: ClientOptions & { map?: string[]; force?: boolean },
): Promise<void> {
  if (path === '-' && process.stdout.isTTY) {
    throw new CommandError('A backup is binary. Name a file for it, or redirect the output.');
  }
  const names = options.map ? [...new Set(options.map)] : null;
  const tally = new Tally();
  await withClient(options, async (db) => {
    // A misspelt name would otherwise give a backup of nothing.
    for (const name of names ?? []) {
      const map = db.map(name);
      // The size comes last, since it waits for the timers that are due.
      if ((await map.triggers()).length + (await map.indexes()).length > 0) continue;
      if ((await map.size()) > 0) continue;
      throw new CommandError(`The map ${quote(name)} has no entries.`, Exit.NotFound);
    }
    async function* blocks(): AsyncGenerator<Block> {
      for await (const block of dump(db, names)) {
        if (block.entries.length === 0 && block.definitions === undefined) continue;
        tally.add(block);
        yield block;
      }
    }
    const backup = encodeBackup(blocks());
    await withProgress(
      () => `Exporting: ${tally}`,
      async () => {
        if (path !== '-') return save(path, backup, options.force === true);
        for await (const bytes of backup) await writeOut(bytes);
      },
    );
  });
  if (path === '-') return note(`Exported ${tally}.`);
  await new Printer(options).value(
    { maps: tally.sizes.size, entries: tally.entries },
    () => `Exported ${tally} to ${escapeLine(path)}.`,
  );
}
