// The methods of the map that a transaction's function gets.
import { checkKey } from '@sojourn/serializer/protocol';
import { SojournError } from '@sojourn/serializer/runtime';
import type { Place, ReadRange } from '../model/calls.js';
import { type Expiry, type KeyedValue, NEVER, timeLeft } from '../model/entry.js';
import { inRange } from '../model/key-range.js';
import { TRANSACTION_WAY_OUT, type TransactionWrite, WRITE_OVERHEAD } from '../model/writes.js';
import { current } from './ambient.js';
import type { CallRuntime, MapSource } from './call-runtime.js';
import { readExpiry, readTtl } from './map-options.js';
import { readRange, visitRange } from './transaction-range.js';
import { UnsavedChanges } from './unsaved.js';

/** What the maps of one run share. */
export class RunScope {
  readonly runtime: CallRuntime<never>;
  readonly isWritable: boolean;
  /** Undefined if no change of an object can be lost. */
  readonly unsaved: UnsavedChanges | undefined;
  #writtenBytes = 0;

  constructor(runtime: CallRuntime<never>, isWritable: boolean, mayChangeObjects: boolean) {
    this.runtime = runtime;
    this.isWritable = isWritable;
    this.unsaved = isWritable && mayChangeObjects ? new UnsavedChanges(runtime) : undefined;
  }

  /** With 0 it only checks again, in case the visitor caught the error. */
  addWritten(bytes: number): void {
    const { transactionBytes } = this.runtime.limits;
    this.#writtenBytes += bytes;
    if (this.#writtenBytes <= transactionBytes) return;
    const message = `The transaction's writes are past the limit transactionBytes (${transactionBytes}).`;
    throw new SojournError('TOO_LARGE', `${message} ${TRANSACTION_WAY_OUT}`);
  }
}

/** One map with the run's own writes laid over it. The arguments of its methods are the visitor's, unchecked. */
export class TransactionMap {
  readonly source: MapSource;
  readonly writes = new Map<string, TransactionWrite>();
  readonly #scope: RunScope;
  /** Among the call's maps. */
  readonly #position: number;
  /** A key gives the same object each time, as a `Map` does, until it is set. */
  readonly #decoded = new Map<string, unknown>();
  /** Keys whose first write `#growth` counts as an insertion, until `size` asks the source. */
  #unsized: string[] = [];
  #growth = 0;

  constructor(scope: RunScope, source: MapSource, position: number) {
    this.#scope = scope;
    this.source = source;
    this.#position = position;
  }

