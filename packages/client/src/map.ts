import type { Captures } from '@sojourn/serializer';
import {
  checkKey,
  decodeFrame,
  encodeFrame,
  type Payload,
  Up,
  type WireEntry,
} from '@sojourn/serializer/protocol';
import {
  ANYTHING,
  check,
  checkOptions,
  duration,
  FUNCTION,
  ITERABLE,
  invalid,
  isObject,
  type Rule,
} from './arguments.js';
import { BulkWrite, inBatches } from './calls/bulk-write.js';
import type { Draft } from './calls/call.js';
import { captureSite, type Entry, fromCaller } from './calls/call-site.js';
import { ask, type Reader, readAsIs, readValue } from './calls/reply.js';
import type { Change, SubscribeOptions, Subscription } from './live/subscription.js';
import { Pipeline, type QueryOptions } from './pipeline.js';
import { Query } from './query.js';
import type { Scope } from './scope.js';
import type { MapReader, MapTransaction, SetOptions, Updater, Visitor } from './visitor-types.js';

export interface UpdateKeyOptions<Value, Result = Value> {
  /** What a missing key starts from. Without it, a missing key is `KEY_NOT_FOUND`. */
  initial?: Value | undefined;
  /** Picks what to send back in place of the whole new value. */
  returning?: Visitor<Value, Result> | undefined;
}

// A thousand years: the time of expiry must stay a safe integer.
const SET_RULES = { ttlMs: duration(1000 * 365 * 86_400_000) };
const UPDATE_RULES = { initial: ANYTHING, returning: FUNCTION };
const PAIR: Rule = ['a [key, value] pair', (entry) => Array.isArray(entry) && entry.length === 2];
const CAPTURES: Rule = [
  'an object such as { min }, or a function that returns one',
  (value) => typeof value === 'function' || (isObject(value) && !Array.isArray(value)),
];

function readNothing(): void {}

function readValues<Value>(payload: Payload): (Value | undefined)[] {
  return (payload as (Uint8Array | null)[]).map(readValue<Value>);
}

/**
 * A named map on the server, ordered by key. Calls on one key take effect in the order made, awaited
 * or not. Values and captures are copied at the moment of the call.
 */
export class SojournMap<Value> {
  readonly #scope: Scope;

  constructor(scope: Scope) {
    this.#scope = scope;
  }

  get name(): string {
    return this.#scope.map;
  }

  /** The same map, with these captures declared for every function that is passed through it. */
  with(captures: Captures): SojournMap<Value> {
    check('The captures', captures, CAPTURES);
    return new SojournMap(this.#scope.with(captures));
  }

  get(key: string): Promise<Value | undefined> {
    return this.#ask(this.get, readValue<Value>, () => [Up.Get, 0, this.name, this.#key(key)]);
  }

  /** In the order asked, with `undefined` for a missing key. */
  async getMany(keys: Iterable<string>): Promise<(Value | undefined)[]> {
    check('The keys of getMany', keys, ITERABLE);
    const batches = [...inBatches(keys, (key) => this.#key(key))];
    const replies = batches.map((batch) =>
      this.#ask(this.getMany, readValues<Value>, () => [Up.GetMany, 0, this.name, batch]),
    );
    return (await Promise.all(replies)).flat();
  }

  has(key: string): Promise<boolean> {
    return this.#ask(this.has, readAsIs<boolean>, () => [Up.Has, 0, this.name, this.#key(key)]);
  }

  size(): Promise<number> {
    return this.#ask(this.size, readAsIs<number>, () => [Up.Size, 0, this.name]);
  }

  set(key: string, value: Value, options?: SetOptions): Promise<void> {
    return this.#ask(this.set, readNothing, () => {
      checkOptions('set', options, SET_RULES);
      const ttlMs = Math.ceil(options?.ttlMs ?? 0);
      return [Up.Set, 0, this.name, this.#key(key), this.#value(value, 'value'), ttlMs];
    });
  }

  /**
   * Writes in batches, each of them atomic. An array, `Map` or `Set` is copied and checked whole
   * before anything is sent; any other iterable is read as the writing goes on.
   */
  setMany(entries: Iterable<readonly [key: string, value: Value]>): Promise<void> {
    try {
      check('The entries of setMany', entries, ITERABLE);
      const lazy = inBatches(entries, (entry, index) => this.#entry(entry, index));
      const isWhole = Array.isArray(entries) || entries instanceof Map || entries instanceof Set;
      const batches = isWhole ? readAhead(lazy) : lazy;
      const site = captureSite(this.setMany);
      return new BulkWrite(this.#scope.requests, this.name, batches, site).promise;
    } catch (error) {
      return Promise.reject(fromCaller(error, this.setMany));
    }
  }

  /** Resolves to whether the key was there. */
  delete(key: string): Promise<boolean> {
    return this.#ask(this.delete, readAsIs<boolean>, () => [
      Up.Delete,
      0,
      this.name,
      this.#key(key),
    ]);
  }

  clear(): Promise<void> {
    return this.#ask(this.clear, readNothing, () => [Up.Clear, 0, this.name]);
  }

  /** Runs `visitor` on one value, and never writes. For a missing key it does not run. */
  applyToKey<Result>(key: string, visitor: Visitor<Value, Result>): Promise<Result | undefined> {
    return this.#ask(this.applyToKey, readValue<Result>, () => [
      Up.ApplyToKey,
      0,
      this.name,
      this.#key(key),
      this.#scope.pack('The visitor of applyToKey', visitor),
    ]);
  }

