import { CaptureDecoder, type Linker, Tag } from '@sojourn/serializer/internal';
import type { CodeText } from '../model/visitor.js';
import { giveUp, spend, spendOnText } from './budget.js';
import { spendOnLookup } from './built-ins/collections.js';
import { spendOnNewField } from './properties.js';
import { Opaque } from './values.js';

const DATA_TAGS: readonly number[] = [Tag.Map, Tag.Set];
const CAPTURE_TAGS: readonly number[] = [
  ...DATA_TAGS,
  Tag.Closure,
  Tag.Function,
  Tag.BuiltIn,
  Tag.Library,
];
const MAX_BIGINT_BYTES = 33;
const MAX_DEPTH = 64;
const NO_CODES: readonly never[] = [];

const refuse = (): never => giveUp('value');
const NO_LINKER: Linker<never> = {
  closure: refuse,
  helper: refuse,
  builtIn: refuse,
  library: refuse,
  adopt: refuse,
  partial: refuse,
  converted: refuse,
};

/** Stands for one, so that what is beside it can be used. */
export class UnbuiltRegExp extends Opaque {
  readonly literal: string;

  constructor(source: string, flags: string) {
    super();
    this.literal = `/${source}/${flags}`;
  }
}

/**
 * The sandbox's decoder, paying for each part before it is made, and limited to the kinds of value
 * that the interpreter takes. It makes no regular expression, and no instance of a class.
 */
export class BoundedDecoder<Code extends CodeText = never> extends CaptureDecoder<Code> {
  readonly #tags: readonly number[];
  #allowsReferences = true;

  /** With no linker, it takes only data. */
  constructor(bytes: Uint8Array, codes: readonly Code[] = NO_CODES, linker?: Linker<Code>) {
    super(bytes, codes, linker ?? (NO_LINKER as Linker<Code>));
    this.#tags = linker === undefined ? DATA_TAGS : CAPTURE_TAGS;
  }

  /** The whole of a stored value, after its first byte. */
  whole(): unknown {
    this.at = 1;
    const value = this.value(0);
    this.finish();
    return value;
  }

  /** One field of a stored record. A reference would count objects that were not decoded. */
  fieldAt(start: number): unknown {
    this.#allowsReferences = false;
    this.at = start;
    return this.value(1);
  }

  override value(depth: number): unknown {
    if (depth > MAX_DEPTH) giveUp('budget');
    const type = this.bytes[this.at] as number;
    spend(type < 0x80 ? 2 : type < 0xa0 || type >= 0xc4 ? 16 : 8);
    return super.value(depth);
  }

  override string(): string {
    const key = super.string();
    spendOnNewField(key);
    return key;
  }

  override take(size: number): number {
    if (size > 8) spendOnText(size);
    return super.take(size);
  }

  override bigint(size: number): bigint {
    spend(200);
    return size > MAX_BIGINT_BYTES ? giveUp('budget') : super.bigint(size);
  }

  override utf16(size: number): string {
    spend(size);
    return super.utf16(size);
  }

  protected override reference(index: number): unknown {
    return this.#allowsReferences ? super.reference(index) : giveUp('value');
  }

  protected override record(tag: number, items: number, depth: number): unknown {
    if (tag === Tag.RegExp && items === 2) {
      return this.register(new UnbuiltRegExp(this.string(), this.string()));
    }
    if (!this.#tags.includes(tag)) giveUp('value');
    if (DATA_TAGS.includes(tag))
      for (let size = 0; size < items; size += tag === Tag.Map ? 2 : 1) spendOnLookup(size);
    return super.record(tag, items, depth);
  }

  /** Only a captured function has these here, and they would be defined on the server's object. */
  protected override fields(): void {
    if (this.mapHeader() > 0) giveUp('value');
  }
}
