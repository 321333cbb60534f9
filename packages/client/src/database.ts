// biome-ignore-all lint/complexity/noArguments: an option that the types forbid must not be ignored
import type { Captures } from '@sojourn/serializer';
import { check, invalid, isObject, type Rule, refuseOptions } from '@sojourn/serializer/arguments';
import { checkKey, Up } from '@sojourn/serializer/protocol';
import { clock } from '#platform';
import type { Draft } from './calls/call.js';
import { captureSiteIfCheap, type Entry, onBehalfOf } from './calls/call-site.js';
import { ask, readValue } from './calls/reply.js';
import type { CallContext } from './context.js';
import { caughtUp } from './live/caught-up.js';
import { contextOf, SojournMap } from './map.js';
import { settleNow } from './query-plan.js';
import { QueryResult, type ResultPlan } from './query-result.js';
import { explainRefusal, USE_A_TRANSACTION } from './stays.js';
import type { MapReader, MapTransaction, Sync } from './visitor-types.js';

/** A map of any values. `SojournMap<unknown>` would not do: a map both takes and gives its values. */
type AnyMap = Pick<SojournMap<unknown>, 'name' | 'size' | 'clear'>;

/** The maps of a transaction: `{ stock, orders }` or `[stock, orders]`. */
export type TransactionMaps<Maps> = { readonly [Name in keyof Maps]: AnyMap };

type ValueOf<Map> = Map extends SojournMap<infer Value> ? Value : never;

/** What the visitor of `db.applyTo` or `db.view` gets. */
export type MapReaders<Maps> = { readonly [Name in keyof Maps]: MapReader<ValueOf<Maps[Name]>> };

/** What the visitor of `db.update` gets. */
export type MapTransactions<Maps> = {
  readonly [Name in keyof Maps]: MapTransaction<ValueOf<Maps[Name]>>;
};

const MAPS: Rule = [
  'an object of maps such as { stock, orders }, or an array of them',
  (value) => isObject(value) && !(value instanceof SojournMap),
];
const MAP: Rule = ['a map from db.map(name)', (value) => value instanceof SojournMap];

/** All the maps of a client, with some captures declared. */
export class Database {
  readonly #context: CallContext;

  constructor(context: CallContext) {
    this.#context = context;
  }

  /** Declares captures for `update`, `applyTo` and `view`, and for the maps that the result hands out. */
  with(captures: Captures): Database {
    return new Database(this.#context.with(captures));
  }

  /** Sends nothing: a map exists as long as it has entries. `Value` is not checked at run time. */
  map<Value = unknown>(name: string): SojournMap<Value> {
    checkKey(name, this.#context.requests.limits.keyBytes, "A map's name");
    return new SojournMap(this.#context.on(name));
  }

  /** Runs `visitor` on one snapshot of several maps. It pays only for the keys that it reads. */
  applyTo<const Maps extends TransactionMaps<Maps>, Result, Later = never>(
    maps: Maps,
    visitor: Sync<[maps: MapReaders<Maps>], Result, Later>,
  ): Promise<Result> {
    return ask(this.#context.requests, this.applyTo, readValue<Result>, () =>
      this.#draft(Up.ApplyTo, 'applyTo', maps, visitor, arguments[2]),
    );
  }

  /**
   * A result that `visitor` works out from several maps at one moment. Await it to run it once, as
   * `applyTo` does. Watch it to get a new result whenever a write changes what it has read.
   */
  view<const Maps extends TransactionMaps<Maps>, Result, Later = never>(
    maps: Maps,
    visitor: Sync<[maps: MapReaders<Maps>], Result, Later>,
  ): QueryResult<Result> {
    const plan = settleNow((): ResultPlan => {
      const draft = (): Draft => this.#draft(Up.ApplyTo, 'view', maps, visitor, arguments[2]);
      return { request: onBehalfOf(this.view, draft), watchTag: Up.View, signals: [] };
    });
    const { requests } = this.#context;
    return new QueryResult(
      requests,
      plan,
      captureSiteIfCheap(this.view, clock.now(), requests.unsettled),
    );
  }

  /**
   * Resolves once every open watch and subscription of this client has shown each write that was
   * acknowledged, to any client, before this call. A listener must not wait for it.
   */
  caughtUp(): Promise<void> {
    return caughtUp(this.#context.requests, this.caughtUp);
  }

  /** A serializable transaction over any keys of several maps. A throw undoes all of it. */
  update<const Maps extends TransactionMaps<Maps>, Result, Later = never>(
    maps: Maps,
    visitor: Sync<[maps: MapTransactions<Maps>], Result, Later>,
  ): Promise<Result> {
    return ask(this.#context.requests, this.update, readValue<Result>, () =>
      this.#draft(Up.Update, 'update', maps, visitor, arguments[2]),
    );
  }

  #draft(
    tag: (typeof Up)['ApplyTo' | 'Update'],
    method: string,
    maps: object,
    visitor: Entry,
    extra: unknown,
  ): Draft {
    refuseOptions(`db.${method}`, extra);
    check(`The maps of db.${method}`, maps, MAPS);
    const fields = Object.entries(Array.isArray(maps) ? Array.from(maps) : maps);
    if (fields.length === 0) throw invalid(`db.${method} needs a map, as in { stock, orders }.`);
    const names = fields.map(([field, map]) => {
      const what = `${JSON.stringify(field)} among the maps of db.${method}`;
      check(what, map, MAP);
      if (contextOf(map).requests === this.#context.requests) return contextOf(map).map;
      throw invalid(`${what} belongs to another client. Take all of them from this one.`);
    });
    const packed = this.#context.pack(`The visitor of db.${method}`, visitor);
    return [tag, 0, names, Array.isArray(maps) ? 'array' : fields.map(([field]) => field), packed];
  }
}

explainRefusal(Database, 'a client', USE_A_TRANSACTION);
