// biome-ignore-all lint/complexity/noArguments: an option that the types forbid must not be ignored
import type { Captures } from '@sojourn/serializer';
import {
  ANYTHING,
  check,
  checkOptions,
  duration,
  FLAG,
  FUNCTION,
  ITERABLE,
  invalid,
  type Rule,
  refuseOptions,
} from '@sojourn/serializer/arguments';
import {
  checkKey,
  decodeFrame,
  encodeFrame,
  type Payload,
  Up,
  type WireEntry,
} from '@sojourn/serializer/protocol';
import { BulkWrite, inBatches } from './calls/bulk-write.js';
import type { Draft } from './calls/call.js';
import { captureSite, type Entry, fromCaller } from './calls/call-site.js';
import { ask, type Reader, readAsIs, readValue } from './calls/reply.js';
import type { MapContext } from './context.js';
import { buildIndex, INDEX_RULES, type IndexInfo, type IndexOptions } from './indexes.js';
import type { Change, SubscribeOptions, Subscription } from './live/subscription.js';
import { type MapTransactions, readMaps, type TransactionMaps } from './named-maps.js';
import { Query } from './query.js';
import { type IndexQueryOptions, PlanBuilder, type QueryOptions } from './query-plan.js';
import { explainRefusal, USE_A_TRANSACTION } from './stays.js';
import type { TriggerChange, TriggerInfo } from './triggers.js';
import type {
  MapReader,
  MapTransaction,
  SetOptions,
  Sync,
  SyncVisitor,
  Updater,
} from './visitor-types.js';

export interface UpdateKeyOptions<Value, Result = Value, Later = never> {
  /** What a missing key starts from. Without it, a missing key is `KEY_NOT_FOUND`. */
  initial?: Value | undefined;
  /** Picks what to send back in place of the whole new value. */
  returning?: SyncVisitor<Value, Result, Later> | undefined;
  /** Gives an entry that has no expiry this one: a fixed window. */
  ttlMs?: number | undefined;
  /** With `ttlMs`: every call does, which makes a sliding window. */
  renewTtl?: boolean | undefined;
}

export type TtlOptions = Pick<SetOptions, 'ttlMs'>;

// A thousand years: the time of expiry must stay a safe integer.
const TTL = duration(1000 * 365 * 86_400_000);
const TTL_RULES = { ttlMs: TTL };
const SET_RULES = { ttlMs: TTL, keepTtl: FLAG };
const UPDATE_RULES = { initial: ANYTHING, returning: FUNCTION, ttlMs: TTL, renewTtl: FLAG };
const TTL_OR_NULL: Rule = [`${TTL[0]}, or null`, (value) => value === null || TTL[1](value)];
const NO_OPTIONS: UpdateKeyOptions<never> = {};
const PAIR: Rule = ['a [key, value] pair', (entry) => Array.isArray(entry) && entry.length === 2];

function readNothing(): void {}

function readTtl(payload: Payload): number | null | undefined {
  return payload === false ? undefined : (payload as number | null);
}

function readValues<Value>(payload: Payload): (Value | undefined)[] {
  return (payload as (Uint8Array | null)[]).map(readValue<Value>);
}

/** The way past the public interface, for transactions across maps. Undefined for what is no map. */
export let contextOf: (map: unknown) => MapContext | undefined;

/**
 * A named map on the server, ordered by key. Calls on one key take effect in the order made, awaited
 * or not. Values and captures are copied at the moment of the call.
 */
export class SojournMap<Value> {
  readonly #context: MapContext;

