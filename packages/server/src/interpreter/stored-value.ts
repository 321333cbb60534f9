// A stored value as a run sees it, and as it is stored again.
import { Encoder, encodeValue } from '@sojourn/serializer/internal';
import type { OpenValue } from '../semantics/call-runtime.js';
import { giveUp, spend } from './budget.js';
import { BoundedDecoder } from './decoder.js';
import { layoutOf, PLAIN_VALUE, type RecordLayout } from './record-layout.js';
import { limits } from './run.js';
import { checkData, type Fields, isObject, mutations } from './values.js';

/** A shorter record is decoded whole as quickly as its fields are found. */
const MIN_PATCHED_BYTES = 40;
const COPIED_BYTES_A_STEP = 32;
const NO_CLOSURES = (): undefined => undefined;

export function decode(bytes: Uint8Array): unknown {
  return bytes[0] === PLAIN_VALUE ? new BoundedDecoder(bytes).whole() : giveUp('value');
}

export function encode(value: unknown): Uint8Array {
  checkData(value);
  return encodeValue(value, 'value', limits);
}

function decodeFields(bytes: Uint8Array, { spans }: RecordLayout): Fields {
  const decoder = new BoundedDecoder(bytes);
  const fields: Fields = {};
  for (const { name, start } of spans) fields[name] = decoder.fieldAt(start);
  return fields;
}

/** Checks the fields that hold objects, and tells whether any object occurs twice. */
function sharesObject(fields: Fields, names: readonly string[]): boolean {
  const seen = new Set<object>([fields]);
  let isShared = false;
  const note = (object: object): void => {
    isShared ||= seen.size === seen.add(object).size;
  };
  for (const name of names) if (isObject(fields[name])) checkData(fields[name], note);
  return isShared;
}

/** The value, or a record with only these of its fields. It must not be stored again. */
export function decodeToRead(bytes: Uint8Array, names: readonly string[] | undefined): unknown {
  const layout = names && layoutOf(bytes, names, 'ignore');
  return layout === undefined ? decode(bytes) : decodeFields(bytes, layout);
}

/** Decodes only the fields that a function names, and later copies the bytes of the others. */
export class StoredValue implements OpenValue {
  /** The value, or a record with only the named fields. */
  readonly value: unknown;
  readonly #bytes: Uint8Array;
  readonly #layout: RecordLayout | undefined;
  readonly #mutationsAtStart = mutations.count;

  /** With no `names`, it is decoded whole. */
  constructor(bytes: Uint8Array, names: readonly string[] | undefined) {
    const isWorthIt = names !== undefined && bytes.length >= MIN_PATCHED_BYTES;
    const layout = isWorthIt ? layoutOf(bytes, names, 'copy', limits.nesting) : undefined;
    this.value = layout === undefined ? decode(bytes) : decodeFields(bytes, layout);
    this.#bytes = bytes;
    this.#layout = layout;
  }

  get isPartial(): boolean {
    return this.#layout !== undefined;
  }

  hasChanged(): boolean {
    if (mutations.count === this.#mutationsAtStart) return false;
    return Buffer.compare(this.encode(), this.#bytes) !== 0;
  }

  /** All of it, with what the run has changed. */
  encode(): Uint8Array {
    if (this.#layout === undefined) return encode(this.value);
    const fields = this.value as Fields;
    const names = Object.keys(fields);
    let holdsObject = false;
    for (const name of names) {
      if (isObject(fields[name])) holdsObject = true;
      else checkData(fields[name]);
    }
    // A reference counts the objects before it, also those in the fields that would be copied.
    if (holdsObject && sharesObject(fields, names))
      return encode(Object.assign(decode(this.#bytes) as Fields, fields));
    return this.#patch(this.#layout, fields, names);
  }

  /** No field was deleted, so `names` are those of the spans and then the new ones. */
  #patch(
    { fieldCount, bodyStart, spans }: RecordLayout,
    fields: Fields,
    names: string[],
  ): Uint8Array {
    const bytes = this.#bytes;
    spend(bytes.length / COPIED_BYTES_A_STEP);
    const encoder = new Encoder('value', limits, NO_CLOSURES);
    const { writer } = encoder;
    writer.byte(PLAIN_VALUE);
    writer.mapHeader(fieldCount + names.length - spans.length);
    let copied = bodyStart;
    for (const { name, start, end } of spans) {
      writer.raw(bytes, copied, start);
      encoder.value(fields[name], 1);
      copied = end;
    }
    writer.raw(bytes, copied, bytes.length);
    for (let index = spans.length; index < names.length; index++) {
      const name = names[index] as string;
      writer.string(name);
      encoder.value(fields[name], 1);
    }
    return writer.finish();
  }
}
