import { CommandError } from '../failure.js';
import type { InputFile } from '../input/file.js';
import { withProgress } from '../output/progress.js';
import { counted } from '../units.js';
import { keyAdvice, nestingAdvice, sought } from './advice.js';
import { NoKeyColumn } from './csv-layout.js';
import { RecordsElsewhere } from './json-records.js';
import { FieldKeys, type KeyOptions, type Keys, RowKeys } from './keys.js';
import { openRecords, type ReadOptions } from './reader.js';
import type { RecordSource } from './record.js';

export type PlanOptions = ReadOptions & KeyOptions & { keyByRow?: boolean };

export interface ImportedEntry {
  line: number;
  key: string;
  value: unknown;
}

/** A file that is known to be sound. */
export interface ImportPlan {
  missingKeys: number;
  repeatedKeys: number;
  batches(): AsyncIterable<ImportedEntry[]>;
}

type Tell = (note: string) => void;

function refusal(...lines: string[]): CommandError {
  return new CommandError([...lines, 'Nothing was imported.'].join('\n'));
}

async function isOneRecord(source: RecordSource): Promise<boolean> {
  let count = 0;
  for await (const records of source.read()) {
    count += records.length;
    if (count > 1) break;
  }
  return count === 1;
}

/** With records inside it, a lone object is far more often their wrapper than a record itself. */
async function wayOut(source: RecordSource, isLone: boolean): Promise<string[]> {
  const nested = isLone ? await nestingAdvice(source, false) : [];
  return nested.length > 0 ? nested : keyAdvice(source, source.keyFields);
}

async function withNestingAdvice<T>(
  file: InputFile,
  source: RecordSource,
  options: PlanOptions,
  read: () => Promise<T>,
): Promise<T> {
  try {
    return await read();
  } catch (error) {
    if (!(error instanceof RecordsElsewhere)) throw error;
    const advice = await nestingAdvice(source, options.keyByRow === true);
    throw refusal(`${file.name}, ${error.message}`, ...advice);
  }
}

/** Opens `file`. If the options give its records no key, the refusal shows flags that do. */
export async function openKeyed(
  file: InputFile,
  options: PlanOptions,
  tell: Tell,
): Promise<RecordSource> {
  const source = await openRecords(file, options, tell).catch(async (error: unknown) => {
    if (!(error instanceof NoKeyColumn)) throw error;
    const advice = await sought(async () => {
      const keyless = await openRecords(file, { ...options, key: [] }, () => {});
      return keyAdvice(keyless, options.key ?? []);
    });
    throw refusal(`${file.name}, ${error.message}`, ...advice);
  });
  if (options.keyByRow || source.keyFields.length > 0) return source;
  const isLone = await withNestingAdvice(file, source, options, () => isOneRecord(source));
  const advice = await wayOut(source, isLone && options.records === undefined);
  throw refusal('The records need keys, from --key FIELD or --key-by-row.', ...advice);
}

async function* batches(source: RecordSource, keys: Keys): AsyncGenerator<ImportedEntry[]> {
  let index = 0;
  for await (const records of source.read()) {
    const entries = records.flatMap((record) => {
      const key = keys.keyFor(record, index++);
      if (key === undefined) return [];
      return [{ line: record.line, key, value: source.typing?.valueFor(record) ?? record.fields }];
    });
    if (entries.length > 0) yield entries;
  }
}

/** Reads all of `source`, and throws if any of it cannot be imported. */
export async function planImport(
  file: InputFile,
  source: RecordSource,
  options: PlanOptions,
  tell: Tell,
): Promise<ImportPlan> {
  const isByRow = options.keyByRow === true;
  const keys: Keys = isByRow ? new RowKeys() : new FieldKeys(source.keyFields, options);
  const check = async (): Promise<void> => {
    for await (const records of source.read()) {
      for (const record of records) {
        source.typing?.add(record);
        keys.add(record);
      }
    }
  };
  await withNestingAdvice(file, source, options, () =>
    withProgress(() => `Checking: ${file.percent}, ${counted(keys.records, 'record')}`, check),
  );

  const isLone = keys.records === 1 && options.records === undefined;
  const faults = keys.faults(file.name);
  if (faults.length > 0) throw refusal(...faults, ...(await wayOut(source, isLone)));

  const nested = isLone ? await nestingAdvice(source, isByRow) : [];
  if (nested.length > 0) nested.unshift(`All of ${file.name} is read as one record.`);
  for (const note of [...keys.notes(file.name), ...(source.typing?.settle() ?? []), ...nested]) {
    tell(note);
  }
  return {
    missingKeys: keys.missing,
    repeatedKeys: keys.repeated,
    batches: () => batches(source, keys),
  };
}
