// The methods of strings and numbers.
import { SERVER_LOCALE } from '@sojourn/serializer/internal';
import { giveUp, spend, spendOnText } from '../budget.js';
import { number, primitive, smallBigInt, text } from '../values.js';
import { type Method, type MethodTable, type Prepare, wrap } from './method.js';

/** Its table takes a while to load, so only a server that needs it pays. */
let collator: Intl.Collator | undefined;

function strings(names: string, prepare: Prepare<string>): [string, Method<string>][] {
  return wrap(String.prototype, names, prepare);
}

const linear: Prepare<string> = (self, args) => {
  spendOnText(self.length);
  return args.map(primitive);
};

/** A search may compare the whole pattern at each place. */
const searching: Prepare<string> = (self, args) => {
  spendOnText(self.length * Math.ceil(text(args[0]).length / 8));
  return linear(self, args);
};

function replacing(isGlobal: boolean): Prepare<string> {
  return (self, args) => {
    const replacement = text(args[1]);
    // `$'` inserts the rest of the text, at each match.
    if (replacement.includes('$')) giveUp('operation');
    const matches = isGlobal ? 1 + self.length / Math.max(1, text(args[0]).length) : 1;
    spend(matches * (2 + replacement.length / 8));
    return searching(self, args);
  };
}

/** Sorting a run of combining marks takes quadratic time. */
function spendOnUnicode(value: string): void {
  spend(30 + 2 * value.length + value.length ** 2 / 16);
}

export const STRING_METHODS: MethodTable<string> = new Map([
  ...strings(
    `at charAt charCodeAt codePointAt slice substring substr startsWith endsWith concat trim
    trimStart trimEnd isWellFormed toWellFormed toString valueOf`,
    linear,
  ),
  ...strings('toLowerCase toUpperCase', (self) => {
    spend(4 + self.length);
    return [];
  }),
  ...strings('includes indexOf lastIndexOf', searching),
  ...strings('replace', replacing(false)),
  ...strings('replaceAll', replacing(true)),
  ...strings('split', (self, args) => {
    spend(10 + 2 * self.length);
    return searching(self, args);
  }),
  ...strings('repeat', (self, args) => {
    spendOnText(self.length * number(args[0]));
    return linear(self, args);
  }),
  ...strings('padStart padEnd', (self, args) => {
    spendOnText(number(args[0]));
    return linear(self, args);
  }),
  ...strings('normalize', (self, args) => {
    spendOnUnicode(self);
    return linear(self, args);
  }),
  [
    'localeCompare',
    (self, args) => {
      if (args.length !== 1) giveUp('operation');
      const other = text(args[0]);
      spendOnUnicode(self);
      spendOnUnicode(other);
      collator ??= new Intl.Collator(SERVER_LOCALE.language);
      return collator.compare(self, other);
    },
  ],
]);

const formatting: Prepare<number | bigint> = (_, args) => {
  spend(300);
  return args.map(primitive);
};

export const NUMBER_METHODS: MethodTable<number | bigint> = new Map([
  ...wrap(Number.prototype, 'toFixed toPrecision toExponential valueOf', formatting),
  [
    'toString',
    (self, [radix]) => {
      // In another base, a fraction can have over a thousand digits.
      spend(radix === undefined || Number.isSafeInteger(self) ? 30 : 3000);
      if (typeof self === 'bigint') smallBigInt(self);
      return self.toString(primitive(radix) as number);
    },
  ],
]);
