// The value of --equals, --gte or --lt for an index: JSON, in which a date may stand without quotes.
import { CommandError } from './failure.js';
import { jsonArgument } from './functions.js';

const STRING_OR_DATE = /"(?:[^"\\]|\\.)*"|(\d{4}-\d\d-\d\d[\w:.+-]*)/g;
const ISO_DATE = /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;

function dateOf(text: string, flag: string): Date {
  const [day, date] = [ISO_DATE.exec(text)?.[1], new Date(text)];
  // JavaScript would take February 30 for a day in March.
  if (day && !Number.isNaN(+date) && new Date(day).toISOString().startsWith(day)) return date;
  throw new CommandError(
    `${flag} has ${text}, which is no date. Write 2023-01-31, or a time with its zone, as 2023-01-31T12:00Z.`,
  );
}

export function boundOf(text: string, flag: string): unknown {
  // No index has records, so one can carry a date through the JSON parser.
  const json = text.replace(STRING_OR_DATE, (all, date) => (date ? `{"date":"${date}"}` : all));
  const revive = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(revive);
    const date = (value as { date?: unknown } | null)?.date;
    return typeof date === 'string' ? dateOf(date, flag) : value;
  };
  const hint = ` Text is written as ${flag} '"text"', and a date as ${flag} 2023-01-31.`;
  return revive(jsonArgument(json, flag, hint));
}
