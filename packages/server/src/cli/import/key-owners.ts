const CHUNK_WORDS = 2 ** 18;
/** A record is its owner, the length of its key, and the key in UTF-8, padded to whole words. */
const HEADER_BYTES = 8;
const MAX_LOAD = 0.75;

/** FNV-1a, with its high bits folded into the low ones that pick a slot. */
function hashOf(bytes: Buffer, start: number, end: number): number {
  let hash = 0x811c9dc5;
  for (let at = start; at < end; at++) hash = Math.imul(hash ^ (bytes[at] as number), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 15), 0x85ebca6b);
  return hash ^ (hash >>> 13);
}

/**
 * For each key a number below 2^32, such as that of the record which has it. The keys are in buffers,
 * at about 20 bytes more than their text. A `Map` takes three times as much, all of it in V8's heap.
 */
export class KeyOwners {
  readonly #chunks: Buffer[] = [];
  /** Of the last chunk. */
  #usedBytes = 0;
  /** A hash table of the records' places, with linear probing. 0 is an empty slot. */
  #slots = new Uint32Array(1024);
  #size = 0;
  /** The key that was looked for last. */
  #sought = Buffer.allocUnsafe(256);
  #soughtBytes = 0;

  get(key: string): number | undefined {
    const place = this.#slots[this.#slotOf(key)] as number;
    return place === 0 ? undefined : this.#chunkOf(place).readUInt32LE(offsetOf(place));
  }

  /** Returns the key's place, which `keyAt` takes. */
  set(key: string, owner: number): number {
    const slot = this.#slotOf(key);
    let place = this.#slots[slot] as number;
    if (place === 0) {
      place = this.#slots[slot] = this.#append();
      if (++this.#size > MAX_LOAD * this.#slots.length) this.#grow();
    }
    this.#chunkOf(place).writeUInt32LE(owner, offsetOf(place));
    return place;
  }

  keyAt(place: number): string {
    const start = offsetOf(place) + HEADER_BYTES;
    return this.#chunkOf(place).toString('utf8', start, start + this.#lengthAt(place));
  }

  #chunkOf(place: number): Buffer {
    return this.#chunks[Math.floor(place / CHUNK_WORDS) - 1] as Buffer;
  }

  #lengthAt(place: number): number {
    return this.#chunkOf(place).readUInt32LE(offsetOf(place) + 4);
  }

  /** The slot that has the key, or the empty one that it would get. */
  #slotOf(key: string): number {
    if (this.#sought.length < 3 * key.length) this.#sought = Buffer.allocUnsafe(3 * key.length);
    this.#soughtBytes = this.#sought.write(key);
    const mask = this.#slots.length - 1;
    for (let slot = hashOf(this.#sought, 0, this.#soughtBytes) & mask; ; slot = (slot + 1) & mask) {
      const place = this.#slots[slot] as number;
      if (place === 0 || this.#hasSought(place)) return slot;
    }
  }

  #hasSought(place: number): boolean {
    if (this.#lengthAt(place) !== this.#soughtBytes) return false;
    const [chunk, start] = [this.#chunkOf(place), offsetOf(place) + HEADER_BYTES];
    // Keys tend to differ at their ends.
    for (let at = this.#soughtBytes - 1; at >= 0; at--)
      if (chunk[start + at] !== this.#sought[at]) return false;
    return true;
  }

  /** Adds a record for the key that was sought. One that is longer than a chunk gets its own. */
  #append(): number {
    const bytes = HEADER_BYTES + 4 * Math.ceil(this.#soughtBytes / 4);
    if (this.#usedBytes + bytes > (this.#chunks.at(-1)?.length ?? 0)) {
      this.#chunks.push(Buffer.allocUnsafeSlow(Math.max(bytes, 4 * CHUNK_WORDS)));
      this.#usedBytes = 0;
    }
    const [chunk, offset] = [this.#chunks.at(-1) as Buffer, this.#usedBytes];
    chunk.writeUInt32LE(this.#soughtBytes, offset + 4);
    this.#sought.copy(chunk, offset + HEADER_BYTES, 0, this.#soughtBytes);
    this.#usedBytes += bytes;
    return this.#chunks.length * CHUNK_WORDS + offset / 4;
  }

  #grow(): void {
    const slots = new Uint32Array(2 * this.#slots.length);
    const mask = slots.length - 1;
    for (const place of this.#slots) {
      if (place === 0) continue;
      const start = offsetOf(place) + HEADER_BYTES;
      let slot = hashOf(this.#chunkOf(place), start, start + this.#lengthAt(place)) & mask;
      while (slots[slot] !== 0) slot = (slot + 1) & mask;
      slots[slot] = place;
    }
    this.#slots = slots;
  }
}

/** A place counts words, and its chunks are numbered from 1. */
function offsetOf(place: number): number {
  return 4 * (place % CHUNK_WORDS);
}
