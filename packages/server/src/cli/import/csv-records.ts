import { quote } from '../../escape.js';
import { LineError } from '../failure.js';
import { setField } from '../input/json.js';
import { counted } from '../units.js';
import type { Converter } from './cell-types.js';
import type { CsvRow } from './csv-rows.js';
import type { SourceRecord } from './record.js';

type Converters = Map<string, Converter>;

/** A column with no name is `''`. It is fine as long as it stays empty, as spreadsheets leave it. */
function columnNames({ line, cells }: CsvRow, converters: Converters): string[] {
  const names = cells.map((cell) => cell.trim());
  const repeated = names.find((name, at) => name !== '' && names.indexOf(name) !== at);
  if (repeated !== undefined) {
    throw new LineError(line, `two columns are named ${quote(repeated)}. Rename one.`);
  }
  const unknown = [...converters.keys()].find((name) => !names.includes(name));
  if (unknown !== undefined) {
    throw new LineError(line, `--type names the column ${quote(unknown)}, which is not here.`);
  }
  return names;
}

function toRecord({ line, cells }: CsvRow, names: string[], converters: Converters): SourceRecord {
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
    const convert = name ? converters.get(name) : undefined;
    if (name && convert) {
      const refuse = (reason: string): never => {
        const stop = reason.endsWith('.') ? '' : '.';
        throw new LineError(line, `${quote(cell)} in the column ${quote(name)} ${reason}${stop}`);
      };
      setField(fields, name, cell.trim() === '' ? null : convert(cell.trim(), refuse));
    } else if (name) setField(fields, name, cell);
    else if (cell.trim() !== '') {
      if (name === undefined) throw misfit('A cell that holds the delimiter needs quotes.');
      throw new LineError(line, `column ${at + 1} holds ${quote(cell)}, but has no name. Name it.`);
    }
  }
  return { line, fields };
}

/** Every cell stays text, unless its column has a converter. */
export async function* csvRecords(
  batches: AsyncIterable<CsvRow[]>,
  converters: Converters,
): AsyncGenerator<SourceRecord[]> {
  let names: string[] | undefined;
  for await (const rows of batches) {
    const records: SourceRecord[] = [];
    for (const row of rows) {
      if (!names) names = columnNames(row, converters);
      else if (names.length > 1 && names.every((name, at) => name === row.cells[at]?.trim())) {
        throw new LineError(row.line, 'the header is repeated here. Remove this line.');
      } else records.push(toRecord(row, names, converters));
    }
    yield records;
  }
}