  static {
    contextOf = (map) => (map instanceof SojournMap ? map.#context : undefined);
  }

  constructor(context: MapContext) {
    this.#context = context;
  }

  get name(): string {
    return this.#context.map;
  }

  /** The same map, with these captures declared for every function that is passed through it. */
  with(captures: Captures): SojournMap<Value> {
    return new SojournMap(this.#context.with(captures));
  }

  get(key: string): Promise<Value | undefined> {
    return this.#ask(
      this.get,
      readValue<Value>,
      () => [Up.Get, 0, this.name, this.#key(key)],
      arguments[1],
    );
  }

  /** In the order asked, with `undefined` for a missing key. */
  async getMany(keys: Iterable<string>): Promise<(Value | undefined)[]> {
    check('The keys of getMany', keys, ITERABLE);
    refuseOptions('getMany', arguments[1]);
    const batches = [...inBatches(keys, (key) => this.#key(key))];
    const replies = batches.map((batch) =>
      this.#ask(this.getMany, readValues<Value>, () => [Up.GetMany, 0, this.name, batch]),
    );
    return (await Promise.all(replies)).flat();
  }

  has(key: string): Promise<boolean> {
    return this.#ask(
      this.has,
      readAsIs<boolean>,
      () => [Up.Has, 0, this.name, this.#key(key)],
      arguments[1],
    );
  }

  size(): Promise<number> {
    return this.#ask(this.size, readAsIs<number>, () => [Up.Size, 0, this.name], arguments[0]);
  }

  set(key: string, value: Value, options?: SetOptions): Promise<void> {
    return this.#ask(this.set, readNothing, () => {
      checkOptions('set', options, SET_RULES);
      const ttlMs = Math.ceil(options?.ttlMs ?? 0);
      if (!options?.keepTtl)
        return [Up.Set, 0, this.name, this.#key(key), this.#value(value, 'value'), ttlMs];
      if (ttlMs > 0) throw invalid('set takes ttlMs or keepTtl, not both.');
      return [Up.SetKeepingTtl, 0, this.name, this.#key(key), this.#value(value, 'value')];
    });
  }

  /** Resolves to whether it wrote. */
  setIfAbsent(key: string, value: Value, options?: TtlOptions): Promise<boolean> {
    return this.#ask(this.setIfAbsent, readAsIs<boolean>, () => {
      checkOptions('setIfAbsent', options, TTL_RULES);
      const ttlMs = Math.ceil(options?.ttlMs ?? 0);
      return [Up.SetIfAbsent, 0, this.name, this.#key(key), this.#value(value, 'value'), ttlMs];
    });
  }

  /** Milliseconds left, `null` for no expiry, or `undefined` for a missing key. */
  ttl(key: string): Promise<number | null | undefined> {
    return this.#ask(this.ttl, readTtl, () => [Up.Ttl, 0, this.name, this.#key(key)], arguments[1]);
  }

  /** Sets the entry's expiry, or with `null` removes it. Resolves to whether the key was there. */
  expire(key: string, ttlMs: number | null): Promise<boolean> {
    return this.#ask(
      this.expire,
      readAsIs<boolean>,
      () => {
        check('The time of expire', ttlMs, TTL_OR_NULL);
        return [Up.Expire, 0, this.name, this.#key(key), Math.ceil(ttlMs ?? 0)];
      },
      arguments[2],
    );
  }

  /**
   * Writes in batches, each of them atomic. An array, `Map` or `Set` is copied and checked whole
   * before anything is sent; any other iterable is read as the writing goes on.
   */
  setMany(
    entries: Iterable<readonly [key: string, value: Value]>,
    options?: TtlOptions,
  ): Promise<void> {
    try {
      checkOptions('setMany', options, TTL_RULES);
      check('The entries of setMany', entries, ITERABLE);
      const lazy = inBatches(entries, (entry, index) => this.#entry(entry, index));
      const isWhole = Array.isArray(entries) || entries instanceof Map || entries instanceof Set;
      const batches = isWhole ? readAhead(lazy) : lazy;
      const site = captureSite(this.setMany);
      const target = { map: this.name, ttlMs: Math.ceil(options?.ttlMs ?? 0) };
      return new BulkWrite(this.#context.requests, target, batches, site).promise;
    } catch (error) {
      return Promise.reject(fromCaller(error, this.setMany));
    }
  }

  /** Resolves to whether the key was there. */
  delete(key: string): Promise<boolean> {
    return this.#ask(
      this.delete,
      readAsIs<boolean>,
      () => [Up.Delete, 0, this.name, this.#key(key)],
      arguments[1],
    );
  }

  clear(): Promise<void> {
    return this.#ask(this.clear, readNothing, () => [Up.Clear, 0, this.name], arguments[0]);
  }

  /** Runs `visitor` on one value, and never writes. For a missing key it does not run. */
  applyToKey<Result, Later = never>(
    key: string,
    visitor: SyncVisitor<Value, Result, Later>,
  ): Promise<Result | undefined> {
    return this.#ask(
      this.applyToKey,
      readValue<Result>,
      () => [
        Up.ApplyToKey,
        0,
        this.name,
        this.#key(key),
        this.#context.pack('The visitor of applyToKey', visitor),
      ],
      arguments[2],
    );
  }

  /** Changes one value atomically, and keeps its expiry. Resolves to the new value. */
  updateKey<Result = Value, Later = never>(
    key: string,
    updater: Updater<Value>,
    options?: UpdateKeyOptions<Value, Result, Later>,
  ): Promise<NoInfer<Result>> {
    return this.#ask(this.updateKey, readValue<Result>, () => {
      checkOptions('updateKey', options, UPDATE_RULES);
      const context = this.#context;
      const { ttlMs, renewTtl = false } = options ?? NO_OPTIONS;
      if (renewTtl && ttlMs === undefined)
        throw invalid('The option renewTtl of updateKey needs ttlMs.');
      const draft: Draft = [
        Up.UpdateKey,
        0,
        this.name,
        this.#key(key),
        context.pack('The visitor of updateKey', updater),
        options?.initial === undefined ? null : context.encode(options.initial, 'initial'),
        options?.returning ? context.pack('The option returning', options.returning) : null,
      ];
      if (ttlMs !== undefined) draft[7] = [Math.ceil(ttlMs), renewTtl];
      return draft;
    });
  }

  /** Runs `visitor` on one snapshot of the whole map. It pays only for the keys that it reads. */
  applyTo<Result, Later = never>(
    visitor: Sync<[map: MapReader<Value>], Result, Later>,
  ): Promise<Result> {
    return this.#ask(
      this.applyTo,
      readValue<Result>,
      () => [
        Up.ApplyTo,
        0,
        [this.name],
        'one',
        this.#context.pack('The visitor of applyTo', visitor),
      ],
      arguments[1],
    );
  }

  /** A serializable transaction over any keys of this map. A throw undoes all of it. */
  update<Result, Later = never>(
    visitor: Sync<[map: MapTransaction<Value>], Result, Later>,
  ): Promise<Result> {
    return this.#ask(
      this.update,
      readValue<Result>,
      () => [
        Up.Update,
        0,
        [this.name],
        'one',
        this.#context.pack('The visitor of update', visitor),
      ],
      arguments[1],
    );
  }

