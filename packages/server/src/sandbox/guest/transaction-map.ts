import { checkKey } from '@sojourn/serializer/protocol';
import { SojournError } from '@sojourn/serializer/runtime';
import { inRange } from '../../ordering/key-range.js';
import type { Fetch, Fetched } from '../jobs.js';
import { type Place, type ReadRange, readRange, visitRange } from '../transaction-range.js';
import {
  type Expiry,
  NEVER,
  readExpiry,
  readTtl,
  type TransactionWrite,
  timeLeft,
  timeOfExpiry,
  WRITE_OVERHEAD,
} from '../transaction-writes.js';
import type { UnsavedChanges } from '../unsaved.js';
import { current } from './ambient.js';
import type { KnownEntries, KnownMap } from './known-entries.js';
import { decode, encodeStored, settings } from './runtime.js';
import { makeStandIn, VOID_RUN } from './stand-in.js';

/** A void run names at most four times the keys that are known, within these bounds. */
const MIN_MISSES = 1024;
const MAX_MISSES = 32_768;
const KEYS_A_FETCH = 4096;

/** What the maps of one run share. */
export interface RunState {
  readonly known: KnownEntries;
  readonly writable: boolean;
  isVoid: boolean;
  wantsScan: boolean;
  usedSize: boolean;
  missCount: number;
  standIn: unknown;
  readonly unsaved: UnsavedChanges | undefined;
  addWritten(bytes: number): void;
}

/** One map as a transaction sees it, with the transaction's own writes. */
export class TransactionMap {
  /** Among the transaction's maps. */
  readonly position: number;
  readonly missed = new Set<string>();
  readonly writes = new Map<string, TransactionWrite>();
  readonly #run: RunState;
  readonly #map: KnownMap;
  /** A key gives the same object each time, as a `Map` does, until it is set. */
  readonly #decoded = new Map<string, unknown>();
  /** Keys that were set unread. `#growth` counts them as new until `size` needs to know. */
  #blind: string[] = [];
  #growth = 0;

  constructor(run: RunState, map: KnownMap, position: number) {
    this.position = position;
    this.#run = run;
    this.#map = map;
  }

  view(): unknown {
    const size = (): number => this.#size();
    const entries = (options?: unknown) =>
      this.#iterate('entries', options, (key) => [key, this.#read(key)]);
    return {
      get size(): number {
        return size();
      },
      get: (key: unknown) => this.#get(checked(key)),
      has: (key: unknown) => Boolean(this.#bytes(checked(key))),
      ttl: (key: unknown) => {
        const expiry = this.#expiry(checked(key));
        return expiry && timeLeft(expiry, this.#run.known.now);
      },
      keys: (options?: unknown) => this.#iterate('keys', options, (key) => key),
      values: (options?: unknown) => this.#iterate('values', options, (key) => this.#read(key)),
      entries,
      [Symbol.iterator]: entries,
      set: (key: unknown, value: unknown, options?: unknown): void => {
        this.#checkWritable();
        this.#set(checked(key), value, options);
      },
      expire: (key: unknown, ttlMs: unknown): boolean => {
        this.#checkWritable();
        return this.#expire(
          checked(key),
          ttlMs === null ? NEVER : readTtl('The time of expire', ttlMs),
        );
      },
      delete: (key: unknown): boolean => {
        this.#checkWritable();
        return this.#delete(checked(key));
      },
    };
  }

  publish(): void {
    const { known } = this.#run;
    for (const write of this.writes.values()) {
      known.put(
        this.#map.slots.get(write.key) as number,
        write.value,
        timeOfExpiry(write, known.now),
      );
    }
  }

  #checkWritable(): void {
    if (this.#run.writable) return;
    throw new SojournError('INVALID_ARGUMENT', 'applyTo only reads. To write, use update.');
  }

  /** Undefined only in a void run. */
  #bytes(key: string): Uint8Array | null | undefined {
    const written = this.writes.get(key);
    if (written !== undefined) return written.value;
    const { known } = this.#run;
    if (known.lookUp(this.#map, key) === undefined) this.#miss([key]);
    return known.lookUp(this.#map, key);
  }

  #miss(keys: readonly string[]): void {
    const run = this.#run;
    if (run.known.onMiss === 'fetch') {
      this.#fetch({ kind: 'keys', map: this.#map.index, keys });
      return;
    }
    run.isVoid = true;
    const most = Math.min(MAX_MISSES, Math.max(MIN_MISSES, 4 * run.known.values.length));
    for (const key of keys) {
      if (run.missCount++ >= most) throw VOID_RUN;
      this.missed.add(key);
    }
  }

  /** Undefined for a missing key. */
  #expiry(key: string): Expiry | undefined {
    if (!this.#bytes(key)) return undefined;
    const expiresAt = this.#run.known.expiries[this.#map.slots.get(key) as number] as number;
    return this.writes.get(key) ?? { ttlMs: 0, expiresAt };
  }

  #fetch(fetch: Fetch): Fetched {
    const run = this.#run;
    run.wantsScan ||= fetch.kind !== 'keys';
    const mayWait = !run.isVoid && run.known.onMiss === 'fetch';
    const fetched = mayWait ? run.known.fetch(fetch) : undefined;
    if (fetched?.kind === 'invalid') throw new SojournError(fetched.code, fetched.message);
    if (fetched !== undefined && fetched.kind !== 'refused') return fetched;
    run.isVoid = true;
    throw VOID_RUN;
  }

  #read(key: string): unknown {
    if (this.#decoded.has(key)) return this.#decoded.get(key);
    const bytes = this.#bytes(key);
    if (bytes === null) return undefined;
    if (bytes !== undefined) {
      const value = decode(bytes);
      this.#run.unsaved?.noteRead(this.position, key, bytes, value);
      return value;
    }
    this.#run.standIn ??= makeStandIn();
    return this.#run.standIn;
  }

  #get(key: string): unknown {
    const value = this.#read(key);
    this.#decoded.set(key, value);
    return value;
  }

