import stringWidth from 'string-width';
import { escapeLine } from '../../base/escape.js';
import { toCell } from './text.js';

const GAP = '  ';
const NARROWEST = 8;
const graphemes = new Intl.Segmenter();

/** One line of a table. The fields of a plain object in `value` each get a column. */
export interface Row {
  key?: string;
  value: unknown;
}

interface Column {
  title: string;
  cells: string[];
  width: number;
  isNumeric: boolean;
}

function fieldsOf(value: unknown): Map<string, unknown> | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  if (Object.getPrototypeOf(value) !== Object.prototype) return undefined;
  const fields = new Map(Object.entries(value));
  return fields.size > 0 ? fields : undefined;
}

function column(name: string, values: unknown[]): Column {
  const title = escapeLine(name);
  const cells = values.map(toCell);
  return {
    title,
    cells,
    width: Math.max(stringWidth(title), ...cells.map((cell) => stringWidth(cell))),
    isNumeric: values.every((value) => value == null || /number|bigint/.test(typeof value)),
  };
}

function* columnsOf(rows: Row[]): Generator<[name: string, values: () => unknown[]]> {
  const records = rows.map((row) => fieldsOf(row.value));
  if (rows.some((row) => row.key !== undefined)) yield ['(key)', () => rows.map((row) => row.key)];
  if (records.includes(undefined)) {
    yield ['(value)', () => rows.map((row, at) => (records[at] ? undefined : row.value))];
  }
  for (const name of new Set(records.flatMap((fields) => [...(fields?.keys() ?? [])]))) {
    yield [name, () => records.map((fields) => fields?.get(name))];
  }
}

function totalWidth(columns: Column[], cap: number): number {
  return columns.reduce((sum, { width }) => sum + Math.min(width, cap) + GAP.length, -GAP.length);
}

function fit(text: string, { width, isNumeric }: Column): string {
  let shown = text;
  if (stringWidth(text) > width) {
    shown = '';
    for (const { segment } of graphemes.segment(text)) {
      if (stringWidth(shown + segment) >= width) break;
      shown += segment;
    }
    shown += '…';
  }
  const padding = ' '.repeat(Math.max(0, width - stringWidth(shown)));
  return isNumeric ? padding + shown : shown + padding;
}

/** Lays out `rows` within `screenWidth`, cutting the widest columns first, then the last ones. */
export function renderTable(rows: Row[], screenWidth: number): string {
  const columns: Column[] = [];
  let hidden = 0;
  for (const [name, values] of columnsOf(rows)) {
    const next = hidden === 0 ? column(name, values()) : undefined;
    const fits = next && totalWidth([...columns, next], NARROWEST) <= screenWidth;
    if (next && (fits || columns.length === 0)) columns.push(next);
    else hidden++;
  }
  let cap = screenWidth;
  while (cap > NARROWEST && totalWidth(columns, cap) > screenWidth) cap--;
  for (const each of columns) each.width = Math.min(each.width, cap);

  const line = (textOf: (each: Column) => string): string =>
    columns
      .map((each) => fit(textOf(each), each))
      .join(GAP)
      .trimEnd();
  return [
    line(({ title }) => title),
    line(({ width }) => '─'.repeat(width)),
    ...rows.map((_, at) => line(({ cells }) => cells[at] ?? '')),
    ...(hidden > 0 ? [`${hidden} more of the columns did not fit; --json shows them all.`] : []),
  ].join('\n');
}
