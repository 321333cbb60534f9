// The globals that the interpreter has. A function that names any other goes to the sandbox.
import type { LogLevel } from '@sojourn/serializer/protocol';
import { current } from '../../semantics/ambient.js';
import { giveUp, spend, spendOnText } from '../budget.js';
import { UNARY } from '../operators.js';
import {
  defineField,
  getProperty,
  namesOf,
  ownsProperty,
  setProperty,
  spreadNamesOf,
  toKey,
} from '../properties.js';
import { decode, encode } from '../stored-value.js';
import type { Primitive } from '../tree.js';
import {
  Callable,
  checkData,
  comparable,
  type Fields,
  forEachItem,
  isObject,
  primitive,
  smallBigInt,
  text,
  toText,
} from '../values.js';
import { arrayFrom, newArray } from './arrays.js';
import { newMap, newSet, pairOf } from './collections.js';
import { newDate, parseDate, timeOfParts } from './dates.js';
import type { Args } from './method.js';

type Implementation = (args: Args) => unknown;
type Table<Value> = [name: string, value: Value][];

const ERROR_TYPES = [
  Error,
  RangeError,
  TypeError,
  SyntaxError,
  ReferenceError,
  URIError,
  EvalError,
];
const LOG_LEVELS: readonly LogLevel[] = ['log', 'info', 'warn', 'error', 'debug'];
const MAX_BIGINT_TEXT = 80;
/** Writing data as text costs this many times what `checkData` charges. */
const TEXT_FACTOR = 4;

class BuiltIn extends Callable {
  readonly #implementation: Implementation;

  constructor(implementation: Implementation) {
    super();
    this.#implementation = implementation;
  }

  call(args: Args): unknown {
    spend(6 + args.length);
    return this.#implementation(args);
  }
}

/** JavaScript's own functions of `owner`, on arguments that `convert` has checked. */
function natives(
  prefix: string,
  owner: object,
  names: string,
  convert: (value: unknown) => unknown,
): Table<Implementation> {
  return names.split(/\s+/).map((name) => {
    const native = Reflect.get(owner, name) as (...args: unknown[]) => unknown;
    return [prefix + name, (args) => native(...args.map((value) => convert(value)))];
  });
}

function numbersOf(name: string, owner: object): Table<Primitive> {
  return Object.getOwnPropertyNames(owner).flatMap((key): Table<Primitive> => {
    const value: unknown = /^[A-Z]/.test(key) && Reflect.get(owner, key);
    return typeof value === 'number' ? [[`${name}.${key}`, value]] : [];
  });
}

/** A callback gets an index and an array too, which these functions do not look at. */
function unary(table: Table<Implementation>): Table<Implementation> {
  return table.map(([name, run]) => [name, (args) => run(args.slice(0, 1))]);
}

function perCharacter(value: unknown): string {
  const source = toText(value);
  spend(20 + 4 * source.length);
  return source;
}

/** Pays for turning a value into text, which costs more than encoding it. */
function checkPlainData(value: unknown, stepsPerObject: number): void {
  const check = (object: object): void => {
    spend(stepsPerObject);
    // Printing these would look at more than their data.
    const hasHoles = Array.isArray(object) && Object.keys(object).length < object.length;
    if (object instanceof Error || object instanceof Uint8Array || hasHoles) giveUp('value');
  };
  for (let pass = 0; pass < TEXT_FACTOR; pass++) checkData(value, pass === 0 ? check : undefined);
}

/** As the sandbox makes it, where a stack trace is empty. */
function errorMaker(type: ErrorConstructor): Implementation {
  return ([message, options]) => {
    spend(100);
    const error: Error = Object.create(type.prototype);
    const define = (name: string, value: unknown): unknown =>
      Object.defineProperty(error, name, { value, writable: true, configurable: true });
    define('stack', '');
    if (message !== undefined) define('message', toText(message));
    if (options !== undefined && ownsProperty(options, 'cause'))
      define('cause', getProperty(options, 'cause'));
    return error;
  };
}

function assign([target, ...sources]: Args): unknown {
  if (!isObject(target)) giveUp('operation');
  for (const source of sources) {
    for (const name of spreadNamesOf(source)) setProperty(target, name, (source as Fields)[name]);
  }
  return target;
}

function fromEntries([entries]: Args): Fields {
  const object: Fields = {};
  forEachItem(entries, (entry) => {
    defineField(object, toKey(pairOf(entry)[0]), pairOf(entry)[1]);
    return true;
  });
  return object;
}

function stringify([value, replacer, indent]: Args): unknown {
  if (replacer !== null && replacer !== undefined) giveUp('operation');
  // Each level of depth adds to every line below it.
  checkPlainData(value, indent === undefined ? 40 : 400);
  const json = JSON.stringify(value, null, primitive(indent) as number);
  spendOnText(json?.length ?? 0);
  return json;
}

