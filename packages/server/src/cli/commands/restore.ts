import type { Client } from '@sojourn/client';
import { putEntries } from '@sojourn/client/internal';
import type { WireEntry } from '@sojourn/serializer/protocol';
import { quote } from '../../base/escape.js';
import { type Block, decodeBackup } from '../backup/format.js';
import { dropNamesakes, restoreIndexes } from '../backup/indexes.js';
import { Tally } from '../backup/tally.js';
import { type ClientOptions, withClient } from '../connection.js';
import { CommandError, Exit } from '../failure.js';
import { type InputFile, withInput } from '../input/file.js';
import { note, Printer } from '../output/printer.js';
import { withProgress } from '../output/progress.js';
import { Rehearsal } from '../rehearsal.js';
import { counted } from '../units.js';

interface RestoreOptions extends ClientOptions {
  map?: string[];
  replace?: boolean;
  merge?: boolean;
  dryRun?: boolean;
}

async function* chosenBlocks(file: InputFile, names: string[] | undefined): AsyncGenerator<Block> {
  for await (const block of decodeBackup(file)) if (names?.includes(block.map) ?? true) yield block;
}

async function check(file: InputFile, names: string[] | undefined): Promise<Tally> {
  const contents = new Tally();
  await withProgress(
    () => `Checking: ${file.percent}`,
    async () => {
      for await (const block of chosenBlocks(file, names)) contents.add(block);
    },
  );
  const absent = names?.find((name) => !contents.sizes.has(name));
  if (absent === undefined) return contents;
  throw new CommandError(`${file.name} has no map ${quote(absent)}.`, Exit.NotFound);
}

async function requireEmpty(db: Client, names: string[]): Promise<void> {
  const sizes = await Promise.all(names.map((name) => db.map(name).size()));
  const used = names.filter((_, at) => sizes[at] !== 0);
  if (used.length === 0) return;
  const list = used.slice(0, 10).map(quote).join(', ') + (used.length > 10 ? ' and more' : '');
  throw new CommandError(
    `Nothing was restored, because ${counted(used.length, 'map is', 'maps are')} not empty: ` +
      `${list}. --replace clears such a map first, and --merge writes over its keys.`,
    Exit.Failed,
  );
}

function unexpired(entries: WireEntry[]): WireEntry[] {
  const now = Date.now();
  return entries.filter(([, , expiresAt]) => expiresAt === 0 || expiresAt > now);
}

/** Throws if the server would refuse a definition or an entry. */
async function rehearse(
  db: Client,
  file: InputFile,
  contents: Tally,
  options: RestoreOptions,
): Promise<void> {
  const rehearsals = new Map<string, Rehearsal>();
  const work = async (): Promise<void> => {
    for (const map of contents.sizes.keys()) {
      const definitions = contents.indexes.flatMap((index) =>
        index.map === map ? index.bytes : [],
      );
      const rehearsal = await Rehearsal.begin(db, map, {
        definitions,
        replaces: options.replace === true,
      });
      if (rehearsal) rehearsals.set(map, rehearsal);
    }
    if (rehearsals.size === 0) return;
    for await (const { map, entries } of chosenBlocks(file, [...rehearsals.keys()])) {
      const obstacle = await rehearsals.get(map)?.add(unexpired(entries));
      if (obstacle) throw new CommandError(obstacle.reason, Exit.Failed);
    }
  };
  await withProgress(() => `Trying: ${file.percent}`, work).catch((cause) => {
    throw new CommandError('Nothing was restored, and nothing was cleared.', undefined, { cause });
  });
}

/** A backup can be checked with no server at hand. */
async function foresee(file: InputFile, contents: Tally, options: RestoreOptions): Promise<void> {
  let isConnected = false;
  await withClient(options, async (db) => {
    isConnected = true;
    if (options.replace || options.merge) return rehearse(db, file, contents, options);
    await requireEmpty(db, [...contents.sizes.keys()]).then(
      () => rehearse(db, file, contents, options),
      ({ message }: Error) => note(`A restore would end with: ${message}`),
    );
  }).catch((error: Error) => {
    if (isConnected) throw error;
    note(`Only the file is checked, and not whether a server would take it. ${error.message}`);
  });
}

/** Nothing is written until the checksum has been seen, and the server has said that it will take all. */
export function restore(path: string, options: RestoreOptions): Promise<void> {
  const printer = new Printer(options);
  return withInput(path, async (file) => {
    const contents = await check(file, options.map);
    if (options.dryRun) {
      await foresee(file, contents, options);
      return printer.rows(contents.rows());
    }

    const restored = new Tally();
    await withClient(options, async (db) => {
      if (!options.replace && !options.merge) await requireEmpty(db, [...contents.sizes.keys()]);
      await rehearse(db, file, contents, options);
      const write = async (): Promise<void> => {
        for await (const { map, entries, ...rest } of chosenBlocks(file, options.map)) {
          if (options.replace && !restored.sizes.has(map)) {
            await dropNamesakes(db, map, contents);
            await db.map(map).clear();
          }
          const live = unexpired(entries);
          if (live.length > 0) await putEntries(db, map, live);
          restored.add({ ...rest, map, entries: live });
        }
      };
      const flag = options.replace ? '--replace' : '--merge';
      await withProgress(() => `Restoring: ${file.percent}, ${restored}`, write).catch((cause) => {
        const stored = counted(restored.entries, 'entry', 'entries');
        const message = `The restore stopped after ${stored}. Run it again with ${flag} to finish.`;
        throw new CommandError(message, undefined, { cause });
      });
      await restoreIndexes(db, contents, flag);
    });
    const expired = contents.entries - restored.entries;
    await printer.value(
      { maps: restored.sizes.size, entries: restored.entries, expired },
      () => `Restored ${restored}.${expired > 0 ? ` ${expired} more had expired.` : ''}`,
    );
  });
}