  #set(key: string, value: unknown, options: unknown): void {
    const { known } = this.#run;
    const isBlind =
      !known.isShared && !this.writes.has(key) && known.lookUp(this.#map, key) === undefined;
    const existed = !isBlind && Boolean(this.#bytes(key));
    if (this.#run.isVoid) return;
    if (value === undefined) {
      throw new SojournError('INVALID_ARGUMENT', 'undefined is not a value. Use delete(key).');
    }
    const [bytes, asked] = [encodeStored(value), readExpiry(options)];
    const expiry = asked === 'keep' ? (this.#expiry(key) ?? NEVER) : asked;
    // A getter of the value may have written this key meanwhile.
    const written = this.writes.get(key);
    if (isBlind && written === undefined) this.#blind.push(key);
    this.#growth += Number(!(written === undefined ? existed : written.value));
    this.#replace(key, bytes, value);
    this.#write(key, bytes, expiry);
  }

  #expire(key: string, expiry: Expiry): boolean {
    const bytes = this.#bytes(key);
    if (bytes) this.#write(key, bytes, expiry);
    return Boolean(bytes);
  }

  #replace(key: string, bytes: Uint8Array | null, value: unknown): void {
    this.#decoded.delete(key);
    this.#run.unsaved?.noteWrite(this.position, key, bytes, value);
  }

  #delete(key: string): boolean {
    if (!this.#bytes(key)) return false;
    this.#growth--;
    this.#replace(key, null, null);
    this.#write(key, null, NEVER);
    return true;
  }

  #write(key: string, value: Uint8Array | null, { ttlMs, expiresAt }: Expiry): void {
    const earlier = this.writes.get(key);
    const replaced =
      earlier === undefined ? -key.length - WRITE_OVERHEAD : (earlier.value?.length ?? 0);
    this.writes.set(key, { map: this.position, key, value, ttlMs, expiresAt });
    this.#run.addWritten((value?.length ?? 0) - replaced);
  }

  #size(): number {
    const { known } = this.#run;
    this.#run.usedSize = true;
    if (this.#map.size === null) this.#fetch({ kind: 'size', map: this.#map.index });
    const unknown = this.#blind.filter((key) => known.lookUp(this.#map, key) === undefined);
    for (let start = 0; start < unknown.length; start += KEYS_A_FETCH) {
      this.#miss(unknown.slice(start, start + KEYS_A_FETCH));
    }
    for (const key of this.#blind) if (known.lookUp(this.#map, key)) this.#growth--;
    this.#blind = [];
    return (this.#map.size as number) + this.#growth;
  }

  *#storedPlaces(range: ReadRange): Generator<Place, void> {
    const rangeId = JSON.stringify([range.keys, range.index]);
    const known = this.#map.range(rangeId);
    for (let at = 0; ; at++) {
      while (at >= known.places.length && !known.isWhole)
        this.#fetch({ kind: 'page', map: this.#map.index, rangeId, range });
      if (at >= known.places.length) return;
      yield known.places[at] as Place;
    }
  }

  #ownPlaces(range: ReadRange): Place[] {
    const written = [...this.writes.values()].filter(({ value }) => value !== null);
    const keys = written.map(({ key }) => key);
    if (range.index === null || keys.length === 0)
      return keys.filter((key) => inRange(range.keys, key)).map((key) => ({ token: '', key }));
    const values = written.map(({ value }) => value as Uint8Array);
    const fetched = this.#fetch({ kind: 'places', map: this.#map.index, range, keys, values });
    return fetched.kind === 'places' ? [...fetched.places] : [];
  }

  #iterate(method: string, options: unknown, give: (key: string) => unknown): Iterator<unknown> {
    const { writes } = this;
    const range = readRange(method, options, settings.keyBytes);
    const keys = visitRange(
      range,
      this.#storedPlaces(range),
      this.#ownPlaces(range),
      new Set(writes.keys()),
      (key) => writes.get(key)?.value === null,
    );
    return (function* () {
      for (const key of keys) {
        current.key = key;
        yield give(key);
      }
    })();
  }
}

function checked(key: unknown): string {
  checkKey(key, settings.keyBytes);
  current.key = key;
  return key;
}
