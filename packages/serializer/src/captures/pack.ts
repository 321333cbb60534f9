import { builtInPath } from '../built-ins.js';
import { SojournError } from '../errors.js';
import type { ValueLimits } from '../limits.js';
import { unsupported } from '../source/parse.js';
import type { Slot, Translation } from '../source/translate.js';
import { Encoder } from '../values/encoder.js';
import { type Callable, type Code, Tag } from '../values/format.js';
import {
  className,
  constructorOf,
  contentsOf,
  NATIVE_CODE,
  nameOf,
  prototypesOf,
  sourceOf,
  usesPrivateFields,
} from '../values/kinds.js';
import { keyStep, quoted, Refusal, unserializable } from '../values/refusal.js';
import { partsOf } from './brand.js';
import { checkMembers, declaredPrototypes, isOfUserClass } from './classes.js';
import type { Declaration } from './declaration.js';

export interface Packed {
  /** The function's own code, then the code that its captures hold. */
  readonly codes: readonly Code[];
  readonly captures: Uint8Array | null;
}

const ROOT = 'captures';

/**
 * Writes captures, which unlike values may hold plain functions, classes and built-ins. A function
 * is only named where it is met. Its own captures follow at the end, so cycles and long chains of
 * functions need no recursion.
 */
class CaptureEncoder extends Encoder<Code> {
  readonly #declaration: Declaration;
  readonly #helpers: [Callable, Translation][] = [];
  #classes: Set<unknown> | undefined;

  constructor(declaration: Declaration, limits: ValueLimits) {
    super(ROOT, limits, partsOf);
    this.#declaration = declaration;
  }

  pack(fn: unknown, translation: Translation): Packed {
    this.codes.push(translation.code);
    this.#slots(fn, translation.slots, 0, false);
    // The loop also reaches the helpers that it comes across.
    for (const [helper, { slots }] of this.#helpers) {
      this.#slots(helper, slots, 0, false);
      try {
        this.fields(helper, Object.keys(helper), 0);
      } catch (thrown) {
        throw Refusal.at(keyStep(nameOf(helper)), thrown);
      }
    }
    return { codes: this.codes, captures: this.writer.finish() };
  }

  protected override function(fn: Callable, depth: number): void {
    if (partsOf(fn) !== undefined) super.function(fn, depth);
    else if (!this.#builtIn(fn)) this.#helper(fn, depth);
  }

  protected override object(object: object, depth: number): void {
    if (this.#builtIn(object)) return;
    if (this.#hasDeclaredClass(object)) this.#instance(object, depth);
    else super.object(object, depth);
  }

  #slots(fn: unknown, slots: readonly Slot[], depth: number, earlyOnly: boolean): void {
    this.writer.arrayHeader(slots.length);
    for (const slot of slots) {
      const { key } = slot;
      try {
        if (earlyOnly && !slot.isEarly) this.value(null, depth);
        else if (key === null) this.value(Object.getPrototypeOf(fn), depth);
        else this.value(this.#checked(this.#declaration.values[key], slot), depth);
      } catch (thrown) {
        throw Refusal.at(key === null ? '.__proto__' : keyStep(key), thrown);
      }
    }
  }

  #checked(value: unknown, { isEarly, isMethodCall }: Slot): unknown {
    if (typeof value !== 'function' || !(isEarly || isMethodCall)) return value;
    const path = builtInPath(value);
    if (isEarly && path === undefined) {
      throw unserializable(
        'a function that a class uses to name a member',
        'Work out the name first, and capture that.',
      );
    }
    const needsThis =
      path?.includes('.prototype.') ??
      (!partsOf(value as Callable) && this.#translate(value as Callable).usesOwnThis);
    if (isMethodCall && needsThis) {
      throw unserializable(
        'a method without its object',
        'Declare the object that it is called on.',
      );
    }
    return value;
  }

  #builtIn(value: object): boolean {
    const path = builtInPath(value);
    if (path === undefined) return false;
    this.register(value);
    this.writer.record(Tag.BuiltIn, 1);
    this.writer.string(path);
    return true;
  }

  #translate(fn: Callable): Translation {
    try {
      const translation = this.#declaration.translate(fn, true);
      checkMembers(fn, translation.isClass);
      return translation;
    } catch (error) {
      if (!(error instanceof SojournError)) throw error;
      const elsewhere =
        error.code === 'UNDECLARED_CAPTURE'
          ? ' If it comes from another module, wrap it in closure() there, with its own captures.'
          : '';
      throw new Refusal(error.code, (path) => `In ${path}: ${error.message}${elsewhere}`);
    }
  }

  #helper(fn: Callable, depth: number): void {
    const translation = this.#translate(fn);
    const { code, slots } = translation;
    this.writer.record(Tag.Function, 3);
    this.writer.number(this.indexOfCode(code));
    this.writer.string(nameOf(fn));
    this.#slots(fn, slots.some((slot) => slot.isEarly) ? slots : [], depth, true);
    this.register(fn);
    this.#helpers.push([fn, translation]);
  }

  #hasDeclaredClass(object: object): boolean {
    if (!isOfUserClass(object)) return false;
    this.#classes ??= declaredPrototypes(this.#declaration.values);
    return prototypesOf(object).some((prototype) => this.#classes?.has(prototype));
  }

  #instance(instance: object, depth: number): void {
    const prototypes = prototypesOf(instance);
    const prototype = prototypes[0] as object;
    const type = constructorOf(prototype) as Callable | undefined;
    const contents = contentsOf(instance);
    const isArray = Array.isArray(instance);
    const isNative = (prototype: object): boolean =>
      NATIVE_CODE.test(sourceOf(constructorOf(prototype)));
    const hidesState =
      prototypes.some(usesPrivateFields) || (!contents && !isArray && prototypes.some(isNative));
    if (hidesState || type?.prototype !== prototype) {
      throw unserializable(
        `an instance of ${quoted(className(instance))} with #private or internal state`,
        'Capture the data that it is made from, and construct it in the function.',
      );
    }
    this.writer.record(Tag.Instance, 3);
    this.value(type, depth);
    if (isArray) super.object(instance, depth + 1);
    else this.whole(instance, contents, depth + 1);
    const hasOtherFields = /^(Map|Set|Date|RegExp|ArrayBuffer)$/.test(contents?.kind ?? '');
    this.fields(instance, hasOtherFields ? Object.keys(instance) : [], depth);
  }
}

/** Translates a plain function, and copies the captures that it uses. */
export function packFunction(fn: Callable, declaration: Declaration, limits: ValueLimits): Packed {
  const path = builtInPath(fn);
  if (path?.includes('.prototype.')) {
    throw unsupported(`${path} needs a \`this\`. Call it in an arrow function.`);
  }
  const text = path === undefined ? sourceOf(fn) : `(...args) => ${path}(...args)`;
  const translation = declaration.translate(fn, false, text);
  if (translation.usesOwnName && Object.keys(fn).length > 0) {
    throw unsupported(
      'The function refers to itself and has properties, which would be lost. Capture it in an ' +
        'arrow function that calls it.',
    );
  }
  if (translation.slots.length === 0) return { codes: [translation.code], captures: null };
  try {
    return new CaptureEncoder(declaration, limits).pack(fn, translation);
  } catch (thrown) {
    throw Refusal.toError(ROOT, thrown);
  }
}
