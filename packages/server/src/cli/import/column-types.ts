import { quote } from '../../base/escape.js';
import { CommandError, LineError } from '../failure.js';
import { setField } from '../input/json.js';
import { ColumnInference } from './cell-inference.js';
import { type CellType, type Converters, convertersFor, type NumberOptions } from './cell-types.js';
import { columnNamed, listed } from './names.js';
import type { SourceRecord, Typing } from './record.js';

const LISTED_OBSTACLES = 10;

export interface TypeOptions extends NumberOptions {
  type?: string[];
  inferTypes?: boolean;
}

interface Table {
  headerLine: number;
  delimiter: string;
  columns: string[];
}

/** The type of each column of a CSV file: as `--type` says, else as inferred, else text. */
export class ColumnTypes implements Typing {
  readonly #converters: Converters;
  readonly #types = new Map<string, CellType>();
  readonly #inferences = new Map<string, ColumnInference>();
  readonly #notes: string[] = [];

  constructor(table: Table, options: TypeOptions) {
    this.#converters = convertersFor(options, table.delimiter);
    const declared = this.#declared(options.type ?? [], table);
    for (const [column, type] of declared) if (type !== 'text') this.#types.set(column, type);

    for (const column of options.inferTypes === false ? [] : table.columns) {
      if (declared.has(column)) continue;
      this.#inferences.set(column, new ColumnInference(this.#converters));
    }
  }

  add(record: SourceRecord): void {
    for (const [column, type] of this.#types) this.#convert(record, column, type);
    for (const [column, inference] of this.#inferences) {
      inference.add(record.fields[column] as string, record.line);
    }
  }

  settle(): string[] {
    for (const [column, { type }] of this.#inferences) if (type) this.#types.set(column, type);
    return [...this.#notes, ...this.#inferred(), ...this.#obstacles()];
  }

  valueFor(record: SourceRecord): Record<string, unknown> {
    if (this.#types.size === 0) return record.fields;
    const value = { ...record.fields };
    for (const [column, type] of this.#types) {
      setField(value, column, this.#convert(record, column, type));
    }
    return value;
  }

  /** Reads each `COLUMN=TYPE` that was given to `--type`. */
  #declared(settings: string[], { columns, headerLine }: Table): Map<string, CellType | 'text'> {
    const known = [...(Object.keys(this.#converters) as CellType[]), 'text' as const];
    const declared = new Map<string, CellType | 'text'>();
    for (const setting of settings) {
      const split = setting.lastIndexOf('=');
      const typeName = setting.slice(split + 1).trim();
      const type = known.find((name) => name === typeName.toLowerCase());
      if (split <= 0 || !type) {
        const form = `must be COLUMN=TYPE, with one of: ${known.join(', ')}`;
        throw new CommandError(`--type ${quote(setting)} ${form}.`);
      }
      const name = setting.slice(0, split).trim();
      const column = columnNamed(name, columns);
      if (column === undefined) {
        const fault = `--type names the column ${quote(name)}, which is not here`;
        throw new LineError(headerLine, `${fault}. The line has: ${listed(columns)}.`);
      }
      if ((declared.get(column) ?? type) !== type) {
        this.#notes.push(`--type names ${quote(column)} again. Only the later, ${type}, counts.`);
      }
      declared.set(column, type);
    }
    return declared;
  }

  #convert({ line, fields }: SourceRecord, column: string, type: CellType): unknown {
    const cell = fields[column] as string;
    const text = cell.trim();
    if (text === '') return null;
    return this.#converters[type](text, (reason) => {
      const stop = reason.endsWith('.') ? '' : '.';
      throw new LineError(line, `${quote(cell)} in the column ${quote(column)} ${reason}${stop}`);
    });
  }

  #columnsLike(type: string): string[] {
    return [...this.#inferences].flatMap(([column, seen]) => (seen.type === type ? [column] : []));
  }

  #inferred(): string[] {
    return Object.keys(this.#converters).flatMap((type) => {
      const columns = this.#columnsLike(type);
      return columns.length === 0 ? [] : [`Read as ${type}s: ${listed(columns)}.`];
    });
  }

  #obstacles(): string[] {
    const notes = [...this.#inferences].flatMap(([column, { obstacle }]) => {
      if (!obstacle) return [];
      const { line, text } = obstacle;
      const isMarkInDoubt = /^-?\d*,\d+$|^-?[1-9]\d{0,2}\.\d{3}$/.test(text);
      const isLong = /^-?\d*\.\d+$/.test(text) && text.length > 16;
      const rounding = isLong ? ' --round takes it as a number.' : '';
      const advice = isMarkInDoubt
        ? ' If that is a decimal mark, name it with --decimal.'
        : rounding;
      return [`${quote(column)} stays text, for ${quote(text)} on line ${line}.${advice}`];
    });
    return notes.slice(0, LISTED_OBSTACLES);
  }
}