  get size(): number {
    const stored = this.source.size(this.#unsized);
    for (const key of this.#unsized) if (this.source.entry(key)) this.#growth--;
    this.#unsized = [];
    return stored + this.#growth;
  }

  has(key: unknown): boolean {
    return Boolean(this.#bytes(this.#checked(key)));
  }

  get(given: unknown): unknown {
    const key = this.#checked(given);
    const value = this.#read(key);
    this.#decoded.set(key, value);
    return value;
  }

  ttl(key: unknown): number | null | undefined {
    const expiry = this.#expiry(this.#checked(key));
    const now = current.ambient.now('ttl');
    return expiry && timeLeft(expiry, now);
  }

  set(given: unknown, value: unknown, options: unknown): void {
    const key = this.#writable(given);
    if (!this.source.writesBlind) this.#bytes(key);
    if (this.source.dropsWrites) return;
    if (value === undefined)
      throw new SojournError('INVALID_ARGUMENT', 'undefined is not a value. Use delete(key).');
    const [bytes, asked] = [this.#scope.runtime.encodeStored(value), readExpiry(options)];
    const expiry = asked === 'keep' ? (this.#expiry(key) ?? NEVER) : asked;
    this.#replace(key, bytes, value);
    this.#write(key, bytes, expiry);
  }

  expire(given: unknown, ttlMs: unknown): boolean {
    const key = this.#writable(given);
    const expiry = ttlMs === null ? NEVER : readTtl('The time of expire', ttlMs);
    const bytes = this.#bytes(key);
    if (bytes) this.#write(key, bytes, expiry);
    return Boolean(bytes);
  }

  delete(given: unknown): boolean {
    const key = this.#writable(given);
    if (!this.#bytes(key)) return false;
    this.#replace(key, null, null);
    this.#write(key, null, NEVER);
    return true;
  }

  iterate(method: 'keys' | 'values' | 'entries', options: unknown): Iterator<unknown> {
    const { writes, source } = this;
    const range = readRange(method, options, this.#scope.runtime.limits.keyBytes);
    const isDeleted = (key: string): boolean => writes.get(key)?.value === null;
    const written = new Set(writes.keys());
    const keys = visitRange(
      range,
      source.places(range),
      this.#ownPlaces(range),
      written,
      isDeleted,
    );
    const give = (key: string): unknown => {
      current.key = key;
      if (method !== 'keys') return method === 'values' ? this.#read(key) : [key, this.#read(key)];
      // A key's value counts as read, since a page of the range brings it along.
      this.#bytes(key);
      return key;
    };
    // A new generator function each time: a visitor can reach its prototype, and could leave state there.
    return (function* () {
      for (const key of keys) yield give(key);
    })();
  }

  #ownPlaces(range: ReadRange): Place[] {
    const entries: KeyedValue[] = [];
    for (const { key, value } of this.writes.values()) {
      this.#scope.runtime.spend(20 + key.length);
      if (value !== null) entries.push({ key, value });
    }
    if (range.index !== null && entries.length > 0) return this.source.placesOf(range, entries);
    return entries.flatMap(({ key }) => (inRange(range.keys, key) ? { indexKey: '', key } : []));
  }

  #checked(key: unknown): string {
    checkKey(key, this.#scope.runtime.limits.keyBytes);
    current.key = key;
    return key;
  }

  #writable(key: unknown): string {
    if (this.#scope.isWritable) return this.#checked(key);
    throw new SojournError(
      'INVALID_ARGUMENT',
      'applyTo only reads, as a view does. To write, use update.',
    );
  }

  /** Undefined only in a discovery run. */
  #bytes(key: string): Uint8Array | null | undefined {
    const written = this.writes.get(key);
    if (written !== undefined) return written.value;
    const entry = this.source.entry(key);
    this.#scope.runtime.charge(key, entry?.value ?? null);
    return entry ? entry.value : entry;
  }

  /** Undefined for a missing key. */
  #expiry(key: string): Expiry | undefined {
    if (!this.#bytes(key)) return undefined;
    return this.writes.get(key) ?? { ttlMs: 0, expiresAt: this.source.entry(key)?.expiresAt ?? 0 };
  }

  #read(key: string): unknown {
    if (this.#decoded.has(key)) return this.#decoded.get(key);
    const { runtime, unsaved } = this.#scope;
    const bytes = this.#bytes(key);
    if (!bytes) return bytes === null ? undefined : runtime.standIn();
    const value = runtime.decode(bytes);
    unsaved?.noteRead(this.#position, key, bytes, value);
    return value;
  }

  #replace(key: string, bytes: Uint8Array | null, value: unknown): void {
    this.#decoded.delete(key);
    this.#scope.unsaved?.noteWrite(this.#position, key, bytes, value);
  }

  #write(key: string, value: Uint8Array | null, { ttlMs, expiresAt }: Expiry): void {
    const earlier = this.writes.get(key);
    this.#scope.runtime.charge(key, value);
    if (earlier === undefined) this.#unsized.push(key);
    this.#growth += Number(value !== null) - Number(Boolean(earlier?.value));
    this.writes.set(key, { map: this.#position, key, value, ttlMs, expiresAt });
    const replaced = earlier ? (earlier.value?.length ?? 0) : -key.length - WRITE_OVERHEAD;
    this.#scope.addWritten((value?.length ?? 0) - replaced);
  }
}
