// Works on bytes, so it serves every terminal and decodes nothing. As in rsync, blocks of the old
// result are looked for in the new one. As in patience diff, only blocks that occur once count: rows
// are much alike, and a block that many share would tie a row to the wrong one.
import type { PatchPiece } from '@sojourn/serializer/protocol';

const BLOCK = 32;
/** About what a piece adds to a message. */
const PIECE_BYTES = 12;
/** The search takes longer strides after each so many misses, which bounds the time that it takes. */
const MISSES_PER_STRIDE = 16_384;
const AMBIGUOUS = -1;

/** The last patch to each result, since the watchers of a shared view all need the same one. */
const patches = new WeakMap<
  Uint8Array,
  { previous: WeakRef<Uint8Array>; pieces: PatchPiece[] | undefined }
>();

/** A patch that makes `next` of `previous`, unless it would save less than a quarter. */
export function diff(previous: Uint8Array, next: Uint8Array): PatchPiece[] | undefined {
  if (Math.min(previous.length, next.length) < 8 * BLOCK) return undefined;
  const known = patches.get(next);
  if (known?.previous.deref() === previous) return known.pieces;
  const found = new Differ(previous, next).run();
  const pieces = patchBytes(found) < 0.75 * next.length ? found : undefined;
  patches.set(next, { previous: new WeakRef(previous), pieces });
  return pieces;
}

export function patchBytes(pieces: readonly PatchPiece[]): number {
  return pieces.reduce(
    (total, piece) => total + PIECE_BYTES + (Array.isArray(piece) ? 0 : piece.length),
    0,
  );
}

function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

function hashBlock(view: DataView, start: number): number {
  let hash = 0;
  for (let at = start; at < start + BLOCK; at += 4) {
    hash = Math.imul(hash ^ view.getInt32(at, true), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return hash;
}

/** By hash: where the block ends, 0 for none, or `AMBIGUOUS`. */
function indexBlocks(view: DataView): Int32Array {
  const ends = new Int32Array(2 ** Math.ceil(Math.log2((4 * view.byteLength) / BLOCK)));
  for (let end = BLOCK; end <= view.byteLength; end += BLOCK) {
    const slot = hashBlock(view, end - BLOCK) & (ends.length - 1);
    ends[slot] = ends[slot] === 0 ? end : AMBIGUOUS;
  }
  return ends;
}

/** A shift is what to add to a place in the new result to get its place in the old. */
class Differ {
  readonly #old: DataView;
  readonly #new: DataView;
  readonly #next: Uint8Array;
  readonly #pieces: PatchPiece[] = [];
  /** How much of the new result the pieces spell. */
  #done = 0;
  /** Of the last run that was copied. */
  #shift = 0;

  constructor(previous: Uint8Array, next: Uint8Array) {
    this.#old = viewOf(previous);
    this.#new = viewOf(next);
    this.#next = next;
  }

  run(): PatchPiece[] {
    const { length } = this.#next;
    const ends = indexBlocks(this.#old);
    let misses = 0;
    for (let at = 0; at + BLOCK <= length; ) {
      const end = ends[hashBlock(this.#new, at) & (ends.length - 1)] as number;
      const shift = end - BLOCK - at;
      const matchEnd = end > 0 ? this.#matchEnd(at, length, shift) : at;
      if (matchEnd >= at + BLOCK) {
        this.#anchor(at, matchEnd, shift);
        at = matchEnd;
      } else {
        // An odd stride meets the start of a block sooner or later.
        at += 1 + 2 * Math.floor(misses++ / MISSES_PER_STRIDE);
      }
    }
    this.#anchor(length, length, this.#old.byteLength - length);
    return this.#pieces;
  }

  /** Adds a run that is known to match, grown backwards, and all that comes before it. */
  #anchor(from: number, end: number, shift: number): void {
    const floor = Math.max(this.#done, -shift);
    let start = from;
    while (start > floor && this.#next[start - 1] === this.#old.getUint8(start - 1 + shift))
      start--;
    // Stretches with no block of their own, such as equal rows, are likely where they were.
    for (let at = this.#done; at + BLOCK <= start; ) {
      const matchEnd = this.#matchEnd(at, start, this.#shift);
      if (matchEnd < at + BLOCK) at += BLOCK;
      else {
        this.#copy(at, matchEnd, this.#shift);
        at = matchEnd;
      }
    }
    this.#copy(start, end, shift);
  }

  #matchEnd(from: number, limit: number, shift: number): number {
    const [before, after] = [this.#old, this.#new];
    const end = Math.min(limit, before.byteLength - shift);
    let at = from;
    while (at + 4 <= end && after.getInt32(at, true) === before.getInt32(at + shift, true)) at += 4;
    while (at < end && after.getUint8(at) === before.getUint8(at + shift)) at++;
    return at;
  }

  #copy(start: number, end: number, shift: number): void {
    if (start > this.#done) this.#pieces.push(this.#next.subarray(this.#done, start));
    if (end > start) this.#pieces.push([start + shift, end - start]);
    this.#done = end;
    this.#shift = shift;
  }
}
