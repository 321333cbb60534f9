import { quote } from '../../escape.js';
import { LineError } from '../failure.js';
import { parseJson } from '../input/json.js';
import { MAX_RECORD_LENGTH, type SourceRecord } from './record.js';

type Mode = 'code' | 'string' | 'escape' | 'slash' | 'lineComment' | 'blockComment' | 'star';

// With the byte-order mark that joining two files leaves behind, and JSON sequences' separator.
const BETWEEN_RECORDS = ' \t\n,\ufeff\x1e';

/** Finds where each top-level object ends, so that only one at a time is held and parsed. */
class RecordSplitter {
  #mode: Mode = 'code';
  #line = 1;
  #depth = 0;
  #arrayLine: number | undefined;
  #recordLine = 0;
  #text = '';

  push(chunk: string): SourceRecord[] {
    const records: SourceRecord[] = [];
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      const character = chunk[at] as string;
      if (this.#isCode(character)) {
        if (this.#depth === 0) {
          this.#between(character);
          start = at;
        } else if (character === '{') this.#depth++;
        else if (character === '}' && --this.#depth === 0) {
          records.push(this.#parse(chunk.slice(start, at + 1)));
        }
      }
      if (character === '\n') this.#line++;
    }
    if (this.#depth > 0) this.#text += chunk.slice(start);
    if (this.#text.length > MAX_RECORD_LENGTH) {
      throw new LineError(
        this.#recordLine,
        'the record that starts here is unclosed or too large.',
      );
    }
    return records;
  }

  end(): void {
    if (this.#depth > 0) this.#parse('');
    if (this.#mode === 'blockComment' || this.#mode === 'star') {
      throw new LineError(this.#line, 'the file ends inside a comment.');
    }
    if (this.#arrayLine !== undefined) {
      const reason = `the array of line ${this.#arrayLine} has no closing ]. Is the file cut off?`;
      throw new LineError(this.#line, reason);
    }
  }

  /** Follows strings and comments, and says whether `character` is outside both. */
  #isCode(character: string): boolean {
    switch (this.#mode) {
      case 'code':
        if (character === '/') this.#mode = 'slash';
        else if (character === '"' && this.#depth > 0) this.#mode = 'string';
        return this.#mode === 'code';
      case 'string':
        if (character === '\\') this.#mode = 'escape';
        else if (character === '"' || character === '\n') this.#mode = 'code';
        return false;
      case 'escape':
        this.#mode = 'string';
        return false;
      case 'slash':
        if (character !== '/' && character !== '*') {
          throw new LineError(this.#line, 'a / stands outside any string.');
        }
        this.#mode = character === '/' ? 'lineComment' : 'blockComment';
        return false;
      case 'lineComment':
        if (character === '\n') this.#mode = 'code';
        return false;
      default:
        if (this.#mode === 'star' && character === '/') this.#mode = 'code';
        else this.#mode = character === '*' ? 'star' : 'blockComment';
        return false;
    }
  }

  #between(character: string): void {
    const isInArray = this.#arrayLine !== undefined;
    if (character === '{') {
      this.#depth = 1;
      this.#recordLine = this.#line;
    } else if (character === (isInArray ? ']' : '[')) {
      this.#arrayLine = isInArray ? undefined : this.#line;
    } else if (!BETWEEN_RECORDS.includes(character)) {
      const reason = `a record must be a JSON object, but this starts with ${quote(character)}.`;
      throw new LineError(this.#line, reason);
    }
  }

  #parse(end: string): SourceRecord {
    const line = this.#recordLine;
    const text = this.#text + end;
    this.#text = '';
    try {
      return { line, fields: parseJson(text, line) as SourceRecord['fields'] };
    } catch (error) {
      if (!(error instanceof LineError) || error.line === line) throw error;
      throw new LineError(error.line, `${error.reason} The record starts on line ${line}.`);
    }
  }
}

/** The objects of a JSON array, of JSON Lines, or of any other run of them. */
export async function* jsonRecords(text: AsyncIterable<string>): AsyncGenerator<SourceRecord[]> {
  const splitter = new RecordSplitter();
  for await (const chunk of text) yield splitter.push(chunk);
  splitter.end();
}
