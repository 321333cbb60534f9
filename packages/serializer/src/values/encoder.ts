import { withVariant } from '../built-ins.js';
import { MAX_NESTING, tooLarge, type ValueLimits } from '../limits.js';
import {
  type Callable,
  CLASS_FIELD,
  type ClosureParts,
  type CodeText,
  FORMAT_VERSION,
  Tag,
  versionOfCaptures,
} from './format.js';
import { type Contents, contentsOf, conversionOf, hiddenStateOf } from './kinds.js';
import {
  keyStep,
  quoted,
  Refusal,
  refuseConversion,
  refuseInstance,
  unserializable,
} from './refusal.js';
import { Writer } from './writer.js';

/** Up to this many objects, searching an array is faster than filling a Map. */
const FEW_OBJECTS = 24;

export type PartsOf<Code extends CodeText> = (fn: Callable) => ClosureParts<Code> | undefined;

export interface EncoderOptions {
  /** Names the class of an error for the caller who has that class. */
  readonly labelOf?: (error: object) => string | undefined;
  /** Nothing guards the copy of a stored instance, so one that converts itself is refused. */
  readonly isStored?: boolean;
}

/**
 * Writes one value. Getters, proxies and `toJSON` may run meanwhile, and may be hostile: each
 * property is read once, and they are handed nothing.
 */
export class Encoder<Code extends CodeText> {
  readonly writer: Writer;
  /** The code that the bytes refer to, by index. */
  readonly codes: Code[] = [];
  /** The lowest version of the format that has all that was written. */
  version = FORMAT_VERSION;
  protected readonly partsOf: PartsOf<Code>;
  readonly #options: EncoderOptions | undefined;
  readonly #nesting: number;
  readonly #fewObjects: object[] = [];
  #manyObjects: Map<object, number> | undefined;
  #objectCount = 0;
  #codeIndexes: Map<string, number> | undefined;

  constructor(root: string, limits: ValueLimits, partsOf: PartsOf<Code>, options?: EncoderOptions) {
    this.writer = new Writer(root, limits.valueBytes);
    this.partsOf = partsOf;
    this.#options = options;
    this.#nesting = Math.min(limits.nesting, MAX_NESTING);
  }

  /** `depth` counts the objects around `value`. */
  value(value: unknown, depth: number): void {
    const { writer } = this;
    if (typeof value === 'string') writer.string(value);
    else if (typeof value === 'number') writer.number(value);
    else if (typeof value === 'boolean') writer.byte(value ? 0xc3 : 0xc2);
    else if (value === null) writer.byte(0xc0);
    else if (value === undefined) writer.undefined();
    else if (typeof value === 'bigint') writer.bigint(value);
    else if (typeof value === 'symbol') throw unserializable('a symbol', 'Use a string.');
    else {
      const index = this.#manyObjects?.get(value) ?? this.#fewObjects.indexOf(value);
      if (index >= 0) writer.reference(index);
      else if (depth >= this.#nesting) throw this.#tooDeep();
      else if (typeof value === 'function') this.function(value as Callable, depth + 1);
      else this.object(value, depth + 1);
    }
  }

  protected object(object: object, depth: number): void {
    if (Array.isArray(object)) {
      this.#array(object, depth);
      return;
    }
    const prototype = Object.getPrototypeOf(object);
    if (prototype !== Object.prototype && prototype !== null) {
      this.#instance(object, depth);
      return;
    }
    this.register(object);
    this.fields(object, Object.keys(object), depth);
  }

  protected function(fn: Callable, _depth: number): void {
    const parts = this.partsOf(fn);
    if (parts === undefined) {
      throw unserializable('a function', 'Only a function made by closure() on a client can.');
    }
    const { writer } = this;
    this.version = Math.max(this.version, versionOfCaptures(parts.captures));
    this.register(fn);
    writer.record(Tag.Closure, 3);
    writer.string(parts.name);
    writer.arrayHeader(parts.codes.length);
    for (const code of parts.codes) writer.number(this.indexOfCode(code));
    if (parts.captures === null) writer.byte(0xc0);
    else writer.binary(parts.captures);
  }

  /** Gives `object` the next number. The decoder counts objects in the same order. */
  protected register(object: object): void {
    if (this.#objectCount++ < FEW_OBJECTS) {
      this.#fewObjects.push(object);
      return;
    }
    this.#manyObjects ??= new Map();
    this.#manyObjects.set(object, this.#objectCount - 1);
  }

  protected indexOfCode(code: Code): number {
    this.#codeIndexes ??= new Map(
      this.codes.map((each, at) => [withVariant(each.source, each), at]),
    );
    const key = withVariant(code.source, code);
    const index = this.#codeIndexes.get(key) ?? this.codes.push(code) - 1;
    this.#codeIndexes.set(key, index);
    return index;
  }

  protected fields(object: object, keys: readonly string[], depth: number): void {
    this.writer.mapHeader(keys.length);
    let index = 0;
    try {
      for (; index < keys.length; index++) {
        const key = keys[index] as string;
        this.writer.string(key);
        this.value((object as Record<string, unknown>)[key], depth);
      }
    } catch (thrown) {
      throw Refusal.at(keyStep(keys[index] as string), thrown);
    }
  }

