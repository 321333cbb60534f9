import { damaged, Ext } from './format.js';
import { readKey, readUtf8, readUtf16 } from './text.js';

const HEX_DIGITS = '0123456789abcdef';
const scratch = new DataView(new ArrayBuffer(8));

/** Reads the pieces of MessagePack from bytes that may be hostile: every length is checked. */
export class Reader {
  protected readonly bytes: Uint8Array;
  protected at: number;
  readonly #end: number;

  constructor(bytes: Uint8Array, start: number) {
    this.bytes = bytes;
    this.at = start;
    this.#end = bytes.length;
  }

  get offset(): number {
    return this.at;
  }

  finish(): void {
    if (this.at !== this.#end) throw damaged('more follows their end');
  }

  /** Moves past `size` bytes, and returns where they start. */
  take(size: number): number {
    const start = this.at;
    if (size > this.#end - start) throw damaged('they are cut short');
    this.at = start + size;
    return start;
  }

  byte(): number {
    return this.bytes[this.take(1)] as number;
  }

  unsigned(width: number): number {
    let number = 0;
    for (let at = this.take(width); at < this.at; at++) {
      number = number * 256 + (this.bytes[at] as number);
    }
    return number;
  }

  float(width: number): number {
    const start = this.take(width);
    for (let at = 0; at < width; at++) scratch.setUint8(at, this.bytes[start + at] as number);
    return width === 8 ? scratch.getFloat64(0) : scratch.getFloat32(0);
  }

  utf8(size: number): string {
    return readUtf8(this.bytes, this.take(size), this.at);
  }

  utf16(size: number): string {
    return readUtf16(this.bytes, this.take(size), this.at);
  }

  bigint(size: number): bigint {
    const sign = size < 2 ? -1 : this.byte();
    if (sign !== 0 && sign !== 1) throw damaged('a bigint has no sign or no digits');
    const start = this.take(size - 1);
    const digits = new Uint8Array(2 * (size - 1)).map((_, at) => {
      const byte = this.bytes[start + (at >> 1)] as number;
      return HEX_DIGITS.charCodeAt(at % 2 === 0 ? byte >> 4 : byte & 0x0f);
    });
    const hex = `0x${readUtf8(digits, 0, digits.length)}`;
    return sign === 1 ? -BigInt(hex) : BigInt(hex);
  }

  /** The string, number, boolean or null that begins with `type`, from 0x80 on; else undefined. */
  scalar(type: number): string | number | boolean | null | undefined {
    if (type >> 5 === 5) return this.utf8(type & 0x1f);
    if (type >= 0xe0) return type - 0x100;
    switch (type) {
      case 0xc0:
        return null;
      case 0xc2:
        return false;
      case 0xc3:
        return true;
      case 0xca:
        return this.float(4);
      case 0xcb:
        return this.float(8);
      case 0xcc:
      case 0xcd:
      case 0xce:
        return this.unsigned(1 << (type - 0xcc));
      case 0xcf:
        return this.unsigned(4) * 2 ** 32 + this.unsigned(4);
      case 0xd0:
        return (this.unsigned(1) << 24) >> 24;
      case 0xd1:
        return (this.unsigned(2) << 16) >> 16;
      case 0xd2:
        return this.unsigned(4) | 0;
      case 0xd3:
        return (this.unsigned(4) | 0) * 2 ** 32 + this.unsigned(4);
      case 0xd9:
      case 0xda:
      case 0xdb:
        return this.utf8(this.unsigned(1 << (type - 0xd9)));
      default:
        return undefined;
    }
  }

  /** The size of the extension that begins with `type`. Its own type is the next byte. */
  extensionSize(type: number): number {
    if (type >= 0xd4 && type <= 0xd8) return 1 << (type - 0xd4);
    if (type >= 0xc7 && type <= 0xc9) return this.unsigned(1 << (type - 0xc7));
    throw unexpected(type);
  }

  /** A view of the input, and never a `Buffer`, whose `slice` would not copy. */
  view(size: number): Uint8Array {
    return new Uint8Array(this.bytes.buffer, this.bytes.byteOffset + this.take(size), size);
  }

  // The rest read a whole value that must be of one type.

  string(): string {
    const type = this.byte();
    if (type >> 5 === 5) return readKey(this.bytes, this.take(type & 0x1f), this.at);
    if (type >= 0xd9 && type <= 0xdb) return this.utf8(this.unsigned(1 << (type - 0xd9)));
    const size = this.extensionSize(type);
    if (this.byte() !== Ext.Utf16) throw unexpected(type);
    return this.utf16(size);
  }

  binary(): Uint8Array {
    const type = this.byte();
    if (type < 0xc4 || type > 0xc6) throw unexpected(type);
    return this.view(this.unsigned(1 << (type - 0xc4)));
  }

  binaryOrNil(): Uint8Array | null {
    if (this.bytes[this.at] !== 0xc0) return this.binary();
    this.at++;
    return null;
  }

  /** Reads an index, and returns what `items` has there. */
  itemOf<Item>(items: readonly Item[]): Item {
    const type = this.byte();
    if (type >= 0x80 && (type < 0xcc || type > 0xce)) throw unexpected(type);
    const index = type < 0x80 ? type : this.unsigned(1 << (type - 0xcc));
    if (index >= items.length) throw damaged('an index is out of range');
    return items[index] as Item;
  }

  arrayHeader(): number {
    return this.#collection(0x90, 0xdc);
  }

  mapHeader(): number {
    return this.#collection(0x80, 0xde);
  }

  list<Item>(readItem: () => Item): Item[] {
    const items: Item[] = [];
    for (let left = this.arrayHeader(); left > 0; left--) items.push(readItem());
    return items;
  }

  #collection(fixed: number, wide: number): number {
    const type = this.byte();
    if ((type & 0xf0) === fixed) return type & 0x0f;
    if (type !== wide && type !== wide + 1) throw unexpected(type);
    return this.unsigned(2 << (type - wide));
  }
}

function unexpected(type: number): Error {
  return damaged(`the type 0x${type.toString(16)} is out of place`);
}
