// The local methods are the UTC ones, whatever the server's zone. A visitor from another zone that may
// call one is left to the sandbox.
import { current } from '../../semantics/ambient.js';
import { giveUp, spend } from '../budget.js';
import { primitive, text } from '../values.js';
import {
  type Args,
  type Method,
  type MethodTable,
  mutating,
  type Prepare,
  wrap,
} from './method.js';

/** The forms whose meaning does not depend on the time zone: a date alone, or a time with an offset. */
const ZONED_TEXT =
  /^\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])(T\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d:\d\d))?$/;
const PARTS = ['FullYear', 'Month', 'Date', 'Hours', 'Minutes', 'Seconds', 'Milliseconds'];

const plain: Prepare<Date> = (_, args) => {
  spend(20);
  return args.map(primitive);
};

function inUtc(
  verb: string,
  parts: readonly string[],
  prepare: Prepare<Date>,
): [string, Method<Date>][] {
  const names = parts.map((part) => `${verb}UTC${part}`).join(' ');
  return wrap(Date.prototype, names, prepare).flatMap(
    ([name, method]): [string, Method<Date>][] => [
      [name, method],
      [name.replace('UTC', ''), method],
    ],
  );
}

export const DATE_METHODS: MethodTable<Date> = new Map([
  ...wrap(Date.prototype, 'getTime valueOf', plain),
  ...wrap(Date.prototype, 'setTime', mutating(plain)),
  ...wrap<Date>(Date.prototype, 'toISOString toJSON toUTCString', () => {
    spend(100);
    return [];
  }),
  ...inUtc('get', [...PARTS, 'Day'], plain),
  ...inUtc('set', PARTS, mutating(plain)),
]);

export function parseDate([source]: Args): number {
  spend(100);
  return ZONED_TEXT.test(text(source)) ? Date.parse(source as string) : giveUp('operation');
}

export function timeOfParts(parts: Args): number {
  spend(20);
  return Reflect.apply(Date.UTC, undefined, parts.map(primitive));
}

export function newDate(args: Args): Date {
  spend(20);
  if (args.length === 0) return new Date(current.ambient.now());
  if (args.length > 1) return new Date(timeOfParts(args));
  const [source] = args;
  if (source instanceof Date) return new Date(source.getTime());
  return new Date(typeof source === 'string' ? parseDate(args) : (primitive(source) as number));
}