  /** Changes one value atomically, and keeps its TTL. Resolves to the new value. */
  updateKey<Result = Value>(
    key: string,
    updater: Updater<Value>,
    options?: UpdateKeyOptions<Value, Result>,
  ): Promise<NoInfer<Result>> {
    return this.#ask(this.updateKey, readValue<Result>, () => {
      checkOptions('updateKey', options, UPDATE_RULES);
      const scope = this.#scope;
      return [
        Up.UpdateKey,
        0,
        this.name,
        this.#key(key),
        scope.pack('The visitor of updateKey', updater),
        options?.initial === undefined ? null : scope.encode(options.initial, 'initial'),
        options?.returning ? scope.pack('The option returning', options.returning) : null,
      ];
    });
  }

  /** Runs `visitor` on one snapshot of the whole map. It pays only for the keys that it reads. */
  applyTo<Result>(visitor: (map: MapReader<Value>) => Result): Promise<Result> {
    return this.#ask(this.applyTo, readValue<Result>, () => [
      Up.ApplyTo,
      0,
      this.name,
      this.#scope.pack('The visitor of applyTo', visitor),
    ]);
  }

  /** A serializable transaction over any keys of this map. A throw undoes all of it. */
  update<Result>(visitor: (map: MapTransaction<Value>) => Result): Promise<Result> {
    return this.#ask(this.update, readValue<Result>, () => [
      Up.Update,
      0,
      this.name,
      this.#scope.pack('The visitor of update', visitor),
    ]);
  }

  query(options?: QueryOptions): Query<Value> {
    return new Query(Pipeline.over(this.#scope, options));
  }

  /** Short for `query().subscribe(listener, options)`. */
  subscribe(
    listener: (change: Change<Value>) => unknown,
    options?: SubscribeOptions,
  ): Promise<Subscription> {
    return this.query().subscribe(listener, options);
  }

  #ask<Result>(entry: Entry, read: Reader<Result>, prepare: () => Draft): Promise<Result> {
    return ask(this.#scope.requests, entry, read, prepare);
  }

  #key(key: string): string {
    checkKey(key, this.#scope.requests.limits.keyBytes);
    return key;
  }

  #value(value: Value, path: string): Uint8Array {
    if (value !== undefined) return this.#scope.encode(value, path);
    throw invalid(`Cannot store undefined (${path}). Store null, or delete the key.`);
  }

  #entry(entry: readonly [string, Value], index: number): WireEntry {
    check('Each entry of setMany', entry, PAIR);
    return [this.#key(entry[0]), this.#value(entry[1], `entries[${index}][1]`), 0];
  }
}

/** Takes all of `batches` now. They wait packed, as a few buffers and not millions of objects. */
function readAhead(batches: Iterable<WireEntry[]>): Iterator<WireEntry[], void> {
  const packed = Array.from(batches, (batch) => encodeFrame(batch)).reverse();
  return {
    next: () => {
      const frame = packed.pop();
      return frame
        ? { value: decodeFrame(frame) as WireEntry[] }
        : { done: true, value: undefined };
    },
  };
}
