import { quote } from '../../base/escape.js';
import { CommandError } from '../failure.js';
import type { InputFile } from '../input/file.js';
import { textChunks } from '../input/text.js';
import { type CsvOptions, csvSource } from './csv-source.js';
import { arraysOfObjects } from './json-outline.js';
import { jsonRecords } from './json-records.js';
import type { RecordSource } from './record.js';

const START_LENGTH = 256 * 1024;
const JSON_START = /^\s*(\{|\[\s*([{\]]|\/[/*]))/;

export interface ReadOptions extends CsvOptions {
  format?: 'csv' | 'json' | 'jsonl';
  encoding?: string;
  records?: string;
}

function checkedEncoding(label: string | undefined): string | undefined {
  try {
    return label === undefined ? undefined : new TextDecoder(label).encoding;
  } catch {
    throw new CommandError(
      `--encoding ${quote(label ?? '')} is unknown. Try windows-1251 or sjis.`,
    );
  }
}

async function startOf(text: AsyncIterable<string>): Promise<string> {
  let start = '';
  for await (const chunk of text) {
    start += chunk;
    if (start.length >= START_LENGTH) break;
  }
  return start;
}

function isJson(name: string, start: string, format: ReadOptions['format']): boolean {
  if (format !== undefined) return format !== 'csv';
  return /\.(json[lc]?|ndjson)$/i.test(name) || JSON_START.test(start);
}

function jsonSource(text: () => AsyncIterable<string>, options: ReadOptions): RecordSource {
  return {
    keyFields: [...new Set(options.key)],
    read: () => jsonRecords(text(), options.records, options.round),
    nested: async () =>
      (await arraysOfObjects(text())).map((array) => ({
        ...array,
        read: () => jsonRecords(text(), array.path, options.round),
      })),
  };
}

/** Works out the format and layout of `file`. `tell` hears each thing that is assumed. */
export async function openRecords(
  file: InputFile,
  options: ReadOptions,
  tell: (assumption: string) => void,
): Promise<RecordSource> {
  const decoding = {
    encoding: checkedEncoding(options.encoding),
    wayOut:
      'Name its encoding with --encoding, such as windows-1252, windows-1250, utf-16le or sjis.',
  };
  const text = (): AsyncIterable<string> => textChunks(file, decoding);
  const start = await startOf(text());
  if (start.trim() === '' && start.length < START_LENGTH) {
    throw new CommandError(`${file.name} is empty.`);
  }

  if (isJson(file.name, start, options.format)) {
    if (options.type ?? options.delimiter ?? options.headerLine ?? options.decimal) {
      const flags = '--type, --decimal, --delimiter and --header-line';
      throw new CommandError(`${flags} are for CSV, and ${file.name} is JSON.`);
    }
    return jsonSource(text, options);
  }
  if (options.records !== undefined) {
    const advice = 'If it is JSON, give --format json.';
    throw new CommandError(`--records is for JSON, and ${file.name} is read as CSV. ${advice}`);
  }
  return csvSource(text, start, options, tell);
}
