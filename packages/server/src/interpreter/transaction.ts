// A transaction's maps, as an interpreted function sees them.

import type { MapsArgument } from '@sojourn/serializer/protocol';
import { checkKey } from '@sojourn/serializer/protocol';
import { inRange } from '../ordering/key-range.js';
import { current } from '../sandbox/guest/ambient.js';
import { type Place, type ReadRange, readRange, visitRange } from '../sandbox/transaction-range.js';
import {
  type Expiry,
  NEVER,
  readExpiry,
  readTtl,
  type TransactionWrite,
  timeLeft,
  WRITE_OVERHEAD,
} from '../sandbox/transaction-writes.js';
import { UnsavedChanges } from '../sandbox/unsaved.js';
import type { Entry } from '../store/store.js';
import { giveUp, spend } from './budget.js';
import { limits } from './run.js';
import { decode, encode } from './stored-value.js';
import { checkData, Handle, isRecord, mutations, Sequence, text } from './values.js';

const KEY_STEPS = 100;
const HELD_BYTES_A_STEP = 32;

/**
 * One map at the transaction's place in the order. Where it has no answer at hand, it notes that and
 * answers as an empty map would: the run is then void, and goes on only to name more keys.
 */
export interface MapSource {
  entry(key: string): Entry | undefined;
  size(): number;
  places(range: ReadRange): Iterator<Place, void>;
  /** Those of an entry's tokens that lie in a range of an index. */
  tokensOf(range: ReadRange, key: string, value: Uint8Array): string[];
}

export class Transaction {
  readonly writable: boolean;
  readonly unsaved = new UnsavedChanges({ decode, encode, mutationCount: () => mutations.count });
  /** One for each of the call's maps. A map that is named twice has one for both. */
  readonly #maps: TransactionMap[] = [];
  #bytes = 0;

