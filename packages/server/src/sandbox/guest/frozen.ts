// Rows that many visitors share, and that none can change.
import { holdsCode } from '@sojourn/serializer/runtime';
import { freezeDate } from './realm.js';
import { decode } from './runtime.js';
import { SharedTexts } from './shared-texts.js';

/** A row that `Object.freeze` cannot protect, such as one with a `Map`. Each visit decodes it. */
export class EncodedRow {
  readonly bytes: Uint8Array;

  constructor(bytes: Uint8Array) {
    this.bytes = bytes.slice();
  }
}

// What V8 spends on 64-bit machines, in bytes.
const SLOT = 8;
const OBJECT = 32;
const ARRAY = 48;
const DATE = 128;
const BOXED = 16;
const ENCODED_ROW = 240;
/** Past this many properties an object is a hash table, at several slots for each. */
const MANY_PROPERTIES = 20;

/** Turns encoded values into frozen trees, and estimates their size. */
export class Freezer {
  /** Of the row that was frozen last. */
  bytes = 0;
  readonly #texts: SharedTexts | undefined;

  constructor(shareTexts: boolean) {
    this.#texts = shareTexts ? new SharedTexts() : undefined;
  }

  freeze(bytes: Uint8Array): unknown {
    this.bytes = 0;
    // Decoding a closure can run its code, which must happen in the time of a visitor.
    if (!holdsCode(bytes)) {
      try {
        const value = decode(bytes);
        if (this.#seal(value)) return value;
      } catch {
        // The visitor that gets to this row reports what is wrong with it.
      }
    }
    this.bytes = ENCODED_ROW + bytes.length;
    return new EncodedRow(bytes);
  }

  #seal(value: unknown): boolean {
    if (typeof value !== 'object' || value === null) {
      if (typeof value === 'string') this.bytes += textBytes(value);
      else if (typeof value === 'bigint') this.bytes += BOXED + value.toString(16).length;
      else if (typeof value === 'number' && (value | 0) !== value) this.bytes += BOXED;
      return true;
    }
    // Met before, so the row has a shared or cyclic reference, which `thaw` would not keep.
    if (!Object.isExtensible(value)) return false;
    const prototype: unknown = Object.getPrototypeOf(value);
    if (prototype === Object.prototype) return this.#sealObject(value as Record<string, unknown>);
    if (prototype === Array.prototype) return this.#sealArray(value as unknown[]);
    if (prototype !== Date.prototype) return false;
    this.bytes += DATE;
    freezeDate(value as Date);
    return true;
  }

  #sealObject(object: Record<string, unknown>): boolean {
    let count = 0;
    let nested: unknown[] | undefined;
    for (const name in object) {
      if (name === '__proto__') return false;
      const item = object[name];
      if (typeof item === 'string') {
        const shared = this.#texts?.share(name, item);
        if (shared === undefined) this.bytes += textBytes(item);
        else object[name] = shared;
      } else if (typeof item !== 'object') this.#seal(item);
      else if (nested === undefined) nested = [item];
      else nested.push(item);
      count++;
    }
    this.bytes += OBJECT + count * SLOT * (count > MANY_PROPERTIES ? 8 : 1.25);
    Object.freeze(object);
    return nested === undefined || this.#sealAll(nested);
  }

  #sealArray(array: unknown[]): boolean {
    this.bytes += ARRAY + array.length * SLOT;
    Object.freeze(array);
    return this.#sealAll(array);
  }

  #sealAll(items: readonly unknown[]): boolean {
    for (let index = 0; index < items.length; index++) if (!this.#seal(items[index])) return false;
    return true;
  }
}

export function textBytes(text: string): number {
  // Short texts are taken to be Latin-1: looking would cost more than the error does.
  const wide = text.length > 64 && /[\u0100-\uffff]/.test(text);
  return 20 + text.length * (wide ? 2 : 1);
}

/** A row as a visitor gets it: the shared tree itself, or with `copy` one that it may change. */
export function openRow(row: unknown, copy: boolean): unknown {
  if (row instanceof EncodedRow) return decode(row.bytes);
  return copy ? thaw(row) : row;
}

function thaw(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(thaw);
  if (value instanceof Date) return new Date(value.getTime());
  const copy: Record<string, unknown> = { ...value };
  for (const name in copy) {
    if (typeof copy[name] === 'object') copy[name] = thaw(copy[name]);
  }
  return copy;
}

/** A write to a frozen row throws a TypeError. So do other things; a run on copies tells which. */
export function mayBeWriteToRow(thrown: unknown): boolean {
  try {
    return thrown instanceof TypeError;
  } catch {
    return false;
  }
}
