// Locks the context down, and makes the compartment in which visitors live.
import type { LogLevel } from '@sojourn/serializer/protocol';
import { current } from '../../semantics/ambient.js';
import { makeErrorTypes } from './accidents.js';
import { enterZone, localizeBuiltIns, type Method, wrapMethod } from './locale.js';

// Set up by the ses script, which runs first.
declare function repairIntrinsics(options: Record<string, string>): void;
declare function hardenIntrinsics(): void;
declare class Compartment {
  globalThis: Record<string, unknown>;
  evaluate(source: string): unknown;
}

const RealDate = Date;

/** Freezes a value and all that it reaches. Whatever two calls can both reach must pass here. */
export function harden<Value>(value: Value): Value {
  return (globalThis as unknown as { harden(value: Value): Value }).harden(value);
}

class Adopter {
  constructor(target: object) {
    // biome-ignore lint/correctness/noConstructorReturn: it lets a subclass put a private field on any object
    return target;
  }
}

class FrozenDate extends Adopter {
  readonly #frozen = true;

  static is(date: unknown): boolean {
    return typeof date === 'object' && date !== null && #frozen in date && date.#frozen;
  }
}

/** `Object.freeze` alone leaves a date's time open to change. */
export function freezeDate(date: Date): void {
  new FrozenDate(date);
  Object.freeze(date);
}

function guardDateSetters(): void {
  for (const name of Object.getOwnPropertyNames(Date.prototype)) {
    if (!name.startsWith('set')) continue;
    wrapMethod(Date.prototype, name, (original) => {
      return function (...args) {
        if (FrozenDate.is(this)) throw new TypeError('Cannot change a date of a shared row');
        return Reflect.apply(original, this, args);
      };
    });
  }
}

/** Whether it stands for the same moment in every time zone. */
function isInstant(source: unknown): boolean {
  if (typeof source === 'string')
    return /^\d{4}-\d\d-\d\d(T[\d:.]+(Z|[+-]\d\d:\d\d))?$/.test(source);
  return typeof source === 'number' || source instanceof RealDate;
}

function makeVisitorDate(): unknown {
  function VisitorDate(...args: unknown[]): unknown {
    if (new.target === undefined) return new RealDate(current.ambient.now()).toString();
    if (args.length > 1 || (args.length === 1 && !isInstant(args[0]))) enterZone();
    const given = args.length === 0 ? [current.ambient.now()] : args;
    return Reflect.construct(RealDate, given, new.target === VisitorDate ? RealDate : new.target);
  }
  Object.defineProperty(VisitorDate, 'name', { value: 'Date' });
  Object.defineProperty(Date.prototype, 'constructor', { value: VisitorDate });
  return Object.assign(VisitorDate, {
    prototype: Date.prototype,
    now: () => current.ambient.now(),
    parse(text: string): number {
      if (!isInstant(text)) enterZone();
      return RealDate.parse(text);
    },
    UTC: Date.UTC,
  });
}

/** With no argument, a date formatter would read the real clock. */
function tameIntl(): void {
  const { prototype } = Intl.DateTimeFormat;
  const orNow = (date: unknown): unknown => (date === undefined ? current.ambient.now() : date);
  const getFormat = Object.getOwnPropertyDescriptor(prototype, 'format')?.get as () => Method;
  Object.defineProperty(prototype, 'format', {
    get(this: unknown): Method {
      const format = Reflect.apply(getFormat, this, []);
      return (date) => Reflect.apply(format, undefined, [orNow(date)]);
    },
  });
  wrapMethod(prototype, 'formatToParts', (original) => {
    return function (date) {
      return Reflect.apply(original, this, [orNow(date)]);
    };
  });
  Reflect.deleteProperty(Intl, 'v8BreakIterator');
}

/** The minified ses misnames its stand-ins, which `error.constructor.name` would show. */
function restoreNames(): void {
  Object.defineProperty(Error.prototype.constructor, 'name', { value: 'Error' });
  Object.defineProperty(RegExp.prototype.constructor, 'name', { value: 'RegExp' });
}

/** Shared objects that no chain of properties leads to, so that `harden` would not find them. */
function hiddenIntrinsics(): unknown[] {
  const segments = new Intl.Segmenter().segment('');
  return [
    Object.getPrototypeOf(segments),
    Object.getPrototypeOf(segments[Symbol.iterator]()),
    Object.getOwnPropertyDescriptor(new TypeError(), 'stack'),
  ];
}

function makeConsole(): unknown {
  const levels: LogLevel[] = ['log', 'info', 'warn', 'error', 'debug'];
  const printer = (level: LogLevel) => {
    return (...values: unknown[]): void => current.ambient.print(level, values);
  };
  return {
    ...Object.fromEntries(levels.map((level) => [level, printer(level)])),
    dir: (value: unknown) => printer('log')(value),
    table: (value: unknown) => printer('log')(value),
    trace: printer('error'),
    assert: (holds: unknown, ...values: unknown[]) => {
      if (!holds) printer('warn')('Assertion failed', ...values);
    },
  };
}

function makeMath(): unknown {
  const random = { value: () => current.ambient.random() };
  return Object.create(Object.prototype, { ...Object.getOwnPropertyDescriptors(Math), random });
}

/** Returns the way to evaluate an expression whose only globals are `builtIns`. */
export function lockDown(
  builtIns: readonly string[],
  extras: Record<string, unknown>,
): (source: string) => unknown {
  // The one way to a promise, and so to running after the call has ended.
  Reflect.deleteProperty(Array, 'fromAsync');
  guardDateSetters();
  localizeBuiltIns();
  repairIntrinsics({
    // Lets `counts.constructor = 1` and `this.name = ...` work on ordinary objects.
    overrideTaming: 'severe',
    // Keeps `localeCompare` and `toLocaleString`.
    localeTaming: 'unsafe',
    errorTrapping: 'none',
    unhandledRejectionTrapping: 'none',
    reporting: 'none',
  });
  const VisitorDate = makeVisitorDate();
  const errorTypes = makeErrorTypes();
  tameIntl();
  restoreNames();
  hardenIntrinsics();
  harden(hiddenIntrinsics());

  const outer = globalThis as Record<string, unknown>;
  const compartment = new Compartment();
  const globals = compartment.globalThis;
  const own = {
    Date: VisitorDate,
    Math: makeMath(),
    console: makeConsole(),
    ...errorTypes,
    ...extras,
  };
  for (const name of Object.getOwnPropertyNames(globals)) {
    if (!builtIns.includes(name)) Reflect.deleteProperty(globals, name);
  }
  for (const name of builtIns) {
    if (name in own) globals[name] = own[name as keyof typeof own];
    else if (!(name in globals) && name in outer) globals[name] = outer[name];
  }
  harden(globals);

  // A global costs a lookup through the compartment's `with` scopes at each use; a constant does not.
  const constants = builtIns.filter((name) => name in globals).join(', ');
  return (source) => {
    const scope = compartment.evaluate(`({ ${constants} }) => (${source}\n)`);
    return (scope as (globals: unknown) => unknown)(globals);
  };
}
