import type { ErrorCode, SojournError } from '@sojourn/serializer';
import { Up } from '@sojourn/serializer/protocol';
import { clock } from '#platform';
import { isUnanswered } from '../calls/outcomes.js';
import type { Requests } from '../calls/requests.js';
import { backoffMs } from '../connection/settings.js';
import { type Cancel, soon } from '../platform/clock.js';
import type { QueryParts, QueryResult } from '../query-result.js';
import { StableItems } from './stable-items.js';
import { current, failed, type Live, LOADING } from './state.js';

/** A watch gives up on these before its first result. A component has no way to ask again. */
const TEMPORARY: readonly ErrorCode[] = ['DISCONNECTED', 'STORE_UNAVAILABLE', 'OVERLOADED'];

const watchesByClient = new WeakMap<Requests, Map<string, SharedWatch>>();

/** The one watch of all the components that show equal queries of one client. */
export class SharedWatch {
  state: Live<unknown> = LOADING;

  readonly #query: QueryResult<unknown>;
  readonly #requests: Requests;
  readonly #key: string;
  readonly #items: StableItems;
  readonly #listeners = new Set<() => void>();
  /** Undefined while no watch is open. */
  #controller: AbortController | undefined;
  #cancelRetry: Cancel | undefined;
  #failures = 0;

  /** For a render, which React may throw away, and which so must leave nothing behind. */
  static find(requests: Requests, key: string): SharedWatch | undefined {
    return watchesByClient.get(requests)?.get(key);
  }

  static of(query: QueryResult<unknown>, parts: QueryParts, key: string): SharedWatch {
    const { requests } = parts;
    const watches = watchesByClient.get(requests) ?? new Map<string, SharedWatch>();
    const watch = watches.get(key) ?? new SharedWatch(query, parts, key);
    watchesByClient.set(requests, watches.set(key, watch));
    return watch;
  }

  private constructor(query: QueryResult<unknown>, { requests, plan }: QueryParts, key: string) {
    this.#query = query;
    this.#requests = requests;
    this.#key = key;
    const { request } = plan();
    this.#items = new StableItems(request[0] === Up.Query ? request[5][0] : 'view');
    this.#requests.onLapse.add(this.#lapse);
  }

  /** Opens the watch, also after a failure. Returns the way to leave. */
  join(listener: () => void): () => void {
    this.#listeners.add(listener);
    const { lapse } = this.#requests;
    if (this.#controller === undefined && lapse) this.#lapse(lapse);
    else if (this.#controller === undefined) this.#open();
    return () => {
      this.#listeners.delete(listener);
      // StrictMode, and a component that takes another's place, join again before this runs.
      soon(() => this.#closeIfUnused());
    };
  }

  #open(): void {
    this.#stopRetrying();
    this.#controller = new AbortController();
    const { signal } = this.#controller;
    const onError = (error: SojournError): void => void (signal.aborted || this.#fail(error));
    this.#query.watch((result) => this.#receive(result), { signal, onError }).catch(onError);
  }

  /** A new watch brings the result back once the user has signed in again. */
  readonly #lapse = (reason: SojournError): void => {
    this.#controller?.abort();
    this.#controller = undefined;
    if (!this.#requests.isClosed) this.#open();
    this.#show(failed(reason));
  };

  #receive(result: unknown): void {
    this.#failures = 0;
    this.#items.restore(result);
    this.#show(current(result));
  }

  #fail(error: SojournError): void {
    const requests = this.#requests;
    this.#controller = undefined;
    if ((TEMPORARY.includes(error.code) || isUnanswered(error)) && !requests.isClosed) {
      const delayMs = backoffMs(requests.settings, this.#failures++);
      this.#cancelRetry = clock.after(delayMs, () => this.#open());
      requests.onClose.add(this.#stopRetrying);
    }
    this.#show(failed(requests.lapse ?? error));
  }

  readonly #stopRetrying = (): void => {
    this.#cancelRetry?.();
    this.#requests.onClose.delete(this.#stopRetrying);
  };

  #show(state: Live<unknown>): void {
    this.state = state;
    for (const listener of [...this.#listeners]) listener();
  }

  #closeIfUnused(): void {
    if (this.#listeners.size > 0 || SharedWatch.find(this.#requests, this.#key) !== this) return;
    watchesByClient.get(this.#requests)?.delete(this.#key);
    this.#requests.onLapse.delete(this.#lapse);
    this.#stopRetrying();
    this.#controller?.abort();
  }
}
