import type { Packed } from '@sojourn/serializer/internal';
import { type Terminal, Up } from '@sojourn/serializer/protocol';
import { onAbort } from './calls/abort.js';
import type { Draft } from './calls/call.js';
import { type CallSite, captureSite } from './calls/call-site.js';
import { Reply, readValue } from './calls/reply.js';
import type { MapContext } from './context.js';
import type { Watch, WatchOptions } from './live/listen.js';
import { watch } from './live/watch.js';
import type { Plan } from './query-plan.js';
import { explainRefusal } from './stays.js';

export type FullPlan = Plan & { readonly terminal: Terminal<Packed> };

export interface QueryParts {
  readonly context: MapContext;
  /** Throws if the query has a mistake. */
  readonly plan: () => FullPlan;
}

// A program may make a query with the CommonJS build, and hand it to the hook of the ES module one.
const PARTS = Symbol.for('sojourn.query');

/** Undefined unless `value` is a `QueryResult`. */
export function partsOfQuery(value: unknown): QueryParts | undefined {
  return (value as { [PARTS]?: QueryParts } | null | undefined)?.[PARTS];
}

/**
 * The result of a query. Nothing is sent until it is awaited, which runs it once, or watched. If it is
 * awaited in the tick that made it, it keeps its place among the client's calls.
 */
export class QueryResult<Result> implements Promise<Result> {
  readonly [Symbol.toStringTag]: string = 'QueryResult';
  readonly #context: MapContext;
  readonly #plan: () => FullPlan;
  readonly #site: CallSite | undefined;
  readonly #place: number;
  #promise: Promise<Result> | undefined;

  static {
    Object.defineProperty(QueryResult.prototype, PARTS, {
      get(this: QueryResult<unknown>): QueryParts {
        return { context: this.#context, plan: this.#plan };
      },
    });
  }

  constructor(context: MapContext, plan: () => FullPlan, site: CallSite | undefined) {
    this.#context = context;
    this.#plan = plan;
    this.#site = site;
    this.#place = context.requests.places.reserve();
  }

  /**
   * Calls `listener` with the result now, resolves, and goes on with each different result. Writes
   * that come close together may give one call.
   */
  async watch(listener: (result: Result) => unknown, options?: WatchOptions): Promise<Watch> {
    const source = {
      requests: this.#context.requests,
      site: captureSite(this.watch),
      signals: this.#plan().signals,
      draft: (): Draft => this.#draft(Up.Watch),
    };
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
    const { requests } = this.#context;
    const draft = this.#draft(Up.Query);
    const reply = new Reply(draft, requests.deadline(), readValue<Result>, this.#site);
    reply.place = this.#place;
    const stopListening = onAbort(this.#plan().signals, (reason) => {
      if (reply.settled) return;
      requests.cancel(reply);
      reply.abort(reason);
    });
    return reply.submitTo(requests).finally(stopListening);
  }

  #draft(tag: typeof Up.Query | typeof Up.Watch): Draft {
    const { range, stages, terminal } = this.#plan();
    return [tag, 0, this.#context.map, range, stages, terminal];
  }
}

explainRefusal(QueryResult, 'a query', 'Await its result first, and pass that.');
