// Frames hold nested arrays of null, booleans, numbers, strings and bytes: a subset of MessagePack.
// Every call passes here, so they use the value codec's own reader and writer. msgpackr's decoder would
// run extensions for any client, and its encoder spends most of its time on telling that bytes are bytes.
import { SojournError } from '../errors.js';
import { Reader } from '../values/reader.js';
import { Writer } from '../values/writer.js';

const MAX_DEPTH = 16;
/** An empty array takes room for this many at its first item. */
const PREALLOCATED_ITEMS = 17;

export function encodeFrame(messages: readonly unknown[], expectedBytes = 0): Uint8Array {
  const writer = new FrameWriter();
  writer.reserve(expectedBytes);
  writer.items(messages);
  return writer.finish();
}

/** Bytes in the result are views of `frame`. */
export function decodeFrame(frame: Uint8Array): unknown[] {
  const reader = new FrameReader(frame);
  try {
    const messages = reader.items(reader.arrayHeader(), 0);
    reader.finish();
    return messages;
  } catch (cause) {
    const { message } = cause as Error;
    throw new SojournError('INVALID_ARGUMENT', `A frame is malformed. ${message}`);
  }
}

export class FrameWriter extends Writer {
  constructor() {
    super('a frame', Number.POSITIVE_INFINITY);
  }

  items(items: readonly unknown[]): void {
    this.arrayHeader(items.length);
    for (let index = 0; index < items.length; index++) this.item(items[index]);
  }

  item(item: unknown): void {
    if (typeof item === 'number') this.number(item);
    else if (typeof item === 'string') this.string(item);
    else if (typeof item === 'boolean') this.byte(item ? 0xc3 : 0xc2);
    else if (item === null) this.byte(0xc0);
    else if (Array.isArray(item)) this.items(item);
    else this.other(item as object | undefined);
  }

  protected other(item: object | undefined): void {
    if (item === undefined) this.byte(0xc0);
    else this.binary(item as Uint8Array);
  }

  /** Only a message for people can be ill-formed: keys and sources are checked before. */
  protected override illFormed(text: string): void {
    this.string(text.replace(/\p{Surrogate}/gu, '\ufffd'));
  }
}

export class FrameReader extends Reader {
  readonly #buffer: ArrayBufferLike;
  readonly #start: number;

  constructor(frame: Uint8Array) {
    super(frame, 0);
    this.#buffer = frame.buffer;
    this.#start = frame.byteOffset;
  }

  /** A long one grows as items arrive, so a false length allocates next to nothing. */
  items(length: number, depth: number): unknown[] {
    if (depth >= MAX_DEPTH) throw new Error('It is nested too deeply.');
    const items = new Array<unknown>(Math.min(length, PREALLOCATED_ITEMS));
    for (let index = 0; index < length; index++) items[index] = this.item(depth + 1);
    return items;
  }

  item(depth: number): unknown {
    const type = this.byte();
    if (type < 0x80) return type;
    if (type >= 0x90 && type < 0xa0) return this.items(type & 0x0f, depth);
    if (type >= 0xc4 && type <= 0xc6) {
      const size = this.unsigned(1 << (type - 0xc4));
      return new Uint8Array(this.#buffer, this.#start + this.take(size), size);
    }
    if (type === 0xdc || type === 0xdd) return this.items(this.unsigned(2 << (type - 0xdc)), depth);
    const scalar = this.scalar(type);
    return scalar === undefined ? this.other(type, depth) : scalar;
  }

  protected other(type: number, _depth: number): unknown {
    throw new Error(`It holds the type 0x${type.toString(16)}.`);
  }
}
