import type { Up } from '@sojourn/serializer/protocol';
import { onAbort } from './calls/abort.js';
import type { Draft } from './calls/call.js';
import { type CallSite, captureSite } from './calls/call-site.js';
import { Reply, readValue } from './calls/reply.js';
import type { Requests } from './calls/requests.js';
import type { Watch, WatchOptions } from './live/listen.js';
import { watch } from './live/watch.js';
import { explainRefusal } from './stays.js';

/** A query with its terminal, or a view. */
export interface ResultPlan {
  /** The request that runs it once. Its id is never set. */
  readonly request: Draft;
  /** The tag that makes a watch of that request. */
  readonly watchTag: (typeof Up)['Watch' | 'View'];
  readonly signals: readonly AbortSignal[];
}

export interface QueryParts {
  readonly requests: Requests;
  /** Throws if the query has a mistake. */
  readonly plan: () => ResultPlan;
}

// A program may make a query with the CommonJS build, and hand it to the hook of the ES module one.
const PARTS = Symbol.for('sojourn.query');

/** Undefined unless `value` is a `QueryResult`. */
export function partsOfQuery(value: unknown): QueryParts | undefined {
  return (value as { [PARTS]?: QueryParts } | null | undefined)?.[PARTS];
}

/**
 * The result of a query or a view. Nothing is sent until it is awaited, which runs it once, or watched. If it is
 * awaited in the tick that made it, it keeps its place among the client's calls.
 */
export class QueryResult<Result> implements Promise<Result> {
  readonly [Symbol.toStringTag]: string = 'QueryResult';
  readonly #requests: Requests;
  readonly #plan: () => ResultPlan;
  readonly #site: CallSite | undefined;
  readonly #place: number;
  #promise: Promise<Result> | undefined;

  static {
    Object.defineProperty(QueryResult.prototype, PARTS, {
      get(this: QueryResult<unknown>): QueryParts {
        return { requests: this.#requests, plan: this.#plan };
      },
    });
  }

  constructor(requests: Requests, plan: () => ResultPlan, site: CallSite | undefined) {
    this.#requests = requests;
    this.#plan = plan;
    this.#site = site;
    this.#place = requests.places.reserve();
  }

  /**
   * Calls `listener` with the result now, resolves, and goes on with each different result. Writes
   * that come close together may give one call.
   */
  async watch(listener: (result: Result) => unknown, options?: WatchOptions): Promise<Watch> {
    const { request, watchTag, signals } = this.#plan();
    const draft = (): Draft => [watchTag, ...request.slice(1)] as Draft;
    const source = { requests: this.#requests, site: captureSite(this.watch), signals, draft };
    return watch(source, listener, options);
  }

  // biome-ignore lint/suspicious/noThenProperty: this class is meant to be awaited.
  then<Fulfilled = Result, Rejected = never>(
    onFulfilled?: ((result: Result) => Fulfilled | PromiseLike<Fulfilled>) | null,
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Fulfilled | Rejected> {
    this.#promise ??= this.#run();
    return this.#promise.then(onFulfilled, onRejected);
  }

  catch<Rejected = never>(
    onRejected?: ((reason: unknown) => Rejected | PromiseLike<Rejected>) | null,
  ): Promise<Result | Rejected> {
    return this.then(undefined, onRejected);
  }

  finally(onSettled?: (() => void) | null): Promise<Result> {
    return this.then().finally(onSettled);
  }

  async #run(): Promise<Result> {
    const requests = this.#requests;
    const { request, signals } = this.#plan();
    const reply = new Reply([...request], requests.deadline(), readValue<Result>, this.#site);
    reply.place = this.#place;
    const stopListening = onAbort(signals, (reason) => {
      if (reply.settled) return;
      requests.cancel(reply);
      reply.abort(reason);
    });
    return reply.submitTo(requests).finally(stopListening);
  }
}

explainRefusal(QueryResult, 'a query', 'Await its result first, and pass that.');
