import { SojournError } from '@sojourn/serializer';
import type { WireVisitor } from '@sojourn/serializer/protocol';
import type { CheckedCode, CheckedVisitor } from '../code/registry.js';
import { expected, tooLarge } from '../errors.js';
import type { Services } from '../services.js';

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

  constructor(services: Services) {
    this.#services = services;
  }

  define(handle: number, id: string, source: string, names: string[]): void {
    const { limits, code, monitor } = this.#services;
    // Calls that name it are told.
    if (handle >= limits.codeHandles) return;
    this.forget(handle);
    try {
      if (this.#size + source.length > limits.codeBytes) {
        throw tooLarge("This connection's code", 'codeBytes', limits, 'Forget some first.');
      }
      this.#slots.set(handle, { code: code.admit(source, names, id), size: source.length });
      this.#size += source.length;
    } catch (error) {
      this.#slots.set(handle, { code: expected(error, monitor), size: 0 });
    }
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
    const codes: CheckedCode[] = [];
    const wire: WireVisitor = [captures];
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
      codes.push(code);
      wire.push(code.serial);
    }
    return { codes, wire };
  }
}