function parse([source, reviver]: Args): unknown {
  if (reviver !== undefined) giveUp('operation');
  spend(8 * text(source).length);
  return JSON.parse(source as string);
}

function toBigInt([value]: Args): bigint {
  if (typeof value === 'string' && value.length > MAX_BIGINT_TEXT) giveUp('budget');
  return smallBigInt(BigInt(primitive(value) as number));
}

function randomUUID(): string {
  spend(300);
  return current.ambient.uuid();
}

function printer(level: LogLevel): Implementation {
  return (args) => {
    spend(200);
    checkPlainData(args, 100);
    current.ambient.print(level, [...args]);
  };
}

const numeric = (value: unknown): unknown => UNARY['+'](value);
const ERRORS: Table<Implementation> = ERROR_TYPES.map((type) => [type.name, errorMaker(type)]);

const IMPLEMENTATIONS: Table<Implementation> = [
  ...unary(
    natives(
      'Math.',
      Math,
      `abs ceil floor round trunc sign sqrt cbrt exp expm1 log log2 log10 log1p sin cos tan asin acos
      atan sinh cosh tanh asinh acosh atanh fround clz32`,
      numeric,
    ),
  ),
  ...natives('Math.', Math, 'min max pow hypot atan2 imul', numeric),
  ['Math.random', () => current.ambient.random()],
  ['crypto.randomUUID', randomUUID],
  ...natives('Number.', Number, 'isInteger isSafeInteger isFinite isNaN', (value) => value),
  ...unary(natives('', globalThis, 'isFinite isNaN', numeric)),
  ...unary(
    natives(
      '',
      globalThis,
      'parseFloat encodeURIComponent decodeURIComponent encodeURI decodeURI',
      perCharacter,
    ),
  ),
  [
    'parseInt',
    ([source, radix]) => Number.parseInt(perCharacter(source), primitive(radix) as number),
  ],
  [
    'Number',
    (args) =>
      args.length === 0 ? 0 : Number(args[0] instanceof Date ? args[0] : primitive(args[0])),
  ],
  ['String', (args) => (args.length === 0 ? '' : toText(args[0]))],
  ['Boolean', ([value]) => Boolean(value)],
  ['BigInt', toBigInt],
  ...natives('String.', String, 'fromCharCode fromCodePoint', numeric),
  ['Array', newArray],
  ['Array.from', arrayFrom],
  ['Array.of', (args) => [...args]],
  ['Array.isArray', ([value]) => Array.isArray(value)],
  ['Object.keys', ([object]) => namesOf(object)],
  ['Object.values', ([object]) => namesOf(object).map((name) => (object as Fields)[name])],
  ['Object.entries', ([object]) => namesOf(object).map((name) => [name, (object as Fields)[name]])],
  ['Object.fromEntries', fromEntries],
  ['Object.assign', assign],
  ['Object.hasOwn', ([object, key]) => ownsProperty(object, toKey(key))],
  ['Object.is', ([left, right]) => Object.is(comparable(left), right)],
  ['Date.now', () => current.ambient.now()],
  ['Date.parse', parseDate],
  ['Date.UTC', timeOfParts],
  ['JSON.stringify', stringify],
  ['JSON.parse', parse],
  ['structuredClone', ([value]) => decode(encode(value))],
  ...LOG_LEVELS.map((level): Table<Implementation>[0] => [`console.${level}`, printer(level)]),
  ...ERRORS,
];

const functions = new Map(IMPLEMENTATIONS.map(([path, run]) => [path, new BuiltIn(run)]));
// The same functions under a second name.
for (const name of ['parseInt', 'parseFloat'])
  functions.set(`Number.${name}`, functions.get(name) as BuiltIn);

export const FUNCTIONS: ReadonlyMap<string, Callable> = functions;

export const CONSTANTS: ReadonlyMap<string, Primitive> = new Map([
  ['undefined', undefined],
  ['NaN', Number.NaN],
  ['Infinity', Number.POSITIVE_INFINITY],
  ...numbersOf('Math', Math),
  ...numbersOf('Number', Number),
]);

export const CONSTRUCTORS: ReadonlyMap<string, Implementation> = new Map([
  ['Date', newDate],
  ['Map', newMap],
  ['Set', newSet],
  ['Array', newArray],
  ...ERRORS,
]);

export const INSTANCE_TESTS: ReadonlyMap<string, (value: unknown) => boolean> = new Map(
  [Date, Map, Set, Array, Uint8Array, ...ERROR_TYPES].map((type) => [
    type.name,
    (value) => value instanceof type,
  ]),
);
