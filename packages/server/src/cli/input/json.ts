import { printParseErrorCode, visit } from 'jsonc-parser';
import { quote } from '../../base/escape.js';
import { LineError } from '../failure.js';
import { isExact, ROUNDED } from './numbers.js';

export const MAX_DEPTH = 1000;

// What Python and JavaScript print where JSON has null, true or false.
const FOREIGN_WORD = /^(NaN|-?Infinity|undefined|None|True|False)\b/;

const REASONS: Record<ReturnType<typeof printParseErrorCode>, string> = {
  InvalidSymbol: 'this is not JSON (text needs straight double quotes)',
  InvalidNumberFormat: 'a number is malformed',
  PropertyNameExpected: 'a name in double quotes should come here',
  ValueExpected: 'a value should come here',
  ColonExpected: 'a colon should come here',
  CommaExpected: 'a comma or a closing bracket should come here',
  CloseBraceExpected: 'a closing } is missing',
  CloseBracketExpected: 'a closing ] is missing',
  EndOfFileExpected: 'more follows the end of the value',
  InvalidCommentToken: 'a comment is malformed',
  UnexpectedEndOfComment: 'a comment is not closed',
  UnexpectedEndOfString: 'a string is not closed on its line',
  UnexpectedEndOfNumber: 'a number is cut short',
  InvalidUnicode: 'a \\u needs four hex digits (write a backslash as \\\\)',
  InvalidEscapeCharacter: 'a string has an unknown escape (write a backslash as \\\\)',
  InvalidCharacter: 'a string holds a raw tab or control character',
  '<unknown ParseErrorCode>': 'this is not JSON',
};

/** Plain assignment would take a field named `__proto__` for the prototype. */
export function setField(record: Record<string, unknown>, name: string, value: unknown): void {
  if (name !== '__proto__') record[name] = value;
  else {
    const property = { value, enumerable: true, writable: true, configurable: true };
    Object.defineProperty(record, name, property);
  }
}

/**
 * Parses JSON, with comments and trailing commas. A whole number too large for a double becomes a
 * `bigint`, and another that would lose digits is refused unless it `rounds`. Errors have a line,
 * and never repeat a value, which may be a secret.
 */
export function parseJson(text: string, firstLine = 1, rounds = false): unknown {
  const result: unknown[] = [];
  const open: (unknown[] | Record<string, unknown>)[] = [result];
  let name = '';

  const fail = (line: number, reason: string): never => {
    throw new LineError(firstLine + line, `${reason}.`);
  };
  const add = (value: unknown): void => {
    const parent = open.at(-1) ?? result;
    if (Array.isArray(parent)) parent.push(value);
    else setField(parent, name, value);
  };
  const begin = (container: (typeof open)[number], line: number): void => {
    add(container);
    if (open.push(container) > MAX_DEPTH) fail(line, 'the value is nested too deeply');
  };

  visit(
    text,
    {
      onObjectBegin: (_offset, _length, line) => begin({}, line),
      onArrayBegin: (_offset, _length, line) => begin([], line),
      onObjectEnd: () => open.pop(),
      onArrayEnd: () => open.pop(),
      onObjectProperty: (property, _offset, _length, line) => {
        name = property;
        if (Object.hasOwn(open.at(-1) ?? {}, name)) fail(line, `${quote(name)} is given twice`);
      },
      onLiteralValue: (value: unknown, offset, length, line) => {
        if (typeof value !== 'number') return add(value);
        const source = text.slice(offset, offset + length);
        if (!Number.isSafeInteger(value) && /^-?\d+$/.test(source)) return add(BigInt(source));
        if (!Number.isFinite(value)) fail(line, 'a number is out of range');
        if (rounds || isExact(source, value)) return add(value);
        fail(
          line,
          `a value ${ROUNDED}. Put it in quotes to keep it as text, or import with --round`,
        );
      },
      onError: (code, offset, length, line) => {
        const word = FOREIGN_WORD.exec(text.slice(offset, offset + length + 8))?.[0];
        fail(line, word ? `JSON has no ${word}` : REASONS[printParseErrorCode(code)]);
      },
    },
    { allowTrailingComma: true },
  );
  return result[0];
}