  /**
   * Resolves once the index is built. Filters and sorts that fit `keyOf` then use it by themselves.
   * With the same function and options again it changes nothing, so it can be called at each start.
   */
  createIndex<Result, Later = never>(
    name: string,
    keyOf: SyncVisitor<Value, Result, Later>,
    options?: IndexOptions,
  ): Promise<void> {
    try {
      checkOptions('createIndex', options, INDEX_RULES);
      const index = {
        map: this.name,
        name: this.#name('An index', name),
        keyOf: this.#context.pack('The function of createIndex', keyOf),
      };
      return buildIndex(
        this.#context.requests,
        index,
        options ?? {},
        captureSite(this.createIndex),
      );
    } catch (error) {
      return Promise.reject(fromCaller(error, this.createIndex));
    }
  }

  /** By name. */
  indexes(): Promise<IndexInfo[]> {
    return this.#ask(
      this.indexes,
      readValue<IndexInfo[]>,
      () => [Up.Indexes, 0, this.name],
      arguments[0],
    );
  }

  /** Resolves to whether it was there. */
  dropIndex(name: string): Promise<boolean> {
    return this.#ask(
      this.dropIndex,
      readAsIs<boolean>,
      () => [Up.DropIndex, 0, this.name, this.#name('An index', name)],
      arguments[1],
    );
  }

  /**
   * Stores a function that the server runs for each entry that changes, in the same commit, whoever
   * changes it. A throw undoes the change. It replaces any of that name, so it can be called at each start.
   */
  setTrigger<
    const Maps extends TransactionMaps<Maps>,
    Result,
    Later = never,
    Claims = Record<string, unknown>,
  >(
    name: string,
    maps: Maps,
    trigger: Sync<
      [change: TriggerChange<Value, Claims>, maps: MapTransactions<Maps>],
      Result,
      Later
    >,
  ): Promise<void> {
    return this.#ask(
      this.setTrigger,
      readNothing,
      () => [
        Up.SetTrigger,
        0,
        this.name,
        this.#name('A trigger', name),
        ...readMaps('setTrigger', maps, this.#context, contextOf),
        this.#context.pack('The function of setTrigger', trigger),
      ],
      arguments[3],
    );
  }

  /** By name, which is the order in which they run. */
  triggers(): Promise<TriggerInfo[]> {
    return this.#ask(
      this.triggers,
      readValue<TriggerInfo[]>,
      () => [Up.Triggers, 0, this.name],
      arguments[0],
    );
  }

  /** Resolves to whether it was there. */
  dropTrigger(name: string): Promise<boolean> {
    return this.#ask(
      this.dropTrigger,
      readAsIs<boolean>,
      () => [Up.DropTrigger, 0, this.name, this.#name('A trigger', name)],
      arguments[1],
    );
  }

  query(options?: QueryOptions | IndexQueryOptions): Query<Value> {
    return new Query(PlanBuilder.over(this.#context, options));
  }

  /** Short for `query().subscribe(listener, options)`. */
  subscribe(
    listener: (change: Change<Value>) => unknown,
    options?: SubscribeOptions,
  ): Promise<Subscription> {
    return this.query().subscribe(listener, options);
  }

  /** `extra` is what was passed after the method's last parameter. */
  #ask<Result>(
    entry: Entry,
    read: Reader<Result>,
    prepare: () => Draft,
    extra?: unknown,
  ): Promise<Result> {
    const refusing = (): Draft => {
      refuseOptions(entry.name, extra);
      return prepare();
    };
    return ask(this.#context.requests, entry, read, extra === undefined ? prepare : refusing);
  }

  #key(key: string): string {
    checkKey(key, this.#context.requests.limits.keyBytes);
    return key;
  }

  #name(of: 'An index' | 'A trigger', name: string): string {
    checkKey(name, this.#context.requests.limits.keyBytes, `${of}'s name`);
    return name;
  }

  #value(value: Value, path: string): Uint8Array {
    if (value !== undefined) return this.#context.encode(value, path);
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

explainRefusal(SojournMap, 'the handle of a map', USE_A_TRANSACTION);
