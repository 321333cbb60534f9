import { quote } from '../../base/escape.js';
import { LineError } from '../failure.js';
import { setField } from '../input/json.js';
import { counted } from '../units.js';
import type { CsvRow } from './csv-rows.js';
import type { SourceRecord } from './record.js';

/** A column with no name is `''`. It is fine as long as it stays empty, as spreadsheets leave it. */
function columnNames({ line, cells }: CsvRow): string[] {
  const names = cells.map((cell) => cell.trim());
  const repeated = names.find((name, at) => name !== '' && names.indexOf(name) !== at);
  if (repeated !== undefined) {
    throw new LineError(line, `two columns are named ${quote(repeated)}. Rename one.`);
  }
  return names;
}

function toRecord({ line, cells }: CsvRow, names: string[]): SourceRecord {
  const width = names.findLastIndex((name) => name !== '') + 1;
  const misfit = (advice: string): LineError =>
    new LineError(
      line,
      `the row has ${counted(cells.length, 'cell')} and the header has ${width}. ${advice}`,
    );
  if (cells.length < width) throw misfit('Complete the row, or remove it if it is a footer.');

  const fields: SourceRecord['fields'] = {};
  for (const [at, cell] of cells.entries()) {
    const name = names[at];
    if (name) setField(fields, name, cell);
    else if (cell.trim() !== '') {
      if (name === undefined) throw misfit('A cell that holds the delimiter needs quotes.');
      throw new LineError(line, `column ${at + 1} holds ${quote(cell)}, but has no name. Name it.`);
    }
  }
  return { line, fields };
}

/** The names in the header, which is the first row. */
export async function csvColumns(batches: AsyncIterable<CsvRow[]>): Promise<string[]> {
  for await (const [header] of batches) {
    if (header) return columnNames(header).filter((name) => name !== '');
  }
  return [];
}

/** Every cell is text. */
export async function* csvRecords(
  batches: AsyncIterable<CsvRow[]>,
): AsyncGenerator<SourceRecord[]> {
  let names: string[] | undefined;
  for await (const rows of batches) {
    const records: SourceRecord[] = [];
    for (const row of rows) {
      if (!names) names = columnNames(row);
      else if (names.length > 1 && names.every((name, at) => name === row.cells[at]?.trim())) {
        throw new LineError(row.line, 'the header is repeated here. Remove this line.');
      } else records.push(toRecord(row, names));
    }
    yield records;
  }
}
