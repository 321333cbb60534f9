import { Packr } from 'msgpackr';
import { SojournError } from '../errors.js';

const MAX_DEPTH = 8;
const SHORT_TEXT = 12;

const packr = new Packr({ useRecords: false, encodeUndefinedAsNil: true });
// Made at first use: the sandbox bundles this module, and has no TextDecoder.
let utf8: { decode(bytes: Uint8Array): string } | undefined;

/** Packs nested arrays of null, booleans, numbers, well-formed strings and bytes. */
export function encodeFrame(messages: readonly unknown[]): Uint8Array {
  return packr.pack(messages);
}

/**
 * Reads the subset of MessagePack that `encodeFrame` writes. Bytes in the result are views of
 * `frame`. msgpackr's own decoder is not used on what a peer sends: it runs extensions, allocates
 * for lengths that it has not checked, and drops a leading U+FEFF from long strings.
 */
export function decodeFrame(frame: Uint8Array): unknown[] {
  const reader = new FrameReader(frame);
  const messages = reader.value(0);
  if (!Array.isArray(messages)) throw malformed('it is not an array');
  if (reader.offset !== frame.length) throw malformed('bytes follow its end');
  return messages;
}

function malformed(reason: string): SojournError {
  return new SojournError('INVALID_ARGUMENT', `A frame is malformed: ${reason}.`);
}

class FrameReader {
  offset = 0;
  readonly #bytes: Uint8Array;
  readonly #buffer: ArrayBufferLike;
  readonly #start: number;
  #view: DataView | undefined;

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes;
    this.#buffer = bytes.buffer;
    this.#start = bytes.byteOffset;
  }

  value(depth: number): unknown {
    const type = this.#unsigned(1);
    if (type < 0x80) return type;
    if (type >= 0xe0) return type - 0x100;
    if (type >= 0x90 && type < 0xa0) return this.#array(type - 0x90, depth);
    if (type >= 0xa0 && type < 0xc0) return this.#text(type - 0xa0);
    switch (type) {
      case 0xc0:
        return null;
      case 0xc2:
      case 0xc3:
        return type === 0xc3;
      case 0xc4:
      case 0xc5:
      case 0xc6:
        return this.#slice(this.#unsigned(1 << (type - 0xc4)));
      case 0xca:
        return this.#numbers().getFloat32(this.#take(4));
      case 0xcb:
        return this.#numbers().getFloat64(this.#take(8));
      case 0xcc:
      case 0xcd:
      case 0xce:
      case 0xcf:
        return this.#unsigned(1 << (type - 0xcc));
      case 0xd0:
        return this.#numbers().getInt8(this.#take(1));
      case 0xd1:
        return this.#numbers().getInt16(this.#take(2));
      case 0xd2:
        return this.#numbers().getInt32(this.#take(4));
      case 0xd3:
        return Number(this.#numbers().getBigInt64(this.#take(8)));
      case 0xd9:
      case 0xda:
      case 0xdb:
        return this.#text(this.#unsigned(1 << (type - 0xd9)));
      case 0xdc:
      case 0xdd:
        return this.#array(this.#unsigned(2 << (type - 0xdc)), depth);
      default:
        throw malformed(`it holds the type 0x${type.toString(16)}`);
    }
  }

  #take(length: number): number {
    const at = this.offset;
    if (length > this.#bytes.length - at) throw malformed('it is cut short');
    this.offset = at + length;
    return at;
  }

  #numbers(): DataView {
    this.#view ??= new DataView(this.#buffer, this.#start, this.#bytes.length);
    return this.#view;
  }

  #unsigned(width: number): number {
    let number = 0;
    for (let at = this.#take(width); at < this.offset; at++) {
      number = number * 256 + (this.#bytes[at] as number);
    }
    return number;
  }

  #slice(length: number): Uint8Array {
    return new Uint8Array(this.#buffer, this.#start + this.#take(length), length);
  }

  #text(length: number): string {
    const start = this.#take(length);
    // A call of TextDecoder costs more than a loop over a short ASCII key.
    if (length <= SHORT_TEXT) {
      let text = '';
      let bits = 0;
      for (let at = start; at < this.offset; at++) {
        const byte = this.#bytes[at] as number;
        bits |= byte;
        text += String.fromCharCode(byte);
      }
      if (bits < 0x80) return text;
    }
    utf8 ??= new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });
    try {
      return utf8.decode(new Uint8Array(this.#buffer, this.#start + start, length));
    } catch {
      throw malformed('a string is not UTF-8');
    }
  }

  #array(length: number, depth: number): unknown[] {
    if (depth >= MAX_DEPTH) throw malformed('it is nested too deeply');
    if (length > this.#bytes.length - this.offset) throw malformed('it is cut short');
    const items = new Array<unknown>(length);
    for (let index = 0; index < length; index++) items[index] = this.value(depth + 1);
    return items;
  }
}
