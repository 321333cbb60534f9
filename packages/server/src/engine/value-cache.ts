import type { Entry } from '../store/store.js';

const BYTES_PER_SLOT = 128;
const MAX_RING_BYTES = 2 ** 30;
const MIN_RING_BYTES = 1024;
/** Slots that a key may take. They share a line of the processor's cache. */
const WAYS = 8;
const MISSING = 0xffffffff;

// A record: its header, the key in UTF-16, then the value.
const MAP_ID = 0;
const EXPIRES_AT = 8;
const KEY_LENGTH = 16;
const VALUE_LENGTH = 20;
const HEADER_BYTES = 24;

/**
 * Durable entries of a store that no other server writes. They lie in a ring that overwrites the
 * oldest, under an index of hashes. Both are outside the JavaScript heap: a `Map` of this size costs
 * several reads of main memory for each lookup, and makes work for the collector on each write.
 */
export class ValueCache {
  readonly #ring: Buffer;
  readonly #numbers: DataView;
  /** Pairs of a hash and a place. A place is the ring's lap (0 to 3) above an offset of 30 bits. */
  readonly #index: Int32Array;
  readonly #buckets: number;
  readonly #seed = Math.floor(Math.random() * 2 ** 31);
  #lap = 0;
  #end = 0;
  #lastMapId = 0;

  constructor(bytes: number) {
    const size = Math.max(MIN_RING_BYTES, Math.min(bytes, MAX_RING_BYTES));
    this.#ring = Buffer.alloc(size);
    this.#numbers = new DataView(this.#ring.buffer, this.#ring.byteOffset, size);
    this.#buckets = Math.ceil(size / BYTES_PER_SLOT / WAYS);
    this.#index = new Int32Array(2 * WAYS * this.#buckets);
  }

  /** Entries are kept under an id of their map. Taking a new one forgets them all. */
  newMapId(): number {
    return ++this.#lastMapId;
  }

  /** Null for a key that is known to be missing; undefined for one that is not known. */
  get(mapId: number, key: string): Entry | null | undefined {
    const slot = this.#find(mapId, key, this.#hash(mapId, key));
    if (slot < 0) return undefined;
    const at = this.#offsetAt(slot);
    const length = this.#numbers.getUint32(at + VALUE_LENGTH);
    if (length === MISSING) return null;
    // A copy, since the record may be overwritten while the entry is in use.
    const value = Buffer.allocUnsafe(length);
    const start = at + HEADER_BYTES + 2 * key.length;
    value.set(new Uint8Array(this.#numbers.buffer, this.#numbers.byteOffset + start, length));
    return { value, expiresAt: this.#numbers.getFloat64(at + EXPIRES_AT) };
  }

  set(mapId: number, key: string, entry: Entry | undefined): void {
    const numbers = this.#numbers;
    const hash = this.#hash(mapId, key);
    const slot = this.#find(mapId, key, hash);
    const length = entry === undefined ? MISSING : entry.value.length;
    let at = slot < 0 ? -1 : this.#offsetAt(slot);
    if (at < 0 || numbers.getUint32(at + VALUE_LENGTH) !== length) {
      if (slot >= 0) this.#index[slot] = 0;
      at = this.#append(mapId, key, hash, entry?.value.length ?? 0);
      if (at < 0) return;
    }
    numbers.setUint32(at + VALUE_LENGTH, length);
    if (entry === undefined) return;
    numbers.setFloat64(at + EXPIRES_AT, entry.expiresAt);
    this.#ring.set(entry.value, at + HEADER_BYTES + 2 * key.length);
  }

  /** Never 0, which marks a free slot. */
  #hash(mapId: number, key: string): number {
    let hash = this.#seed ^ Math.imul(mapId, 0x9e3779b1);
    for (let index = 0; index < key.length; index++) {
      hash = Math.imul(hash ^ key.charCodeAt(index), 0x85ebca6b);
      hash ^= hash >>> 15;
    }
    return hash | 1;
  }

  #firstSlot(hash: number): number {
    return 2 * WAYS * ((hash >>> 1) % this.#buckets);
  }

  #offsetAt(slot: number): number {
    return (this.#index[slot + 1] as number) & (MAX_RING_BYTES - 1);
  }

  /** Whether the slot's record is still whole: of this lap, or of the last and not reached yet. */
  #isLive(slot: number): boolean {
    if (this.#index[slot] === 0) return false;
    const lap = (this.#index[slot + 1] as number) >>> 30;
    return (
      lap === this.#lap || (lap === ((this.#lap + 3) & 3) && this.#offsetAt(slot) >= this.#end)
    );
  }

  #find(mapId: number, key: string, hash: number): number {
    const numbers = this.#numbers;
    const first = this.#firstSlot(hash);
    for (let slot = first; slot < first + 2 * WAYS; slot += 2) {
      if (this.#index[slot] !== hash || !this.#isLive(slot)) continue;
      const at = this.#offsetAt(slot);
      let same = numbers.getFloat64(at + MAP_ID) === mapId;
      same &&= numbers.getUint32(at + KEY_LENGTH) === key.length;
      for (let index = 0; same && index < key.length; index++) {
        same = numbers.getUint16(at + HEADER_BYTES + 2 * index) === key.charCodeAt(index);
      }
      if (same) return slot;
    }
    return -1;
  }

  /** Returns the new record's offset, or -1 if it would push out too much else. */
  #append(mapId: number, key: string, hash: number, valueBytes: number): number {
    const size = HEADER_BYTES + 2 * key.length + valueBytes;
    if (size > this.#ring.length / 4) return -1;
    if (this.#end + size > this.#ring.length) this.#beginLap();
    const at = this.#end;
    this.#end += size;
    const numbers = this.#numbers;
    numbers.setFloat64(at + MAP_ID, mapId);
    numbers.setUint32(at + KEY_LENGTH, key.length);
    for (let index = 0; index < key.length; index++) {
      numbers.setUint16(at + HEADER_BYTES + 2 * index, key.charCodeAt(index));
    }

    const first = this.#firstSlot(hash);
    let slot = first;
    while (slot < first + 2 * WAYS && this.#isLive(slot)) slot += 2;
    if (slot === first + 2 * WAYS) slot = first + 2 * Math.floor(Math.random() * WAYS);
    this.#index[slot] = hash;
    this.#index[slot + 1] = (this.#lap << 30) | at;
    return at;
  }

  #beginLap(): void {
    this.#lap = (this.#lap + 1) & 3;
    this.#end = 0;
    // Before its lap's number comes round again, a dead slot must be free.
    for (let slot = 0; slot < this.#index.length; slot += 2) {
      if (!this.#isLive(slot)) this.#index[slot] = 0;
    }
  }
}
