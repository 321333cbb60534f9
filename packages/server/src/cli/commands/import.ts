import type { Client, SojournMap } from '@sojourn/client';
import { dump, inCalls, putEntries } from '@sojourn/client/internal';
import { encodeValue, WIDEST_LIMITS } from '@sojourn/serializer/internal';
import type { WireEntry } from '@sojourn/serializer/protocol';
import { quote } from '../../base/escape.js';
import { type ClientOptions, withClient } from '../connection.js';
import { CommandError, Exit } from '../failure.js';
import { KeyOwners } from '../import/key-owners.js';
import {
  type ImportedEntry,
  type ImportPlan,
  openKeyed,
  type PlanOptions,
  planImport,
} from '../import/plan.js';
import { type InputFile, withInput } from '../input/file.js';
import { note, Printer } from '../output/printer.js';
import { withProgress } from '../output/progress.js';
import { Rehearsal } from '../rehearsal.js';
import { counted } from '../units.js';

type ImportOptions = ClientOptions &
  PlanOptions & { dryRun?: boolean; merge?: boolean; replace?: boolean };

const MAX_ROW_DIGITS = 10;

async function* rows(
  all: AsyncIterable<ImportedEntry[]>,
): AsyncGenerator<Omit<ImportedEntry, 'line'>> {
  for await (const entries of all) for (const { key, value } of entries) yield { key, value };
}

function encoded(entries: readonly ImportedEntry[]): WireEntry[] {
  return entries.map(({ key, value }) => [key, encodeValue(value, 'value', WIDEST_LIMITS), 0]);
}

function placeOf(file: InputFile, entries: readonly ImportedEntry[]): string {
  const [first, last] = [entries[0]?.line, entries.at(-1)?.line];
  return `${file.name}, ${first === last ? `line ${first}` : `lines ${first} to ${last}`}`;
}

/** Row keys are padded to the file's last, so those of a longer file would double the rows, not replace them. */
async function refuseEarlierRows(target: SojournMap<unknown>): Promise<void> {
  const firstKeys = Array.from({ length: MAX_ROW_DIGITS }, (_, zeros) => `${'0'.repeat(zeros)}1`);
  const taken = await Promise.all(firstKeys.map((key) => target.has(key)));
  const key = firstKeys[taken.indexOf(true)];
  if (key !== undefined) throw new CommandError(takenKey(target.name, key), Exit.Failed);
}

function takenKey(map: string, key: string): string {
  const wayOut = '--merge writes over such keys, and --replace also deletes the others.';
  return `The map ${quote(map)} has the key ${quote(key)} already. ${wayOut}`;
}

/** Throws if the import would overwrite an entry unasked, or if the server would refuse one. */
async function rehearse(
  db: Client,
  map: string,
  file: InputFile,
  { batches }: ImportPlan,
  { merge, replace = false, keyByRow }: ImportOptions,
  survivors: KeyOwners | undefined,
): Promise<void> {
  const target = db.map(map);
  const rehearsal = await Rehearsal.begin(db, map, {
    definitions: [],
    replaces: replace && survivors === undefined,
    firesTriggers: true,
    survivors,
  });
  const mayOverwrite = !merge && !replace && (await target.size()) > 0;
  if (!rehearsal && !mayOverwrite) return;
  for await (const entries of batches()) {
    const refusal = (at: number, reason: string): CommandError =>
      new CommandError(`${placeOf(file, entries.slice(at, at + 1))}: ${reason}`, Exit.Failed);
    const taken = mayOverwrite ? await Promise.all(entries.map(({ key }) => target.has(key))) : [];
    const at = taken.indexOf(true);
    if (at !== -1) throw refusal(at, takenKey(map, (entries[at] as ImportedEntry).key));
    const obstacle = await rehearsal?.add(encoded(entries)).catch((cause) => {
      throw new CommandError(`That is in ${placeOf(file, entries)}.`, undefined, { cause });
    });
    if (obstacle) throw refusal(obstacle.at, obstacle.reason);
  }
  if (mayOverwrite && keyByRow) await refuseEarlierRows(target);
}

