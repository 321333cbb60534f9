import { parse } from 'csv-parse/sync';
import { quote } from '../../base/escape.js';
import { CommandError, LineError } from '../failure.js';
import { guessHeaders } from './csv-header-guess.js';
import { columnNamed, listed } from './names.js';

const DELIMITERS = [',', ';', '\t', '|'];
const SEARCHED_LINES = 50;

export interface CsvLayout {
  delimiter: string;
  headerLine: number;
  /** The key's columns as the header spells them, which may be in another case. */
  keyFields: string[];
  /** The header has a space after each delimiter, so spaces around any cell are only layout. */
  isPadded: boolean;
  /** How many lines of text above the header are left out. */
  titleLines: number;
}

export class NoKeyColumn extends LineError {}

export interface LayoutOptions {
  key?: string[];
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

function noHeader(keys: string[], candidates: Candidate[]): CommandError {
  const named = ({ cells }: Candidate): number => keys.filter((k) => columnNamed(k, cells)).length;
  const [likeliest] = candidates.toSorted(
    (a, b) => named(b) - named(a) || b.cells.length - a.cells.length,
  );
  if (!likeliest) return new CommandError('The file has no such line as --header-line names.');
  const { line, cells } = likeliest;
  const key = keys.find((name) => !columnNamed(name, cells));
  if (key === undefined) return new LineError(line, 'there is no header. Give --header-line.');
  return new NoKeyColumn(
    line,
    `no column is named ${quote(key)}. The line has: ${listed(cells) || 'nothing'}. ` +
      'Check --key, or give --delimiter or --header-line.',
  );
}

/**
 * Finds the header in the start of a file: it is the first line that names the key's columns or,
 * with no such columns, the first that the rows fit.
 */
export function findLayout(start: string, options: LayoutOptions): CsvLayout {
  const keys = options.key ?? [];
  const lines = start.split('\n', (options.headerLine ?? 0) + SEARCHED_LINES);
  const declared = /^"?sep=(.)"?\W*$/i.exec(lines[0] ?? '')?.[1];
  if (declared) lines[0] = '';
  const fixed = options.delimiter ?? declared;
  const candidates: Candidate[] = [];
  const named: Candidate[] = [];
  for (const [at, text] of lines.entries()) {
    if (at + 1 !== (options.headerLine ?? at + 1)) continue;
    for (const delimiter of fixed ? [fixed] : DELIMITERS) {
      const candidate = { line: at + 1, delimiter, cells: cellsOf(text, delimiter) };
      candidates.push(candidate);
      const isNamed = keys.length > 0 && keys.every((key) => columnNamed(key, candidate.cells));
      if (isNamed) named.push(candidate);
    }
    // A title can be the very word that names the key, so one cell alone does not end the search.
    if (named.some(({ cells }) => cells.length > 1)) break;
  }
  const headers = keys.length > 0 ? named : guessHeaders(lines, candidates);
  const header = headers.find(({ cells }) => cells.length > 1) ?? headers[0];
  if (!header) throw noHeader(keys, candidates);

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
  // A header can be one name short, as R writes it, and then only a key tells it from a title.
  const rowWidth = Math.max(2, keys.length > 0 ? cells.length : cells.length - 1);
  const rowLike = titles.find((title) => title.cells.length >= rowWidth);
  if (rowLike) {
    const evidence = keys[0] ? `the column ${quote(keys[0])} is first named` : 'the table starts';
    throw new LineError(
      rowLike.line,
      `this could be a row, but ${evidence} on line ${line}. ` +
        `To leave out all above that, give --header-line ${line}.`,
    );
  }
  const afterDelimiters = text.split(chosen).slice(1);
  const isPadded = afterDelimiters.length > 0 && afterDelimiters.every((cell) => cell[0] === ' ');
  const keyFields = [...new Set(keys.map((key) => columnNamed(key, cells) ?? key))];
  return { delimiter: chosen, headerLine: line, keyFields, isPadded, titleLines: titles.length };
}
