import { quote } from '../../escape.js';
import { CommandError } from '../failure.js';
import { detectEncoding, LEGACY_ENCODING } from '../input/encoding.js';
import type { InputFile } from '../input/file.js';
import { textChunks } from '../input/text.js';
import { counted } from '../units.js';
import { convertersFor } from './cell-types.js';
import { findLayout } from './csv-layout.js';
import { csvRecords } from './csv-records.js';
import { csvRows } from './csv-rows.js';
import { jsonRecords } from './json-records.js';
import type { RecordSource } from './record.js';

const START_LENGTH = 256 * 1024;
const JSON_START = /^\s*(\{|\[\s*([{\]]|\/[/*]))/;

export interface ReadOptions {
  key: string;
  format?: 'csv' | 'json' | 'jsonl';
  encoding?: string;
  delimiter?: string;
  headerLine?: number;
  type?: string[];
  decimal?: string;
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

/** Works out the encoding, format and layout of `file`. `tell` hears each thing that is assumed. */
export async function openRecords(
  file: InputFile,
  options: ReadOptions,
  tell: (assumption: string) => void,
): Promise<RecordSource> {
  const asked = checkedEncoding(options.encoding);
  const encoding = await detectEncoding(file, asked, 'Name its encoding with --encoding.');
  if (encoding === LEGACY_ENCODING && asked === undefined) {
    tell(`${file.name} is not UTF-8, and is read as Windows-1252. --encoding names another.`);
  }
  const text = (): AsyncIterable<string> => textChunks(file, encoding);
  const start = await startOf(text());
  if (start.trim() === '' && start.length < START_LENGTH) {
    throw new CommandError(`${file.name} is empty.`);
  }

  if (isJson(file.name, start, options.format)) {
    if (options.type ?? options.delimiter ?? options.headerLine ?? options.decimal) {
      const flags = '--type, --decimal, --delimiter and --header-line';
      throw new CommandError(`${flags} are for CSV, and ${file.name} is JSON.`);
    }
    return { key: options.key, read: () => jsonRecords(text()) };
  }

  const delimiter = /^(tab|\\t)$/.test(options.delimiter ?? '') ? '\t' : options.delimiter;
  if (delimiter !== undefined && !/^[^"\r\n]+$/.test(delimiter)) {
    throw new CommandError('--delimiter cannot be empty, a quote or a line break.');
  }
  const layout = findLayout(start, { ...options, delimiter });
  if (layout.titleLines > 0 && options.headerLine === undefined) {
    const title = counted(layout.titleLines, 'line');
    tell(`The header is on line ${layout.headerLine}. Left out above it: ${title} of text.`);
  }
  const converters = convertersFor(options.type ?? [], options.decimal, layout.delimiter);
  if (converters.has(layout.key)) {
    throw new CommandError(`--type cannot change ${quote(layout.key)}: a key is text as written.`);
  }
  return { key: layout.key, read: () => csvRecords(csvRows(text(), layout), converters) };
}
