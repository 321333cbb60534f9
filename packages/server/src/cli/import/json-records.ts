import { quote } from '../../base/escape.js';
import { LineError } from '../failure.js';
import { parseJson } from '../input/json.js';
import { JsonLexer, type Role, SPACES } from './json-lexer.js';
import { JsonOutline } from './json-outline.js';
import { MAX_RECORD_LENGTH, type SourceRecord } from './record.js';

/** A fault that another `--records` may mend. */
export class RecordsElsewhere extends LineError {}

/** Reads all that stands between records. */
interface Surroundings {
  startsRecord(character: string, role: Role, line: number): boolean;
  end(line: number): void;
}

function notARecord(character: string, line: number): LineError {
  const reason = `a record must be a JSON object, but this starts with ${quote(character)}.`;
  return new RecordsElsewhere(line, reason);
}

/** Records that stand one after another, or in arrays that do. */
class TopLevel implements Surroundings {
  #arrayLine: number | undefined;

  startsRecord(character: string, role: Role, line: number): boolean {
    if (role !== 'code' || character === ',' || SPACES.includes(character)) return false;
    if (character === '{') return true;
    const isInArray = this.#arrayLine !== undefined;
    if (character !== (isInArray ? ']' : '[')) throw notARecord(character, line);
    this.#arrayLine = isInArray ? undefined : line;
    return false;
  }

  end(line: number): void {
    if (this.#arrayLine === undefined) return;
    const reason = `the array of line ${this.#arrayLine} has no closing ]. Is the file cut off?`;
    throw new LineError(line, reason);
  }
}

/** Records in the array at a path of each document, as in the saved pages of an API. */
class AtPath implements Surroundings {
  readonly #path: string;
  readonly #maxDepth: number;
  readonly #outline = new JsonOutline();
  #isInArray = false;
  #isFound = false;

  constructor(path: string) {
    this.#path = path;
    this.#maxDepth = path.split('.').length + 1;
  }

  startsRecord(character: string, role: Role, line: number): boolean {
    if (this.#isInArray) {
      if (role !== 'code' || character === ',' || SPACES.includes(character)) return false;
      if (character === '{') return true;
      if (character !== ']') throw notARecord(character, line);
      this.#isInArray = false;
    }
    const container = this.#outline.next(character, role, line);
    if (!container) return false;
    const depth = this.#outline.open.length;
    if (character === '[' && depth <= this.#maxDepth && this.#outline.path === this.#path) {
      this.#isInArray = true;
      this.#isFound = true;
    } else if (depth === 0) {
      if (!this.#isFound) {
        const reason = `the document has no array at ${quote(this.#path)}, which --records names.`;
        const advice = container.isArray ? ' It is itself an array: leave --records out.' : '';
        throw new RecordsElsewhere(container.line, reason + advice);
      }
      this.#isFound = false;
    }
    return false;
  }

  end(line: number): void {
    this.#outline.end(line);
  }
}

/** Finds where each record ends, so that only one at a time is held and parsed. */
class RecordSplitter {
  readonly #lexer = new JsonLexer();
  readonly #surroundings: Surroundings;
  readonly #rounds: boolean;
  #depth = 0;
  #recordLine = 0;
  #text = '';

  constructor(surroundings: Surroundings, rounds: boolean) {
    this.#rounds = rounds;
    this.#surroundings = surroundings;
  }

  push(chunk: string): SourceRecord[] {
    const records: SourceRecord[] = [];
    const lexer = this.#lexer;
    let start = 0;
    for (let at = 0; at < chunk.length; at++) {
      const character = chunk[at] as string;
      const role = lexer.next(character);
      if (this.#depth === 0) {
        if (!this.#surroundings.startsRecord(character, role, lexer.line)) continue;
        this.#depth = 1;
        this.#recordLine = lexer.line;
        start = at;
      } else if (role === 'code') {
        if (character === '{') this.#depth++;
        else if (character === '}' && --this.#depth === 0) {
          records.push(this.#parse(chunk.slice(start, at + 1)));
        }
      }
    }
    if (this.#depth > 0) this.#text += chunk.slice(start);
    if (this.#text.length > MAX_RECORD_LENGTH) {
      const reason = 'the record that starts here is unclosed or too large.';
      throw new RecordsElsewhere(this.#recordLine, reason);
    }
    return records;
  }

  end(): void {
    if (this.#depth > 0) this.#parse('');
    this.#lexer.end();
    this.#surroundings.end(this.#lexer.line);
  }

  #parse(end: string): SourceRecord {
    const line = this.#recordLine;
    const text = this.#text + end;
    this.#text = '';
    try {
      return { line, fields: parseJson(text, line, this.#rounds) as SourceRecord['fields'] };
    } catch (error) {
      if (!(error instanceof LineError) || error.line === line) throw error;
      throw new LineError(error.line, `${error.reason} The record starts on line ${line}.`);
    }
  }
}

/** The objects of the array at `path`, or else of a JSON array, JSON Lines or any run of them. */
export async function* jsonRecords(
  text: AsyncIterable<string>,
  path?: string,
  rounds = false,
): AsyncGenerator<SourceRecord[]> {
  const splitter = new RecordSplitter(
    path === undefined ? new TopLevel() : new AtPath(path),
    rounds,
  );
  for await (const chunk of text) yield splitter.push(chunk);
  splitter.end();
}
