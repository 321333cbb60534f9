import type { Packed } from '@sojourn/serializer/internal';
import { type Terminal, Up } from '@sojourn/serializer/protocol';
import { onAbort } from './calls/abort.js';
import type { Draft } from './calls/call.js';
import { type CallSite, captureSite } from './calls/call-site.js';
import { Reply, readValue } from './calls/reply.js';
import type { Watch, WatchOptions } from './live/listen.js';
import { watch } from './live/watch.js';
import type { Plan } from './pipeline.js';
import type { Scope } from './scope.js';

type FullPlan = Plan & { readonly terminal: Terminal<Packed> };

/** The result of a query. Nothing is sent until it is awaited, which runs it once, or watched. */
export class QueryResult<Result> implements Promise<Result> {
  readonly [Symbol.toStringTag]: string = 'QueryResult';
  readonly #scope: Scope;
  readonly #plan: () => FullPlan;
  readonly #site: CallSite;
  #promise: Promise<Result> | undefined;

  constructor(scope: Scope, plan: () => FullPlan, site: CallSite) {
    this.#scope = scope;
    this.#plan = plan;
    this.#site = site;
  }

  /**
   * Calls `listener` with the result now, resolves, and goes on with each different result. Writes
   * that come close together may give one call.
   */
  async watch(listener: (result: Result) => unknown, options?: WatchOptions): Promise<Watch> {
    const source = {
      requests: this.#scope.requests,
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
    const { requests } = this.#scope;
    const draft = this.#draft(Up.Query);
    const reply = new Reply(draft, requests.deadline(), readValue<Result>, this.#site);
    const stopListening = onAbort(this.#plan().signals, (reason) => {
      if (reply.settled) return;
      requests.cancel(reply);
      reply.abort(reason);
    });
    requests.submit(reply);
    return reply.promise.finally(stopListening);
  }

  #draft(tag: typeof Up.Query | typeof Up.Watch): Draft {
    const { range, stages, terminal } = this.#plan();
    return [tag, 0, this.#scope.map, range, stages, terminal];
  }
}
