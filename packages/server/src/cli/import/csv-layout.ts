import { parse } from 'csv-parse/sync';
import { quote } from '../../escape.js';
import { CommandError, LineError } from '../failure.js';

const DELIMITERS = [',', ';', '\t', '|'];
const SEARCHED_LINES = 50;

export interface CsvLayout {
  delimiter: string;
  headerLine: number;
  /** The key's column as the header spells it, which may be in another case. */
  key: string;
  /** The header has a space after each delimiter, so spaces around any cell are only layout. */
  isPadded: boolean;
  /** How many lines of text above the header are left out. */
  titleLines: number;
}

interface LayoutOptions {
  key: string;
  delimiter?: string;
  headerLine?: number;
}

/** Leniently, and one line at a time, because a title need not be valid CSV. */
function cellsOf(text: string, delimiter: string): string[] {
  const options = { delimiter, relax_quotes: true, trim: true, skip_records_with_error: true };
  const cells = parse(text, options)[0] ?? text.split(delimiter).map((cell) => cell.trim());
  return cells.filter((cell) => cell !== '');
}

interface Candidate {
  line: number;
  delimiter: string;
  cells: string[];
}

function columnNamed(key: string, cells: string[]): string | undefined {
  if (cells.includes(key)) return key;
  const alike = cells.filter((cell) => cell.toLowerCase() === key.toLowerCase());
  return alike.length === 1 ? alike[0] : undefined;
}

function noHeader(key: string, candidates: Candidate[]): CommandError {
  const [widest] = candidates.toSorted((a, b) => b.cells.length - a.cells.length);
  if (!widest) return new CommandError('The file has no such line as --header-line names.');
  const cells = widest.cells.slice(0, 20).map(quote).join(', ');
  return new LineError(
    widest.line,
    `no column is named ${quote(key)}. The line has: ${cells || 'nothing'}. ` +
      'Check --key, or give --delimiter or --header-line.',
  );
}

/** Finds the header in the start of a file: it is the first line that names the key's column. */
export function findLayout(start: string, options: LayoutOptions): CsvLayout {
  const lines = start.split('\n', options.headerLine ?? SEARCHED_LINES);
  const declared = /^"?sep=(.)"?\W*$/i.exec(lines[0] ?? '')?.[1];
  if (declared) lines[0] = '';
  const fixed = options.delimiter ?? declared;
  const isSearched = ({ line }: Candidate): boolean => line === (options.headerLine ?? line);
  const candidates: Candidate[] = [];
  const headers: Candidate[] = [];
  for (const [at, text] of lines.entries()) {
    for (const delimiter of fixed ? [fixed] : DELIMITERS) {
      const candidate = { line: at + 1, delimiter, cells: cellsOf(text, delimiter) };
      candidates.push(candidate);
      if (isSearched(candidate) && columnNamed(options.key, candidate.cells))
        headers.push(candidate);
    }
    // A title can be the very word that names the key, so one cell alone does not end the search.
    if (headers.some(({ cells }) => cells.length > 1)) break;
  }
  const header = headers.find(({ cells }) => cells.length > 1) ?? headers[0];
  if (!header) throw noHeader(options.key, candidates.filter(isSearched));

  const { line, delimiter, cells } = header;
  const text = lines[line - 1] as string;
  const rivals = headers.filter((other) => other.line === line && text.includes(other.delimiter));
  if (rivals.length > 1) {
    const choices = rivals.map((rival) => quote(rival.delimiter)).join(' or ');
    throw new LineError(line, `the delimiter could be ${choices}. Say which with --delimiter.`);
  }
  const chosen = rivals[0]?.delimiter ?? delimiter;

  const titles = candidates.filter(
    (other) => other.line < line && other.delimiter === chosen && other.cells.length > 0,
  );
  const rowLike = titles.find((title) => title.cells.length >= Math.max(2, cells.length));
  if (rowLike && options.headerLine === undefined) {
    throw new LineError(
      rowLike.line,
      `this could be a row, but the column ${quote(options.key)} is first named on line ${line}. ` +
        `To leave out all above that, give --header-line ${line}.`,
    );
  }
  const afterDelimiters = text.split(chosen).slice(1);
  const isPadded = afterDelimiters.length > 0 && afterDelimiters.every((cell) => cell[0] === ' ');
  const key = columnNamed(options.key, cells) ?? options.key;
  return { delimiter: chosen, headerLine: line, key, isPadded, titleLines: titles.length };
}
