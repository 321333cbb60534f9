import { SojournError } from '../errors.js';
import { checkItems, Decoder, type MakeClosure } from '../values/decoder.js';
import { type CodeText, damaged, Tag } from '../values/format.js';

/** A captured function or class. It exists before its captures do, so they may lead back to it. */
export interface Helper {
  readonly value: object;
  bind(captures: unknown[]): void;
}

/** Decides what captured code becomes: something to run, or something to look at. */
export interface Linker<Code extends CodeText> {
  readonly closure: MakeClosure<Code>;
  /** `early` holds the captures that a class needs in order to be defined. */
  helper(code: Code, name: string, early: unknown[]): Helper;
  builtIn(path: string): unknown;
  adopt(instance: object, type: object): void;
}

function disagree(code: CodeText, found: number): SojournError {
  return new SojournError(
    'INVALID_DESCRIPTOR',
    `A function uses ${code.names.length} captured variables, but came with ${found} values.`,
  );
}

class CaptureDecoder<Code extends CodeText> extends Decoder<Code> {
  readonly #linker: Linker<Code>;
  #helpers: Map<unknown, [Code, Helper]> | undefined;
  #builtIns: Set<unknown> | undefined;

  constructor(bytes: Uint8Array, codes: readonly Code[], linker: Linker<Code>) {
    super(bytes, 0, codes, linker.closure);
    this.#linker = linker;
  }

  all(): unknown[] {
    const captures = this.#captures(this.codes[0] as Code, this.arrayHeader(), 0);
    if (this.#helpers !== undefined) {
      // The loop also reaches the helpers that it comes across.
      for (const [code, helper] of this.#helpers.values()) {
        helper.bind(this.#captures(code, this.arrayHeader(), 0));
        this.fields(helper.value, 0, (key) => key === 'prototype');
      }
    }
    this.finish();
    return captures;
  }

  protected override record(tag: number, items: number, depth: number): unknown {
    if (tag === Tag.BuiltIn) {
      checkItems(items, 1);
      const builtIn = this.#linker.builtIn(this.string());
      this.#builtIns ??= new Set();
      this.#builtIns.add(builtIn);
      return this.register(builtIn);
    }
    if (tag === Tag.Function) return this.#helper(items, depth);
    if (tag === Tag.Instance) return this.#instance(items, depth);
    return super.record(tag, items, depth);
  }

  #captures(code: Code, count: number, depth: number): unknown[] {
    if (count !== code.names.length) throw disagree(code, count);
    return code.names.map(() => this.value(depth));
  }

  #helper(items: number, depth: number): object {
    checkItems(items, 3);
    const code = this.itemOf(this.codes);
    const name = this.string();
    const count = this.arrayHeader();
    const early = count === 0 ? [] : this.#captures(code, count, depth);
    const helper = this.#linker.helper(code, name, early);
    this.#helpers ??= new Map();
    this.#helpers.set(helper.value, [code, helper]);
    return this.register(helper.value);
  }

  #instance(items: number, depth: number): object {
    checkItems(items, 3);
    const type = this.value(depth);
    if (!this.#helpers?.has(type)) throw damaged('the class of an instance is not captured code');
    const instance = this.value(depth);
    if (typeof instance !== 'object' || instance === null || this.#builtIns?.has(instance)) {
      throw damaged('an instance is not an object of its own');
    }
    // Built-in types have properties that cannot be redefined.
    const fixed = (key: string): boolean =>
      Object.hasOwn(instance, key) || ArrayBuffer.isView(instance) || Array.isArray(instance);
    this.fields(instance, depth, fixed);
    this.#linker.adopt(instance, type as object);
    return instance;
  }
}

/** The values of `codes[0].names`, in order. */
export function unpackCaptures<Code extends CodeText>(
  codes: readonly Code[],
  captures: Uint8Array | null,
  linker: Linker<Code>,
): unknown[] {
  const [code] = codes;
  if (code === undefined) throw damaged('a closure has no code');
  if (captures !== null) return new CaptureDecoder(captures, codes, linker).all();
  if (code.names.length > 0) throw disagree(code, 0);
  return [];
}
