import { quote } from '../../base/escape.js';
import { CommandError, LineError } from '../failure.js';
import { counted } from '../units.js';
import { ColumnTypes, type TypeOptions } from './column-types.js';
import { findLayout, type LayoutOptions } from './csv-layout.js';
import { csvColumns, csvRecords } from './csv-records.js';
import { csvRows } from './csv-rows.js';
import type { RecordSource } from './record.js';

export type CsvOptions = LayoutOptions & TypeOptions;

const VALUE_LIKE = /^-?\d[\d.,:/-]*$/;
const PERIOD = /^((19|20)\d\d(-\d\d){0,2}|\d\d?\/\d\d?\/\d{2,4})$/;

/** Several years or dates are taken for the names of a table's periods, as in `country,2023,2024`. */
function refuseRecordAsHeader(columns: readonly string[], line: number): void {
  const values = columns.filter((column) => VALUE_LIKE.test(column));
  if (values.length === 0 || (values.length > 1 && values.every((name) => PERIOD.test(name))))
    return;
  throw new LineError(
    line,
    `this could be a record and not the header, since it holds ${quote(values[0] as string)}. ` +
      `Add a line of names above it or, if it is the header, give --header-line ${line}.`,
  );
}

/** `start` is the first part of `text`. `tell` hears each thing that is assumed. */
export async function csvSource(
  text: () => AsyncIterable<string>,
  start: string,
  options: CsvOptions,
  tell: (assumption: string) => void,
): Promise<RecordSource> {
  const delimiter = /^(tab|\\t)$/.test(options.delimiter ?? '') ? '\t' : options.delimiter;
  if (delimiter !== undefined && !/^[^"\r\n]+$/.test(delimiter)) {
    throw new CommandError('--delimiter cannot be empty, a quote or a line break.');
  }
  const layout = findLayout(start, { ...options, delimiter });
  const { headerLine, keyFields } = layout;
  const columns = await csvColumns(csvRows(text(), layout));
  if (options.headerLine === undefined) {
    if (layout.titleLines > 0) {
      const title = counted(layout.titleLines, 'line');
      tell(`The header is on line ${headerLine}. Left out above it: ${title} of text.`);
    }
    // With no key to name a column, nothing else shows that the file has a header at all.
    if (keyFields.length === 0) refuseRecordAsHeader(columns, headerLine);
  }
  return {
    keyFields,
    read: () => csvRecords(csvRows(text(), layout)),
    typing: new ColumnTypes({ ...layout, columns }, options),
  };
}
