import { randomInt } from 'node:crypto';
import type { SortKey } from '../../model/sort-key.js';
import { SortedKeys } from '../../model/sorted-keys.js';

const FIRST_SLAB_BYTES = 512;
const MAX_SLAB_BYTES = 256 * 1024;
/** A key as a string, and its place among the sorted keys. */
const KEY_OVERHEAD = 48;
const DELETED = -1;
const NO_SLAB = -1;

// A version is these 32-bit fields, its key and its value, side by side in a slab.
const NUMBER = 0;
const PREVIOUS_SLAB = 4;
const PREVIOUS_OFFSET = 8;
const KEY_LENGTH = 12;
const VALUE_LENGTH = 16;
const HEADER_BYTES = 20;

// A slot of the hash table leads to a key's latest version. An empty one has the hash 0.
const HASH = 0;
const SLAB = 1;
const OFFSET = 2;
const SLOT_FIELDS = 3;

/** Clients choose the keys, so they must not be able to tell which ones collide. */
const SEED = randomInt(2 ** 31);

function hashOf(key: SortKey): number {
  let hash = SEED;
  for (let index = 0; index < key.length; index++) {
    hash = Math.imul(hash ^ key.charCodeAt(index), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return hash || 1;
}

class Slab {
  readonly bytes: Uint8Array;
  readonly #fields: DataView;
  /** Its getter on `bytes` is a call into V8. */
  readonly #buffer: ArrayBufferLike;
  used = 0;

  constructor(size: number) {
    this.bytes = Buffer.allocUnsafeSlow(size);
    this.#buffer = this.bytes.buffer;
    this.#fields = new DataView(this.#buffer);
  }

  field(offset: number, field: number): number {
    return this.#fields.getInt32(offset + field, true);
  }

  setField(offset: number, field: number, value: number): void {
    this.#fields.setInt32(offset + field, value, true);
  }

  /** Returns the offset of the new version. */
  append(key: SortKey, value: Uint8Array | null): number {
    const { bytes, used: offset } = this;
    const keyStart = offset + HEADER_BYTES;
    this.setField(offset, KEY_LENGTH, key.length);
    this.setField(offset, VALUE_LENGTH, value === null ? DELETED : value.length);
    for (let index = 0; index < key.length; index++)
      bytes[keyStart + index] = key.charCodeAt(index);
    if (value?.length) bytes.set(value, keyStart + key.length);
    this.used = keyStart + key.length + (value?.length ?? 0);
    return offset;
  }

  hasKey(offset: number, key: SortKey): boolean {
    if (this.field(offset, KEY_LENGTH) !== key.length) return false;
    const { bytes } = this;
    const keyStart = offset + HEADER_BYTES;
    for (let index = 0; index < key.length; index++)
      if (bytes[keyStart + index] !== key.charCodeAt(index)) return false;
    return true;
  }

  value(offset: number): Uint8Array | null {
    const length = this.field(offset, VALUE_LENGTH);
    const start = offset + HEADER_BYTES + this.field(offset, KEY_LENGTH);
    return length === DELETED ? null : new Uint8Array(this.#buffer, start, length);
  }
}

/**
 * A table's writes since a checkpoint. It only grows: each write is a new version with the next
 * number, so a snapshot is just the count of versions at its time. A lookup misses the processor's
 * cache twice, at the slot and at the version, and the collector has nothing to trace but the keys.
 */
export class Memtable {
  keys = new SortedKeys();
  versionCount = 0;
  /** The trees have all of it, and only older snapshots still read it. */
  isMerged = false;
  #slabs: Slab[] = [];
  #slots = new Int32Array(4 * SLOT_FIELDS);
  #mask = 3;
  #keyCount = 0;

  /** About the memory that it takes. */
  get bytes(): number {
    const slabBytes = this.#slabs.reduce((total, { bytes }) => total + bytes.length, 0);
    return slabBytes + this.#slots.byteLength + KEY_OVERHEAD * this.#keyCount;
  }

  /** It reads as empty afterwards, so its readers must have been revoked. */
  discard(): void {
    this.keys = new SortedKeys();
    this.#slabs = [];
    this.#slots = new Int32Array(SLOT_FIELDS);
    this.#mask = this.#keyCount = 0;
  }

  /** Copies `value`. Null deletes the key. */
  put(key: SortKey, value: Uint8Array | null): void {
    if (2 * this.#keyCount > this.#mask) this.#grow();
    const slots = this.#slots;
    const hash = hashOf(key);
    const at = this.#find(key, hash);
    const isNew = slots[at + HASH] === 0;
    const slab = this.#slabWithRoom(HEADER_BYTES + key.length + (value?.length ?? 0));
    const offset = slab.append(key, value);
    slab.setField(offset, NUMBER, this.versionCount++);
    slab.setField(offset, PREVIOUS_SLAB, isNew ? NO_SLAB : (slots[at + SLAB] as number));
    slab.setField(offset, PREVIOUS_OFFSET, slots[at + OFFSET] as number);
    slots[at + HASH] = hash;
    slots[at + SLAB] = this.#slabs.length - 1;
    slots[at + OFFSET] = offset;
    if (!isNew) return;
    this.#keyCount++;
    this.keys.add(key);
  }

  /** Among the first `versionCount` writes: null if the key was deleted, undefined if not written. */
  get(key: SortKey, versionCount: number): Uint8Array | null | undefined {
    const slots = this.#slots;
    const at = this.#find(key, hashOf(key));
    if (slots[at + HASH] === 0) return undefined;
    let index = slots[at + SLAB] as number;
    let offset = slots[at + OFFSET] as number;
    while (index !== NO_SLAB) {
      const slab = this.#slabs[index] as Slab;
      if (slab.field(offset, NUMBER) < versionCount) return slab.value(offset);
      index = slab.field(offset, PREVIOUS_SLAB);
      offset = slab.field(offset, PREVIOUS_OFFSET);
    }
    return undefined;
  }

  /** The key's slot, or the empty one that it would take. */
  #find(key: SortKey, hash: number): number {
    const slots = this.#slots;
    for (let slot = hash; ; slot++) {
      const at = SLOT_FIELDS * (slot & this.#mask);
      const found = slots[at + HASH];
      if (found === 0) return at;
      if (found !== hash) continue;
      const slab = this.#slabs[slots[at + SLAB] as number] as Slab;
      if (slab.hasKey(slots[at + OFFSET] as number, key)) return at;
    }
  }

  #grow(): void {
    const old = this.#slots;
    const slots = new Int32Array(2 * old.length);
    const mask = 2 * this.#mask + 1;
    for (let from = 0; from < old.length; from += SLOT_FIELDS) {
      let slot = old[from + HASH] as number;
      if (slot === 0) continue;
      while (slots[SLOT_FIELDS * (slot & mask) + HASH] !== 0) slot++;
      const at = SLOT_FIELDS * (slot & mask);
      for (let field = 0; field < SLOT_FIELDS; field++)
        slots[at + field] = old[from + field] as number;
    }
    this.#slots = slots;
    this.#mask = mask;
  }

  #slabWithRoom(needed: number): Slab {
    const last = this.#slabs.at(-1);
    const size = last?.bytes.length ?? 0;
    if (last !== undefined && last.used + needed <= size) return last;
    const usual = Math.min(MAX_SLAB_BYTES, Math.max(FIRST_SLAB_BYTES, 2 * size));
    const slab = new Slab(Math.max(usual, needed));
    this.#slabs.push(slab);
    return slab;
  }
}