  constructor(sources: readonly MapSource[], writable: boolean) {
    this.writable = writable;
    for (const [position, source] of sources.entries()) {
      this.#maps.push(
        this.#maps[sources.indexOf(source)] ?? new TransactionMap(this, source, position),
      );
    }
  }

  argument(form: MapsArgument): unknown {
    spend(10 * this.#maps.length);
    const views = this.#maps.map((map) => new MapView(map));
    if (form === 'one') return views[0];
    return form === 'array' ? views : Object.fromEntries(form.map((name, at) => [name, views[at]]));
  }

  writes(): TransactionWrite[] {
    const writes: TransactionWrite[] = [];
    for (const [at, map] of this.#maps.entries()) {
      if (map.position === at) for (const write of map.writes.values()) writes.push(write);
    }
    return writes;
  }

  /** It counts more than the sandbox does, so a transaction near the limit is left to that. */
  count(key: string, value: Uint8Array | null): void {
    const bytes = key.length + WRITE_OVERHEAD + (value?.length ?? 0);
    spend(KEY_STEPS + bytes / HELD_BYTES_A_STEP);
    this.#bytes += bytes;
    if (this.#bytes > limits.transactionBytes) giveUp('budget');
  }
}

function asOptions(options: unknown): unknown {
  if (options === undefined) return options;
  checkData(options);
  return isRecord(options) ? options : giveUp('operation');
}

class TransactionMap {
  readonly position: number;
  readonly writes = new Map<string, TransactionWrite>();
  readonly #transaction: Transaction;
  readonly #source: MapSource;
  /** A key gives the same object each time, as a `Map` does, until it is set. */
  readonly #decoded = new Map<string, unknown>();
  #growth = 0;

  constructor(transaction: Transaction, source: MapSource, position: number) {
    this.position = position;
    this.#transaction = transaction;
    this.#source = source;
  }

  get size(): number {
    return this.#source.size() + this.#growth;
  }

  checked(key: unknown): string {
    spend(text(key).length);
    checkKey(key, limits.keyBytes);
    current.key = key;
    return key;
  }

  has(key: string): boolean {
    return this.#bytes(key) !== null;
  }

  get(key: string): unknown {
    const value = this.read(key);
    this.#decoded.set(key, value);
    return value;
  }

  read(key: string): unknown {
    if (this.#decoded.has(key)) return this.#decoded.get(key);
    const bytes = this.#bytes(key);
    if (bytes === null) return undefined;
    const value = decode(bytes);
    if (this.#transaction.writable)
      this.#transaction.unsaved.noteRead(this.position, key, bytes, value);
    return value;
  }

  set(key: string, value: unknown, options: unknown): void {
    if (!this.#transaction.writable || value === undefined) giveUp('operation');
    this.#growth += Number(!this.has(key));
    const [bytes, asked] = [encode(value), readExpiry(asOptions(options))];
    this.#write(key, bytes, asked === 'keep' ? (this.expiry(key) ?? NEVER) : asked);
    this.#replace(key, bytes, value);
  }

  /** Undefined for a missing key. */
  expiry(key: string): Expiry | undefined {
    if (!this.has(key)) return undefined;
    return this.writes.get(key) ?? { ttlMs: 0, expiresAt: this.#source.entry(key)?.expiresAt ?? 0 };
  }

  expire(key: string, ttlMs: unknown): boolean {
    if (!this.#transaction.writable) giveUp('operation');
    const [expiry, bytes] = [ttlMs === null ? NEVER : readTtl('', ttlMs), this.#bytes(key)];
    if (bytes !== null) this.#write(key, bytes, expiry);
    return bytes !== null;
  }

  delete(key: string): boolean {
    if (!this.#transaction.writable) giveUp('operation');
    if (!this.has(key)) return false;
    this.#growth--;
    this.#write(key, null, NEVER);
    this.#replace(key, null, null);
    return true;
  }

  iterate(options: unknown, give: (key: string) => unknown): Iterator<unknown> {
    const { writes } = this;
    const range = readRange('', asOptions(options), limits.keyBytes);
    spend(KEY_STEPS + (range.keys.gte?.length ?? 0) + (range.keys.lt?.length ?? 0));
    const own: Place[] = [];
    for (const { key, value } of writes.values()) {
      spend(20 + key.length);
      if (value === null) continue;
      const tokens = range.index
        ? this.#source.tokensOf(range, key, value)
        : inRange(range.keys, key)
          ? ['']
          : [];
      for (const token of tokens) own.push({ token, key });
    }
    const isDeleted = (key: string): boolean => writes.get(key)?.value === null;
    const keys = visitRange(
      range,
      this.#source.places(range),
      own,
      new Set(writes.keys()),
      isDeleted,
    );
    const visit = (key: string): unknown => this.#bytes(key);
    return (function* () {
      for (const key of keys) {
        current.key = key;
        // The sandbox is charged for the value of each key that it visits.
        visit(key);
        yield give(key);
      }
    })();
  }

  #bytes(key: string): Uint8Array | null {
    const written = this.writes.get(key);
    if (written !== undefined) return written.value;
    const bytes = this.#source.entry(key)?.value ?? null;
    this.#transaction.count(key, bytes);
    return bytes;
  }

  #write(key: string, value: Uint8Array | null, { ttlMs, expiresAt }: Expiry): void {
    this.#transaction.count(key, value);
    this.writes.set(key, { map: this.position, key, value, ttlMs, expiresAt });
  }

  #replace(key: string, bytes: Uint8Array | null, value: unknown): void {
    this.#decoded.delete(key);
    this.#transaction.unsaved.noteWrite(this.position, key, bytes, value);
  }
}

class MapView extends Handle {
  readonly #map: TransactionMap;

  constructor(map: TransactionMap) {
    super();
    this.#map = map;
  }

  read(name: string): unknown {
    return name === 'size' ? this.#map.size : giveUp('operation');
  }

  invoke(name: string, args: readonly unknown[]): unknown {
    const [key, value, options] = args;
    const [first] = args;
    const map = this.#map;
    switch (name) {
      case 'get':
        return map.get(map.checked(key));
      case 'has':
        return map.has(map.checked(key));
      case 'set':
        return map.set(map.checked(key), value, options);
      case 'delete':
        return map.delete(map.checked(key));
      case 'ttl': {
        const expiry = map.expiry(map.checked(key));
        return expiry && timeLeft(expiry, current.ambient.now());
      }
      case 'expire':
        return map.expire(map.checked(key), value);
      case 'keys':
        return new Sequence(map.iterate(first, (each) => each));
      case 'values':
        return new Sequence(map.iterate(first, (each) => map.read(each)));
      case 'entries':
        return new Sequence(this.iterator(first));
      default:
        return giveUp('operation');
    }
  }

  iterator(options?: unknown): Iterator<unknown> {
    return this.#map.iterate(options, (key) => [key, this.#map.read(key)]);
  }
}
