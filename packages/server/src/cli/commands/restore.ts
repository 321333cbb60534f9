import type { Client } from '@sojourn/client';
import { clearForRestore, putEntries } from '@sojourn/client/internal';
import type { WireEntry } from '@sojourn/serializer/protocol';
import { quote } from '../../base/escape.js';
import { type Block, decodeBackup } from '../backup/format.js';
import { dropNamesakes, restoreIndexes } from '../backup/indexes.js';
import { Tally } from '../backup/tally.js';
import { restoreTriggers } from '../backup/triggers.js';
import { type ClientOptions, withClient } from '../connection.js';
import { CommandError, Exit } from '../failure.js';
import { type InputFile, withInput } from '../input/file.js';
import { note, Printer } from '../output/printer.js';
import { withProgress } from '../output/progress.js';
import { Rehearsal } from '../rehearsal.js';
import { counted } from '../units.js';

/** A timer that is due within this time may fire before the restore has ended. */
const SOON_MS = 60_000;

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
    await restoreTriggers(db, contents, true);
    for (const map of contents.sizes.keys()) {
      const definitions = contents.indexes.flatMap((index) =>
        index.map === map ? index.bytes : [],
      );
      const rehearsal = await Rehearsal.begin(db, map, {
        definitions,
        replaces: options.replace === true,
        firesTriggers: false,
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

/**
 * A timer may fire as soon as it is stored, and its triggers must find all else in place. So the entries that
 * expire in maps with triggers come after the others, and last of all those that are due, which then fire.
 */
async function load(
  db: Client,
  file: InputFile,
  contents: Tally,
  options: RestoreOptions,
): Promise<Tally> {
  const restored = new Tally();
  const flag = options.replace ? '--replace' : '--merge';
  const withTimers = new Set(contents.triggers.map(({ map }) => map));
  const isTimer = (map: string, [, , expiresAt]: WireEntry): boolean =>
    expiresAt > 0 && withTimers.has(map);
  const cleared = new Set<string>();
  const clear = async (map: string): Promise<void> => {
    if (!options.replace || cleared.size === cleared.add(map).size) return;
    await dropNamesakes(db, map, contents);
    await clearForRestore(db, map);
  };
  const put = async (block: Block): Promise<void> => {
    if (block.entries.length > 0) await putEntries(db, block.map, block.entries, true);
    restored.add(block);
  };
  const step = (work: () => Promise<void>): Promise<void> =>
    withProgress(() => `Restoring: ${file.percent}, ${restored}`, work).catch((cause) => {
      const stored = counted(restored.entries, 'entry', 'entries');
      const message = `The restore stopped after ${stored}. Run it again with ${flag} to finish.`;
      throw new CommandError(message, undefined, { cause });
    });

  await step(async () => {
    // The timers that are there now must not fire into a map that has been cleared for good.
    if (options.replace) for (const map of withTimers) await clearForRestore(db, map);
    for (const map of withTimers) await clear(map);
    await restoreTriggers(db, contents, false);
    for await (const block of chosenBlocks(file, options.map)) {
      await clear(block.map);
      await put({
        ...block,
        entries: unexpired(block.entries).filter((entry) => !isTimer(block.map, entry)),
      });
    }
  });
  await restoreIndexes(db, contents, flag);
  if (withTimers.size === 0) return restored;
  await step(async () => {
    const soon = Date.now() + SOON_MS;
    for (const isLast of [false, true]) {
      for await (const { map, entries } of chosenBlocks(file, [...withTimers])) {
        const isTaken = (entry: WireEntry): boolean =>
          isTimer(map, entry) && entry[2] <= soon === isLast;
        await put({ map, entries: entries.filter(isTaken) });
      }
    }
  });
  return restored;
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

    const restored = await withClient(options, async (db) => {
      if (!options.replace && !options.merge) await requireEmpty(db, [...contents.sizes.keys()]);
      await rehearse(db, file, contents, options);
      if (options.merge && contents.triggers.length > 0)
        note(
          'A restore fires no trigger, so after a merge, check the counts and logs that triggers keep.',
        );
      return load(db, file, contents, options);
    });
    const expired = contents.entries - restored.entries;
    await printer.value(
      { maps: restored.sizes.size, entries: restored.entries, expired },
      () => `Restored ${restored}.${expired > 0 ? ` ${expired} more had expired.` : ''}`,
    );
  });
}
