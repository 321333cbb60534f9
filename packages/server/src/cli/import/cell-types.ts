import { LineError } from '../failure.js';
import { parseJson } from '../input/json.js';
import { isExact, ROUNDED } from '../input/numbers.js';

/** Converts a cell that is not blank, or calls `refuse` with the end of a sentence about it. */
type Converter = (text: string, refuse: (reason: string) => never) => unknown;

export type CellType = 'number' | 'bigint' | 'boolean' | 'date' | 'json';
export type Converters = Record<CellType, Converter>;

const ISO_DATE = /^(\d{4}-\d\d-\d\d)(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d))?$/;
const BOOLEANS = new Map([
  ...['true', 'yes', '1'].map((word) => [word, true] as const),
  ...['false', 'no', '0'].map((word) => [word, false] as const),
]);

export interface NumberOptions {
  decimal?: string;
  round?: boolean;
}

function numberConverter({ decimal, round }: NumberOptions, delimiter: string): Converter {
  const shape = new RegExp(`^[+-]?(\\d+|\\d*[${decimal ?? '.'}]\\d+)(e[+-]?\\d+)?$`, 'i');
  // Semicolons are the mark of places that write 1.234 for a thousand and more.
  const isMarkInDoubt = decimal === undefined && delimiter === ';';
  return (text, refuse) => {
    if (!shape.test(text)) {
      const isOtherMark = /^[+-]?\d*[.,]\d+$/.test(text);
      refuse(`is not a plain number${isOtherMark ? '. Set the decimal mark with --decimal' : ''}`);
    }
    if (isMarkInDoubt && /^[+-]?[1-9]\d{0,2}\.\d{3}$/.test(text)) {
      refuse('may be in thousands. If the dot is a decimal mark, give --decimal .');
    }
    const number = Number(text.replace(',', '.'));
    const isRounded = /^[+-]?\d+$/.test(text) && !Number.isSafeInteger(number);
    if (isRounded || !Number.isFinite(number)) refuse('is too large for a number. Try bigint');
    if (!round && !isExact(text, number)) refuse(`${ROUNDED}. Keep it as text, or give --round`);
    return number;
  };
}

const toDate: Converter = (text, refuse) => {
  const day = ISO_DATE.exec(text)?.[1];
  // With a space, Date would take the year 0001 for 2001.
  const date = new Date(text.replace(' ', 'T'));
  // Date would take 30 February for a day in March.
  if (!day || Number.isNaN(date.getTime()) || !new Date(day).toJSON().startsWith(day)) {
    refuse('is not a date such as 2024-01-31, or a time with a zone such as 2024-01-31T09:30Z');
  }
  return date;
};

const jsonConverter =
  ({ round }: NumberOptions): Converter =>
  (text, refuse) => {
    try {
      return parseJson(text, 1, round);
    } catch (error) {
      if (!(error instanceof LineError)) throw error;
      return refuse(`is not JSON: ${error.reason}`);
    }
  };

export function convertersFor(options: NumberOptions, delimiter: string): Converters {
  return {
    number: numberConverter(options, delimiter),
    bigint: (text, refuse) => (/^[+-]?\d+$/.test(text) ? BigInt(text) : refuse('is not whole')),
    boolean: (text, refuse) => BOOLEANS.get(text.toLowerCase()) ?? refuse('is not a boolean'),
    date: toDate,
    json: jsonConverter(options),
  };
}