/**
 * For a `--replace` on a map with triggers: the file's keys. A `clear` would show those to the triggers as
 * deleted, and a cascading delete would then take what belongs to them.
 */
async function survivorsOf(
  db: Client,
  map: string,
  { batches }: ImportPlan,
): Promise<KeyOwners | undefined> {
  if ((await db.map(map).triggers()).length === 0) return undefined;
  const keys = new KeyOwners();
  for await (const entries of batches()) for (const { key } of entries) keys.set(key, 0);
  return keys;
}

async function deleteOthers(db: Client, map: string, survivors: KeyOwners): Promise<void> {
  const target = db.map(map);
  let deleted = 0;
  for await (const { entries } of dump(db, [map])) {
    const others = entries.filter(([key]) => survivors.get(key) === undefined);
    const results = await Promise.allSettled(others.map(([key]) => target.delete(key)));
    deleted += results.filter(({ status }) => status === 'fulfilled').length;
    const cause = results.find((result) => result.status === 'rejected')?.reason;
    if (cause === undefined) continue;
    const done = `${counted(deleted, 'entry', 'entries')} that the file lacks`;
    const message = `The import stopped after it had deleted ${done}, with no record stored.`;
    throw new CommandError(`${message} Remove the cause, and run it again.`, undefined, { cause });
  }
}

/** Resolves to the number of entries. Each call is atomic and they go one by one, so a failure has a true count. */
async function write(
  db: Client,
  map: string,
  file: InputFile,
  { batches }: ImportPlan,
  { replace }: ImportOptions,
): Promise<number> {
  let stored = 0;
  const work = async (): Promise<void> => {
    for await (const entries of batches()) {
      let start = 0;
      for (const call of inCalls(encoded(entries))) {
        await putEntries(db, map, call).catch((cause) => {
          const place = placeOf(file, entries.slice(start, start + call.length));
          const done = `with ${counted(stored, 'record')} before that stored`;
          const lost = replace ? ' The entries that the file lacks are deleted.' : '';
          const lead = cause?.code === 'CONSTRAINT_VIOLATED' ? 'Remove the cause, and run' : 'Run';
          const message = `The import stopped in ${place}, ${done}.${lost} ${lead} it again with --merge to finish.`;
          throw new CommandError(message, undefined, { cause });
        });
        start += call.length;
        stored += call.length;
      }
    }
  };
  await withProgress(() => `Importing: ${file.percent}, ${counted(stored, 'record')}`, work);
  return stored;
}

/** Nothing is written until all of the file is known to be sound, and to fit the map. */
export function importFile(map: string, path: string, options: ImportOptions): Promise<void> {
  const printer = new Printer(options);
  return withInput(path, async (file) => {
    const source = await openKeyed(file, options, note);
    if (options.dryRun) {
      return printer.rows(rows((await planImport(file, source, options, note)).batches()));
    }

    await withClient(options, async (db) => {
      const plan = await planImport(file, source, options, note);
      let survivors: KeyOwners | undefined;
      const trying = async (): Promise<void> => {
        if (options.replace) survivors = await survivorsOf(db, map, plan);
        await rehearse(db, map, file, plan, options, survivors);
      };
      await withProgress(() => `Trying: ${file.percent}`, trying).catch((cause) => {
        const isBlind = cause?.code === 'FORBIDDEN' && !options.merge && !options.replace;
        const wayOut = isBlind ? ' A token that cannot read the map needs --merge.' : '';
        throw new CommandError(`Nothing was imported: 0 records are stored.${wayOut}`, undefined, {
          cause,
        });
      });
      if (survivors !== undefined) await deleteOthers(db, map, survivors);
      else if (options.replace) await db.map(map).clear();
      const imported = await write(db, map, file, plan, options);
      await printer.value(
        { map, imported, missingKeys: plan.missingKeys, repeatedKeys: plan.repeatedKeys },
        () => `Imported ${counted(imported, 'record')} into ${quote(map)}.`,
      );
    });
  });
}
