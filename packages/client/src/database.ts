// biome-ignore-all lint/complexity/noArguments: an option that the types forbid must not be ignored
import type { Captures } from '@sojourn/serializer';
import { invalid, refuseOptions } from '@sojourn/serializer/arguments';
import { checkKey, Up } from '@sojourn/serializer/protocol';
import { clock } from '#platform';
import type { Draft } from './calls/call.js';
import { captureSiteIfCheap, type Entry, onBehalfOf } from './calls/call-site.js';
import { ask, readValue } from './calls/reply.js';
import type { CallContext } from './context.js';
import { caughtUp } from './live/caught-up.js';
import { contextOf, SojournMap } from './map.js';
import {
  type MapReaders,
  type MapTransactions,
  readMaps,
  type TransactionMaps,
} from './named-maps.js';
import { settleNow } from './query-plan.js';
import { QueryResult, type ResultPlan } from './query-result.js';
import { explainRefusal, USE_A_TRANSACTION } from './stays.js';
import type { Sync } from './visitor-types.js';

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
    const [names, argument] = readMaps(`db.${method}`, maps, this.#context, contextOf);
    if (names.length === 0) throw invalid(`db.${method} needs a map, as in { stock, orders }.`);
    return [tag, 0, names, argument, this.#context.pack(`The visitor of db.${method}`, visitor)];
  }
}

explainRefusal(Database, 'a client', USE_A_TRANSACTION);
