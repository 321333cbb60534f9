import type { Client, SojournMap } from '@sojourn/client';
import { inCalls, putEntries } from '@sojourn/client/internal';
import { encodeValue, WIDEST_LIMITS } from '@sojourn/serializer/internal';
import type { WireEntry } from '@sojourn/serializer/protocol';
import { quote } from '../../base/escape.js';
import { type ClientOptions, withClient } from '../connection.js';
import { CommandError, Exit } from '../failure.js';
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
  const wayOut = '--merge writes over such keys, and --replace clears the map first.';
  return `The map ${quote(map)} has the key ${quote(key)} already. ${wayOut}`;
}

/** Throws if the import would overwrite an entry unasked, or if the server would refuse one. */
async function rehearse(
  db: Client,
  map: string,
  file: InputFile,
  { batches }: ImportPlan,
  { merge, replace = false, keyByRow }: ImportOptions,
): Promise<void> {
  const target = db.map(map);
  const rehearsal = await Rehearsal.begin(db, map, {
    definitions: [],
    replaces: replace,
    firesTriggers: true,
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

/** Resolves to the number of entries. Each call is atomic and they go one by one, so a failure has a true count. */
async function write(
  db: Client,
  map: string,
  file: InputFile,
  { batches }: ImportPlan,
): Promise<number> {
  let stored = 0;
  const work = async (): Promise<void> => {
    for await (const entries of batches()) {
      let start = 0;
      for (const call of inCalls(encoded(entries))) {
        await putEntries(db, map, call).catch((cause) => {
          const place = placeOf(file, entries.slice(start, start + call.length));
          const done = `with ${counted(stored, 'record')} before that stored`;
          const message = `The import stopped in ${place}, ${done}. Run it again with --merge to finish.`;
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
      const trying = (): Promise<void> => rehearse(db, map, file, plan, options);
      await withProgress(() => `Trying: ${file.percent}`, trying).catch((cause) => {
        const isBlind = cause?.code === 'FORBIDDEN' && !options.merge && !options.replace;
        const wayOut = isBlind ? ' A token that cannot read the map needs --merge.' : '';
        throw new CommandError(`Nothing was imported: 0 records are stored.${wayOut}`, undefined, {
          cause,
        });
      });
      if (options.replace) await db.map(map).clear();
      const imported = await write(db, map, file, plan);
      await printer.value(
        { map, imported, missingKeys: plan.missingKeys, repeatedKeys: plan.repeatedKeys },
        () => `Imported ${counted(imported, 'record')} into ${quote(map)}.`,
      );
    });
  });
}
