import { CsvError, parse } from 'csv-parse';
import { LineError } from '../failure.js';
import { countLineBreaks } from '../input/text.js';
import type { CsvLayout } from './csv-layout.js';
import { MAX_RECORD_LENGTH } from './record.js';

export interface CsvRow {
  line: number;
  cells: string[];
}

const QUOTING = 'Put the whole cell in quotes, and double each quote inside it.';
const AFTER_QUOTE = `a quoted cell is not closed, or text follows its closing quote. ${QUOTING}`;
const REASONS: Partial<Record<CsvError['code'], string>> = {
  CSV_QUOTE_NOT_CLOSED: 'a quote is opened and never closed. Is the file cut off?',
  CSV_MAX_RECORD_SIZE: 'a quote is never closed, or the row is too large.',
  INVALID_OPENING_QUOTE: `a cell has a quote in its middle. ${QUOTING}`,
  CSV_INVALID_CLOSING_QUOTE: AFTER_QUOTE,
  CSV_NON_TRIMABLE_CHAR_AFTER_CLOSING_QUOTE: AFTER_QUOTE,
};

async function* fromLine(text: AsyncIterable<string>, line: number): AsyncGenerator<string> {
  let skipped = 0;
  for await (let chunk of text) {
    for (; skipped < line - 1 && chunk.includes('\n'); skipped++) {
      chunk = chunk.slice(chunk.indexOf('\n') + 1);
    }
    if (skipped === line - 1) yield chunk;
  }
}

/** The rows that are not blank, from the header on, each with the line where it starts. */
export async function* csvRows(
  text: AsyncIterable<string>,
  layout: CsvLayout,
): AsyncGenerator<CsvRow[]> {
  const rows: CsvRow[] = [];
  let line = layout.headerLine;
  const parser = parse({
    delimiter: layout.delimiter,
    record_delimiter: '\n',
    trim: layout.isPadded,
    relax_column_count: true,
    max_record_size: MAX_RECORD_LENGTH,
    on_record: (cells: string[]) => {
      if (cells.some((cell) => cell.trim() !== '')) rows.push({ line, cells });
      line += cells.reduce((lines, cell) => lines + countLineBreaks(cell), 1);
      return null;
    },
  });
  // Errors are taken from the callbacks of `write` and `end`.
  parser.on('error', () => {});

  const feed = async (chunk?: string): Promise<CsvRow[]> => {
    const error = await new Promise<unknown>((done) => {
      if (chunk === undefined) parser.end(done);
      else parser.write(chunk, done);
    });
    if (error instanceof CsvError) throw new LineError(line, REASONS[error.code] ?? error.message);
    if (error) throw error;
    return rows.splice(0);
  };
  for await (const chunk of fromLine(text, layout.headerLine)) yield await feed(chunk);
  yield await feed();
}
