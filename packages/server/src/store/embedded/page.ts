// A page is a node of a B+tree: sorted rows, searched where they lie. docs/storage.md has the layout.
import type { SortKey } from '../../model/sort-key.js';
import { ByteReader, ByteWriter, NUMBER_BYTES } from '../bytes.js';

/** Names a page, and vouches for its contents. A branch's rows hold one for each child. */
export interface PageRef {
  /** Its file and its offset there: see `pageId`. */
  readonly id: number;
  readonly checksum: number;
  readonly bytes: number;
  /** The number of rows in the leaves under it. */
  readonly rows: number;
  /** 0 for a leaf. */
  readonly height: number;
}

export const PAGE_REF_BYTES = 5 * NUMBER_BYTES;

export function writePageRef(writer: ByteWriter, ref: PageRef | undefined): ByteWriter {
  if (ref === undefined) return writer.uint(0);
  return writer.uint(ref.id).uint(ref.checksum).uint(ref.bytes).uint(ref.rows).uint(ref.height);
}

export function readPageRef(reader: ByteReader): PageRef | undefined {
  const id = reader.uint();
  if (id === 0) return undefined;
  return {
    id,
    checksum: reader.uint(),
    bytes: reader.uint(),
    rows: reader.uint(),
    height: reader.uint(),
  };
}

export function encodePageRef(ref: PageRef): Uint8Array {
  return writePageRef(new ByteWriter(PAGE_REF_BYTES), ref).finish();
}

function uint32(bytes: Uint8Array, at: number): number {
  const low = (bytes[at] as number) | ((bytes[at + 1] as number) << 8);
  return low | ((bytes[at + 2] as number) << 16) | ((bytes[at + 3] as number) << 24);
}

/** Each row has two offsets: where its key starts, and where its value does. */
export const ROW_OFFSET_BYTES = 8;

export class Page {
  readonly bytes: Buffer;
  readonly rowCount: number;
  /** The id under which the cache has it. */
  cachedId = Number.NaN;
  readonly #offsetsStart: number;
  // Of `bytes`, whose getters are calls into V8.
  readonly #buffer: ArrayBufferLike;
  readonly #byteOffset: number;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
    this.#buffer = bytes.buffer;
    this.#byteOffset = bytes.byteOffset;
    this.rowCount = uint32(bytes, bytes.length - 4);
    this.#offsetsStart = bytes.length - 4 - ROW_OFFSET_BYTES * this.rowCount;
  }

  /** `offsets` starts with the two offsets of each row. */
  static of(rows: Uint8Array, offsets: readonly number[], rowCount: number): Page {
    const bytes = Buffer.allocUnsafeSlow(rows.length + ROW_OFFSET_BYTES * rowCount + 4);
    bytes.set(rows);
    let at = rows.length;
    for (let index = 0; index < 2 * rowCount; index++) {
      at = bytes.writeUInt32LE(offsets[index] as number, at);
    }
    bytes.writeUInt32LE(rowCount, at);
    return new Page(bytes);
  }

  /** For the row after the last, the end of the rows. */
  keyStart(row: number): number {
    if (row === this.rowCount) return this.#offsetsStart;
    return uint32(this.bytes, this.#offsetsStart + ROW_OFFSET_BYTES * row);
  }

  valueStart(row: number): number {
    return uint32(this.bytes, this.#offsetsStart + ROW_OFFSET_BYTES * row + 4);
  }

  key(row: number): SortKey {
    return this.bytes.toString('latin1', this.keyStart(row), this.valueStart(row));
  }

  /** A view of the page. */
  value(row: number): Uint8Array {
    const start = this.valueStart(row);
    return new Uint8Array(this.#buffer, this.#byteOffset + start, this.keyStart(row + 1) - start);
  }

  /** Of a branch. */
  child(row: number): PageRef {
    return readPageRef(new ByteReader(this.bytes, this.valueStart(row))) as PageRef;
  }

  /** Below 0 if the row's key is before `key`. */
  compare(row: number, key: SortKey): number {
    const { bytes } = this;
    const start = this.keyStart(row);
    const length = this.valueStart(row) - start;
    const shared = Math.min(length, key.length);
    for (let index = 0; index < shared; index++) {
      const difference = (bytes[start + index] as number) - key.charCodeAt(index);
      if (difference !== 0) return difference;
    }
    return length - key.length;
  }

  /** The row from `from` on that has `key`, or else the complement (`~`) of the first that is after it. */
  search(key: SortKey, from = 0): number {
    const { bytes } = this;
    let low = from;
    let high = this.rowCount;
    // How far the key agrees with the rows just outside those bounds, and so with all between them.
    let lowShared = 0;
    let highShared = 0;
    while (low < high) {
      const middle = (low + high) >>> 1;
      const offsets = this.#offsetsStart + ROW_OFFSET_BYTES * middle;
      const start = uint32(bytes, offsets);
      const length = uint32(bytes, offsets + 4) - start;
      const end = Math.min(length, key.length);
      let index = Math.min(lowShared, highShared);
      let order = 0;
      for (; index < end; index++) {
        order = (bytes[start + index] as number) - key.charCodeAt(index);
        if (order !== 0) break;
      }
      order ||= length - key.length;
      if (order === 0) return middle;
      if (order < 0) {
        low = middle + 1;
        lowShared = index;
      } else {
        high = middle;
        highShared = index;
      }
    }
    return ~low;
  }

  /** The first row whose key is not before `key`, or `rowCount`. */
  lowerBound(key: SortKey): number {
    const row = this.search(key);
    return row < 0 ? ~row : row;
  }

  /** The row of a branch under which `key` is, or would be put. */
  rowOver(key: SortKey): number {
    const row = this.search(key);
    return row < 0 ? Math.max(0, ~row - 1) : row;
  }

  find(key: SortKey): Uint8Array | null {
    const row = this.search(key);
    return row < 0 ? null : this.value(row);
  }
}

/** A branch with the same keys, and other children. */
export function branchWith(branch: Page, children: readonly PageRef[]): Page {
  const writer = new ByteWriter(branch.bytes.length + PAGE_REF_BYTES * children.length);
  const offsets: number[] = [];
  for (const [row, child] of children.entries()) {
    offsets.push(writer.length);
    writer.raw(branch.bytes.subarray(branch.keyStart(row), branch.valueStart(row)));
    offsets.push(writer.length);
    writePageRef(writer, child);
  }
  return Page.of(writer.finish(), offsets, children.length);
}
