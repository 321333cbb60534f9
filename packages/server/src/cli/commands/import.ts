import { quote } from '../../escape.js';
import { type ClientOptions, withClient } from '../connection.js';
import { CommandError } from '../failure.js';
import { KeyCensus, type KeyOptions } from '../import/keys.js';
import { openRecords, type ReadOptions } from '../import/reader.js';
import type { RecordSource } from '../import/record.js';
import { type InputFile, withInput } from '../input/file.js';
import { note, Printer } from '../output/printer.js';
import { withProgress } from '../output/progress.js';
import { counted } from '../units.js';

type ImportOptions = ClientOptions & ReadOptions & KeyOptions & { dryRun?: boolean };

interface Entry {
  line: number;
  key: string;
  value: unknown;
}

async function check(
  file: InputFile,
  source: RecordSource,
  options: KeyOptions,
): Promise<KeyCensus> {
  const census = new KeyCensus({ ...options, key: source.key });
  await withProgress(
    () => `Checking: ${file.percent}, ${counted(census.records, 'record')}`,
    async () => {
      for await (const records of source.read()) for (const record of records) census.add(record);
    },
  );
  census.check(file.name);
  for (const doubt of census.doubts.values()) note(`${file.name}, ${doubt}`);
  if (census.missing > 0) note(`Left out: ${counted(census.missing, 'record')} with no key.`);
  if (census.repeated > 0) {
    note(`Left out: ${counted(census.repeated, 'record')} with a repeated key.`);
  }
  return census;
}

async function* batches(source: RecordSource, census: KeyCensus): AsyncGenerator<Entry[]> {
  let index = 0;
  for await (const records of source.read()) {
    const entries = records.flatMap((record) => {
      const key = census.keyFor(record, index++);
      return key === undefined ? [] : [{ line: record.line, key, value: record.fields }];
    });
    if (entries.length > 0) yield entries;
  }
}

async function* rows(all: AsyncIterable<Entry[]>): AsyncGenerator<Omit<Entry, 'line'>> {
  for await (const entries of all) for (const { key, value } of entries) yield { key, value };
}

/** Reads the file twice: nothing is written until all of it is known to be sound. */
export function importFile(map: string, path: string, options: ImportOptions): Promise<void> {
  const printer = new Printer(options);
  return withInput(path, async (file) => {
    const source = await openRecords(file, options, note);
    if (options.dryRun)
      return printer.rows(rows(batches(source, await check(file, source, options))));

    await withClient(options, async (db) => {
      const target = db.map(map);
      const census = await check(file, source, options);
      let imported = 0;
      const write = async (): Promise<void> => {
        for await (const entries of batches(source, census)) {
          await target.setMany(entries.map(({ key, value }) => [key, value])).catch((cause) => {
            const place = `lines ${entries[0]?.line} to ${entries.at(-1)?.line} of ${file.name}`;
            const done = `${counted(imported, 'record')} before them`;
            const message = `The import stopped in ${place}, with ${done} stored. It can be run again.`;
            throw new CommandError(message, undefined, { cause });
          });
          imported += entries.length;
        }
      };
      await withProgress(() => `Importing: ${file.percent}, ${counted(imported, 'record')}`, write);
      await printer.value(
        { map, imported, missingKeys: census.missing, repeatedKeys: census.repeated },
        () => `Imported ${counted(imported, 'record')} into ${quote(map)}.`,
      );
    });
  });
}