  #array(array: unknown[], depth: number): void {
    const length = array.length >>> 0;
    this.writer.expect(length);
    const fields = namedKeys(array);
    this.register(array);
    if (fields === undefined) {
      this.writer.arrayHeader(length);
    } else {
      this.writer.record(Tag.ArrayWithFields, 1 + length);
      this.fields(array, fields, depth);
    }
    this.#items(array, length, depth, indexStep);
  }

  #items(items: unknown[], length: number, depth: number, step: Step): void {
    let index = 0;
    try {
      for (; index < length; index++) this.value(items[index], depth);
    } catch (thrown) {
      throw Refusal.at(step(index, items), thrown);
    }
  }

  #instance(instance: object, depth: number): void {
    const contents = contentsOf(instance);
    const hidden = contents === undefined ? hiddenStateOf(instance) : undefined;
    const conversion = this.#options?.isStored && !contents ? conversionOf(instance) : undefined;
    if (conversion !== undefined) throw refuseConversion(instance, conversion);
    if (hidden === undefined) {
      this.whole(instance, contents, depth);
      return;
    }
    const { toJSON } = instance as { toJSON?: unknown };
    if (typeof toJSON !== 'function' || toJSON === Date.prototype.toJSON) {
      throw refuseInstance(instance, hidden, this.instanceAdvice);
    }
    this.converted(instance, Reflect.apply(toJSON, instance, []), depth);
  }

  /** What else can be done about an instance that cannot travel. */
  protected get instanceAdvice(): string {
    return '';
  }

  /** Writes an instance whose `toJSON()` returned `json`. */
  protected converted(_instance: object, json: unknown, depth: number): void {
    this.value(json, depth);
  }

  /** Writes a built-in's contents, or else an instance's own fields. */
  protected whole(object: object, contents: Contents | undefined, depth: number): void {
    const { writer } = this;
    this.register(object);
    switch (contents?.kind) {
      case undefined:
        this.fields(object, Object.keys(object), depth);
        break;
      case 'Date':
        writer.date(contents.time);
        break;
      case 'Map':
      case 'Set': {
        const { kind, items } = contents;
        writer.record(Tag[kind], items.length);
        this.#items(items, items.length, depth, kind === 'Map' ? mapStep : setStep);
        break;
      }
      case 'RegExp':
        writer.record(Tag.RegExp, 2);
        writer.string(contents.source);
        writer.string(contents.flags);
        break;
      case 'Boxed':
        writer.record(Tag.Boxed, 1);
        this.value(contents.primitive, depth);
        break;
      case 'Error':
        this.#error(object, contents.type, depth);
        break;
      case 'Uint8Array':
        writer.binary(contents.bytes);
        break;
      case 'ArrayBuffer':
        writer.record(Tag.ArrayBuffer, 1);
        writer.binary(contents.bytes);
        break;
      case 'View':
        writer.record(Tag.View, 2);
        writer.number(contents.type);
        writer.binary(contents.bytes);
    }
  }

  #error(error: object, type: number, depth: number): void {
    const keys = Object.keys(error);
    // A form needs a validation error's `issues`. Only a thrown error brings them, so stored bytes stay as they were.
    const more = this.#options?.labelOf ? ['issues'] : [];
    const hidden = ['name', 'message', 'stack', 'cause', 'errors', ...more].filter(
      (key, index) => !keys.includes(key) && (index < 3 || Object.hasOwn(error, key)),
    );
    this.writer.record(Tag.Error, 3);
    this.writer.number(type);
    const label = this.#options?.labelOf?.(error);
    if (label === undefined) {
      this.fields(error, hidden, depth);
    } else {
      const fields = Object.fromEntries(hidden.map((key) => [key, Reflect.get(error, key)]));
      this.fields({ ...fields, [CLASS_FIELD]: label }, [...hidden, CLASS_FIELD], depth);
    }
    this.fields(error, keys, depth);
  }

  #tooDeep(): Refusal {
    const explain = (path: string): string =>
      tooLarge(`The depth of ${path}`, 'nesting', this.#nesting).message;
    return new Refusal('TOO_LARGE', explain);
  }
}

type Step = (index: number, items: unknown[]) => string;

const indexStep: Step = (index) => `[${index}]`;
const setStep: Step = (index) => `.values()[${index}]`;
const mapStep: Step = (index, items) => {
  if (index % 2 === 0) return `.keys()[${index / 2}]`;
  const key = items[index - 1];
  if (typeof key === 'number') return `.get(${key})`;
  return typeof key === 'string' ? `.get(${quoted(key)})` : setStep(index >> 1, items);
};

/** The keys of an array that are not indexes, such as the `groups` of a match. They come last. */
function namedKeys(array: unknown[]): string[] | undefined {
  const keys = Object.keys(array);
  let first = keys.length;
  while (first > 0 && !isIndex(keys[first - 1] as string)) first--;
  return first === keys.length ? undefined : keys.slice(first);
}

export function isIndex(key: string): boolean {
  const index = Number(key) >>> 0;
  return index !== 0xffffffff && String(index) === key;
}
