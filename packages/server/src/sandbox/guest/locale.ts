// Gives each visitor the time zone and the language of the client that sent it. The zone belongs to the
// whole process and is costly to change, so it is changed only when a visitor asks for a local time.
import { type Locale, SERVER_LOCALE, SojournError } from '@sojourn/serializer/runtime';
import { setProcessZone } from './host.js';

export type Method = (this: unknown, ...args: unknown[]) => unknown;

const { DateTimeFormat } = Intl;
const LOCAL_TIME = /^([gs]et(?!UTC|Time$)|to(Date|Time|Locale|LocaleDate|LocaleTime|)String$)/;

/** Of the visitor that is running. */
let locale = SERVER_LOCALE;
/** Undefined if a change was cut off. */
let processZone: string | undefined = SERVER_LOCALE.timeZone;
/** The zones that the process was seen to take on. Only those of the time zone database get here. */
const provenZones = new Set([SERVER_LOCALE.timeZone]);

export function inLocale(own: Locale, fn: Method): Method {
  return function (...args) {
    const outer = locale;
    locale = own;
    try {
      return Reflect.apply(fn, this, args);
    } finally {
      locale = outer;
    }
  };
}

export function leaveLocale(): void {
  locale = SERVER_LOCALE;
}

function nameOfZone(timeZone?: string): string | undefined {
  try {
    return new DateTimeFormat(undefined, { timeZone }).resolvedOptions().timeZone;
  } catch {
    return undefined;
  }
}

/** Must precede whatever depends on the time zone. */
export function enterZone(): void {
  const { timeZone } = locale;
  if (timeZone === processZone) return;
  const name = provenZones.has(timeZone) ? timeZone : nameOfZone(timeZone);
  processZone = undefined;
  if (name !== undefined) setProcessZone(name);
  if (name === undefined || !(provenZones.has(name) || nameOfZone() === name)) {
    throw new SojournError(
      'UNSUPPORTED_FUNCTION',
      `The function needs the client's time zone, ${timeZone}, which this server does not know. ` +
        'Use the UTC methods, or give the client a zone such as America/New_York.',
    );
  }
  provenZones.add(name);
  processZone = timeZone;
}

export function wrapMethod(owner: object, name: string, wrap: (original: Method) => Method): void {
  const value = wrap((owner as Record<string, Method>)[name] as Method);
  Object.defineProperty(owner, name, { value });
}

/** An empty list and `'default'` are two usual ways to ask for the default language. */
function orOwn(language: unknown): unknown {
  const isEmpty = Array.isArray(language) && language.length === 0;
  return language === undefined || language === 'default' || isEmpty ? locale.language : language;
}

/** Before the built-ins are frozen. */
export function localizeBuiltIns(): void {
  const formatters = [
    [Date.prototype, 'toLocaleString toLocaleDateString toLocaleTimeString'],
    [Number.prototype, 'toLocaleString'],
    [BigInt.prototype, 'toLocaleString'],
    [String.prototype, 'toLocaleLowerCase toLocaleUpperCase'],
  ] as const;
  for (const [owner, names] of formatters) {
    for (const name of names.split(' ')) {
      wrapMethod(owner, name, (original) => {
        return function (language, options) {
          return original.call(this, orOwn(language), options);
        };
      });
    }
  }
  wrapMethod(String.prototype, 'localeCompare', (original) => {
    return function (other, language, options) {
      return original.call(this, other, orOwn(language), options);
    };
  });
  for (const name of Object.getOwnPropertyNames(Date.prototype)) {
    if (!LOCAL_TIME.test(name)) continue;
    wrapMethod(Date.prototype, name, (original) => {
      return function (...args) {
        enterZone();
        return Reflect.apply(original, this, args);
      };
    });
  }
  for (const name of Object.getOwnPropertyNames(Intl)) {
    if (!/^[A-Z]/.test(name) || name === 'Locale') continue;
    const localized = ([language, ...rest]: unknown[]): unknown[] => {
      if (name === 'DateTimeFormat') enterZone();
      return [orOwn(language), ...rest];
    };
    wrapMethod(Intl, name, (original) => {
      const type = new Proxy(original, {
        apply: (_, self, args) => Reflect.apply(original, self, localized(args)),
        construct: (_, args, target) => Reflect.construct(original, localized(args), target),
      });
      Object.defineProperty(original.prototype, 'constructor', { value: type });
      return type;
    });
  }
}
