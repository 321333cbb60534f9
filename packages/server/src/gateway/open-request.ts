import { setMaxListeners } from 'node:events';
import {
  CREDIT_WINDOW,
  Down,
  type LogLine,
  type ServerMessage,
  type WireChange,
  type WireEntry,
} from '@sojourn/serializer/protocol';
import { ABANDONED } from '../base/errors.js';
import type { Caller } from '../engine/caller.js';
import { diff, patchBytes } from '../live/diff.js';
import type { ChangeEvent, ResponseStream } from '../query/requester.js';
import type { Quota } from '../sandbox/quota.js';
import type { Rows } from '../store/store.js';
import { bytesOfItems, type Outbox } from './outbox.js';

/** A request that is under way outside the engine: a query, stream, subscription, watch or dump. */
export class OpenRequest implements ResponseStream {
  readonly id: number;
  readonly tag: number;
  readonly quota: Quota;
  isAbandoned = false;
  catchUp?: NonNullable<ResponseStream['catchUp']>;
  readonly #caller: Caller;
  readonly #outbox: Outbox;
  /** Made on demand: it costs a tenth of a short query. */
  #controller: AbortController | undefined;
  #owed = 0;
  #resume: (() => void) | undefined;
  readonly #wake = (): void => this.#resume?.();

  constructor(id: number, tag: number, caller: Caller, outbox: Outbox) {
    this.id = id;
    this.tag = tag;
    this.quota = caller.quota;
    this.#caller = caller;
    this.#outbox = outbox;
  }

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController();
      setMaxListeners(0, this.#controller.signal);
    }
    if (this.isAbandoned) this.#controller.abort(ABANDONED);
    return this.#controller.signal;
  }

  get hasRoom(): boolean {
    return this.#owed < CREDIT_WINDOW && !this.#outbox.congested;
  }

  async room(): Promise<void> {
    while (!this.hasRoom && !this.isAbandoned) {
      if (this.#outbox.congested) this.#caller.onWake(this.#wake);
      const earlier = this.#resume;
      await new Promise<void>((resolve) => {
        this.#resume = () => {
          this.#resume = undefined;
          earlier?.();
          resolve();
        };
      });
    }
    this.signal.throwIfAborted();
  }

  /** Resolves early if the request ends. */
  async untilEnd(work: Promise<void>): Promise<void> {
    const { signal } = this;
    await new Promise<void>((resolve, reject) => {
      const end = (): void => resolve();
      signal.addEventListener('abort', end);
      if (signal.aborted) end();
      work.then(resolve, reject).finally(() => signal.removeEventListener('abort', end));
    });
  }

  sendItems(items: Uint8Array[]): void {
    const cost = bytesOfItems(items);
    this.#send([Down.Items, this.id, cost, items], cost);
  }

  sendResult(result: Uint8Array, previous: Uint8Array | undefined): void {
    const pieces = previous && diff(previous, result);
    // A patch costs as much as its result, or a slow listener would fall thousands of results behind.
    const cost = bytesOfItems([result]);
    if (pieces) this.#send([Down.Patch, this.id, cost, pieces], cost, patchBytes(pieces));
    else this.sendItems([result]);
  }

  sendChanges(events: readonly ChangeEvent[]): void {
    const changes = events.map(
      ({ cursor, key, value, previous }): WireChange => [cursor, key, value, previous],
    );
    const cost = changes.reduce((total, change) => total + bytesOfItems(change), 0);
    this.#send([Down.Changes, this.id, cost, changes], cost);
  }

  sendEntries(map: string, { keys, values, expiries }: Rows): void {
    const entries = keys.map((key, row) => [key, values[row], expiries[row]] as WireEntry);
    const cost = bytesOfItems(keys) + bytesOfItems(values);
    this.#send([Down.Entries, this.id, cost, map, entries], cost);
  }

  sendDefinitions(map: string, indexes: Uint8Array[], triggers: Uint8Array[]): void {
    const cost = bytesOfItems([...indexes, ...triggers]);
    // A client that does not know triggers refuses the longer message, and so saves no backup that lacks them.
    const more = triggers.length > 0 ? ([triggers] as const) : ([] as const);
    this.#send([Down.Definitions, this.id, cost, map, indexes, ...more], cost);
  }

  sendReady(cursor: string): void {
    this.#send([Down.Ready, this.id, cursor], 0);
  }

  sendProgress(cursor: string): void {
    this.#send([Down.Progress, this.id, cursor], 0);
  }

  print(lines: LogLine[]): void {
    if (!this.isAbandoned) this.#caller.print(this.id, lines);
  }

  credit(cost: number): void {
    this.#owed = Math.max(0, this.#owed - cost);
    this.#wake();
  }

  abandon(): void {
    this.isAbandoned = true;
    this.#controller?.abort(ABANDONED);
    this.#wake();
  }

  #send(message: ServerMessage, cost: number, bytes = cost): void {
    if (this.isAbandoned) return;
    this.#owed += cost;
    this.#outbox.send(message, bytes);
  }
}
