import { SojournError } from '@sojourn/serializer';

/** What an option must be: the words for it, and the test. */
export type Rule = readonly [expected: string, test: (value: unknown) => boolean];

export const TEXT: Rule = ['a string', (value) => typeof value === 'string'];
export const FLAG: Rule = ['true or false', (value) => typeof value === 'boolean'];
export const FUNCTION: Rule = ['a function', (value) => typeof value === 'function'];
export const SIGNAL: Rule = ['an AbortSignal', (value) => value instanceof AbortSignal];
export const ANYTHING: Rule = ['anything', () => true];
export const COUNT: Rule = [
  'a whole number, 0 or more',
  (value) => Number.isSafeInteger(value) && (value as number) >= 0,
];
export const ITERABLE: Rule = [
  'an array or another synchronous iterable',
  (value) => isObject(value) && Symbol.iterator in value,
];

export function duration(maxMs: number): Rule {
  return [
    `a number of milliseconds above 0 and up to ${maxMs}`,
    (value) => typeof value === 'number' && value > 0 && value <= maxMs,
  ];
}

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

export function invalid(message: string): SojournError {
  return new SojournError('INVALID_ARGUMENT', message);
}

// Never the text of a string, which may be a token.
function describe(value: unknown): string {
  if (value == null || typeof value === 'number' || typeof value === 'boolean') return `${value}`;
  if (Array.isArray(value)) return 'an array';
  return isObject(value) ? 'an object' : `a ${typeof value}`;
}

/** `what` starts the message, as in "The listener". */
export function check(what: string, value: unknown, [expected, test]: Rule): void {
  if (!test(value)) throw invalid(`${what} must be ${expected}, not ${describe(value)}.`);
}

/** An option that is `undefined` counts as left out. */
export function checkOptions(owner: string, options: unknown, rules: Record<string, Rule>): void {
  if (options === undefined) return;
  if (!isObject(options) || Array.isArray(options)) {
    throw invalid(`The options of ${owner} must be an object, not ${describe(options)}.`);
  }
  for (const name of Object.keys(options)) {
    if (!Object.hasOwn(rules, name)) {
      const known = Object.keys(rules).join(', ');
      throw invalid(`${owner} has no option ${JSON.stringify(name)}. Its options are: ${known}.`);
    }
    const value = (options as Record<string, unknown>)[name];
    const rule = rules[name] as Rule;
    if (value !== undefined && !rule[1](value))
      check(`The option ${name} of ${owner}`, value, rule);
  }
}
