import { inspect } from 'node:util';
import { escapeLine, escapeLines } from '../../base/escape.js';

const WHOLE = { depth: null, maxArrayLength: null, maxStringLength: null };

/** A value in full, for a person. */
export function toText(value: unknown, width: number): string {
  return escapeLines(inspect(value, { ...WHOLE, breakLength: width }));
}

/** A value on one line, for a table. Text has no quotes, and a missing field is blank. */
export function toCell(value: unknown): string {
  if (value === undefined) return '';
  if (typeof value === 'string') return escapeLine(value);
  return escapeLine(inspect(value, { breakLength: Infinity, compact: true }));
}
