import { SojournError } from '@sojourn/serializer';
import { type Locale, SERVER_LOCALE } from '@sojourn/serializer/internal';
import type { WireVisitor } from '@sojourn/serializer/protocol';
import { expected, tooLarge } from '../base/errors.js';
import type { CheckedCode, CheckedVisitor } from '../code/registry.js';
import { type CodeText, Visitor } from '../model/visitor.js';
import type { Services } from '../transaction/services.js';

/** Null for the server's own. */
export function localeOf(timeZone: string, language: string): Locale | null {
  if (!/^[\w/:+-]{1,64}$/.test(timeZone) || !/^[\w-]{1,128}$/.test(language))
    throw new SojournError('INVALID_ARGUMENT', 'The time zone or the language is no name.');
  const isServers = timeZone === SERVER_LOCALE.timeZone && language === SERVER_LOCALE.language;
  return isServers ? null : { timeZone, language };
}

/**
 * The code that one connection has defined. The client alone decides what is in it, so a handle
 * never fails for having been dropped, and no call has to be sent again out of its order.
 */
export class CodeTable {
  readonly #services: Services;
  /** Code that was refused stays as its error, for the calls that name it. */
  readonly #slots = new Map<
    number,
    { readonly code: CheckedCode | SojournError; readonly size: number }
  >();
  #size = 0;
  #locale: Locale | null = null;

  constructor(services: Services) {
    this.#services = services;
  }

  /** If it gives a promise, that must settle before the connection's next message is read. */
  define(handle: number, text: CodeText): Promise<void> | undefined {
    const { limits, code, monitor } = this.#services;
    // Calls that name it are told.
    if (handle >= limits.codeHandles) return undefined;
    this.forget(handle);
    const size = text.source.length;
    const keep = (checked: CheckedCode): void => {
      this.#slots.set(handle, { code: checked, size });
      this.#size += size;
    };
    const refuse = (error: unknown): void => {
      this.#slots.set(handle, { code: expected(error, monitor), size: 0 });
    };
    try {
      if (this.#size + size > limits.codeBytes) {
        throw tooLarge("This connection's code", 'codeBytes', limits, 'Forget some first.');
      }
      const admitted = code.admit(text);
      if (admitted instanceof Promise) return admitted.then(keep, refuse);
      keep(admitted);
    } catch (error) {
      refuse(error);
    }
    return undefined;
  }

  /** For the visitors that are resolved from now on. */
  setLocale(timeZone: string, language: string): void {
    this.#locale = localeOf(timeZone, language);
  }

  forget(handle: number): void {
    this.#size -= this.#slots.get(handle)?.size ?? 0;
    this.#slots.delete(handle);
  }

  resolve(visitor: WireVisitor): CheckedVisitor {
    const { limits } = this.#services;
    const [captures] = visitor;
    if (captures !== null && captures.length > limits.valueBytes) {
      throw tooLarge("The size of a function's captures", 'valueBytes', limits);
    }
    if (visitor.length > limits.codeHandles + 1)
      throw tooLarge("A call's code", 'codeHandles', limits);
    this.#services.code.libraries.check(captures);
    const codes = new Array<CheckedCode>(visitor.length - 1);
    for (let index = 1; index < visitor.length; index++) {
      const code = this.#slots.get(visitor[index] as number)?.code;
      if (code === undefined) {
        const rule = `Define it first, below the limit codeHandles (${limits.codeHandles}).`;
        throw new SojournError(
          'INVALID_DESCRIPTOR',
          `No code has the handle ${visitor[index]}. ${rule}`,
        );
      }
      if (code instanceof Error) throw code;
      codes[index - 1] = code;
    }
    return new Visitor(codes, captures, this.#locale);
  }
}
