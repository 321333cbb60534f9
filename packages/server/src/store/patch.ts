// A patch turns one value into a similar one. It is a series of hunks in the order of their places:
// how many bytes to keep, how many to drop, and the bytes to put in their place. The rest is kept.
import { ByteReader, ByteWriter, NUMBER_BYTES } from './bytes.js';

/** Two stretches are split where they have this many bytes in common. */
const PROBE_BYTES = 24;
/** The items of a list look alike, so a longer probe goes first. `Buffer.indexOf` is linear up to 250 bytes. */
const LONG_PROBE_BYTES = 240;
const PROBE_PLACES = [1 / 2, 1 / 4, 3 / 4];

export interface Patch {
  readonly bytes: Uint8Array;
  /** What applying the patch in place has to shift, because a hunk changes the length. */
  readonly movedBytes: number;
}

/** Undefined if the patch would take more than half as much as `to`. */
export function makePatch(from: Uint8Array, to: Uint8Array): Patch | undefined {
  const finder = new HunkFinder(from, to);
  if (!finder.search(0, from.length, 0, to.length)) return undefined;
  const { hunks } = finder;
  const writer = new ByteWriter(finder.insertedBytes + 3 * NUMBER_BYTES * hunks.length);
  let [kept, movedBytes] = [0, 0];
  for (const [start, end, toStart, toEnd] of hunks) {
    writer.uint(start - kept).uint(end - start);
    writer.bytes(to, toStart, toEnd);
    if (end - start !== toEnd - toStart) movedBytes += from.length - end;
    kept = end;
  }
  return { bytes: writer.finish(), movedBytes };
}

/** A value that takes patches in place, so that a patch which keeps the length costs only its own size. */
export class PatchedValue {
  #buffer: Buffer;
  #length: number;

  constructor(value: Uint8Array) {
    this.#buffer = Buffer.from(value);
    this.#length = value.length;
  }

  /** A view, which the next patch changes. */
  get bytes(): Uint8Array {
    return this.#buffer.subarray(0, this.#length);
  }

  apply(patch: Uint8Array): this {
    const reader = new ByteReader(patch);
    for (let at = 0; !reader.done; ) {
      at += reader.uint();
      const dropped = reader.uint();
      const inserted = reader.bytes();
      if (inserted.length !== dropped) this.#shift(at + dropped, inserted.length - dropped);
      this.#buffer.set(inserted, at);
      at += inserted.length;
    }
    return this;
  }

  #shift(start: number, distance: number): void {
    const length = this.#length + distance;
    if (length > this.#buffer.length)
      this.#buffer = Buffer.concat([this.#buffer], length + (length >> 3));
    this.#buffer.copyWithin(start + distance, start, this.#length);
    this.#length = length;
  }
}

type Hunk = [start: number, end: number, toStart: number, toEnd: number];

function part({ buffer, byteOffset }: DataView, at: number, length: number): Buffer {
  return Buffer.from(buffer, byteOffset + at, length);
}

/** Strips what two stretches share at their ends, splits them where they agree, and repeats. */
class HunkFinder {
  readonly hunks: Hunk[] = [];
  insertedBytes = 0;
  readonly #from: DataView;
  readonly #to: DataView;

  constructor(from: Uint8Array, to: Uint8Array) {
    this.#from = new DataView(from.buffer, from.byteOffset, from.length);
    this.#to = new DataView(to.buffer, to.byteOffset, to.length);
  }

  /** Returns false once the hunks are too large to be of use. */
  search(fromStart: number, fromEnd: number, toFirst: number, toLast: number): boolean {
    const shortest = Math.min(fromEnd - fromStart, toLast - toFirst);
    const head = this.#sharedAfter(fromStart, toFirst, shortest);
    const tail = this.#sharedBefore(fromEnd, toLast, shortest - head);
    const hunk: Hunk = [fromStart + head, fromEnd - tail, toFirst + head, toLast - tail];
    const [start, end, toStart, toEnd] = hunk;
    if (start === end && toStart === toEnd) return true;
    for (const place of shortest - head - tail >= 2 * PROBE_BYTES ? PROBE_PLACES : []) {
      const probe = toStart + Math.floor(place * (toEnd - toStart - PROBE_BYTES));
      const found = this.#find(probe, hunk);
      if (found === undefined) continue;
      return this.search(start, found, toStart, probe) && this.search(found, end, probe, toEnd);
    }
    this.hunks.push(hunk);
    this.insertedBytes += toEnd - toStart;
    return 2 * (this.insertedBytes + NUMBER_BYTES * this.hunks.length) <= this.#to.byteLength;
  }

  /** Where `from` has the bytes that `to` has at `probe`. Of several places, one that moves them little. */
  #find(probe: number, [start, end, toStart, toEnd]: Hunk): number | undefined {
    const longest = Math.min(LONG_PROBE_BYTES, toEnd - probe);
    const aligned = [start + probe - toStart, end - (toEnd - probe)] as const;
    const alignedFor = (length: number): number | undefined =>
      aligned.find(
        (at) =>
          at >= start && at + length <= end && this.#sharedAfter(at, probe, length) === length,
      );
    const sure = alignedFor(longest);
    if (sure !== undefined) return sure;
    // Most of the cost of two unlike values is this search, so it stays near the aligned places.
    const reach = LONG_PROBE_BYTES + ((end - start) >> 3);
    const first = Math.max(start, Math.min(...aligned) - reach);
    const stretch = part(
      this.#from,
      first,
      Math.min(end, Math.max(...aligned) + longest + reach) - first,
    );
    const nearestFor = (length: number): number | undefined => {
      const [bytes, near] = [part(this.#to, probe, length), aligned[0] - first];
      const [before, after] = [stretch.lastIndexOf(bytes, near), stretch.indexOf(bytes, near)];
      const found = before < 0 || (after >= 0 && after - near < near - before) ? after : before;
      return found < 0 ? undefined : first + found;
    };
    const likely = alignedFor(PROBE_BYTES) ?? nearestFor(PROBE_BYTES);
    return likely === undefined ? undefined : (nearestFor(longest) ?? likely);
  }

  #sharedAfter(fromAt: number, toAt: number, most: number): number {
    const from = this.#from;
    const to = this.#to;
    let count = 0;
    while (count + 4 <= most && from.getInt32(fromAt + count) === to.getInt32(toAt + count))
      count += 4;
    while (count < most && from.getUint8(fromAt + count) === to.getUint8(toAt + count)) count++;
    return count;
  }

  #sharedBefore(fromAt: number, toAt: number, most: number): number {
    const from = this.#from;
    const to = this.#to;
    let count = 0;
    while (count + 4 <= most && from.getInt32(fromAt - count - 4) === to.getInt32(toAt - count - 4))
      count += 4;
    while (count < most && from.getUint8(fromAt - count - 1) === to.getUint8(toAt - count - 1))
      count++;
    return count;
  }
}
