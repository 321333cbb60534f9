import { once } from 'node:events';
import { escapeLine } from '../../base/escape.js';
import { toJson } from './json.js';
import { type Row, renderTable } from './table.js';
import { toText } from './text.js';

/** A long result is laid out as several tables, so that it never has to be held whole. */
const TABLE_ROWS = 500;

/** Waits while the reader of standard output is behind. */
export async function writeOut(data: string | Uint8Array): Promise<void> {
  if (!process.stdout.write(data)) await once(process.stdout, 'drain');
}

/** Tells the user something that is no part of the result. */
export function note(message: string): void {
  process.stderr.write(`${escapeLine(message)}\n`);
}

/** Prints results: for a person on a terminal, and otherwise as JSON Lines. */
export class Printer {
  readonly #isJson: boolean;

  constructor(options: { json?: boolean }) {
    this.#isJson = options.json === true || !process.stdout.isTTY;
  }

  get #width(): number {
    return process.stdout.columns || 80;
  }

  /** One result. `readable` gives inert text to show a person in its place. */
  value(value: unknown, readable = (): string => toText(value, this.#width)): Promise<void> {
    return writeOut(`${this.#isJson ? toJson(value) : readable()}\n`);
  }

  /** In JSON, a row with a key is `{ key, value }`, and one without is its value. */
  async rows(rows: Iterable<Row> | AsyncIterable<Row>): Promise<void> {
    let page: Row[] = [];
    let pages = 0;
    const flush = async (): Promise<void> => {
      await writeOut(`${pages++ > 0 ? '\n' : ''}${renderTable(page, this.#width)}\n`);
      page = [];
    };
    for await (const row of rows) {
      if (this.#isJson) await this.value(row.key === undefined ? row.value : row);
      else if (page.push(row) === TABLE_ROWS) await flush();
    }
    if (page.length > 0) await flush();
    else if (pages === 0 && !this.#isJson) note('No results.');
  }
}
