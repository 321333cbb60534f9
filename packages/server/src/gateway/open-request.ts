import { CREDIT_WINDOW, type LogLine, type ServerMessage } from '@sojourn/serializer/protocol';
import type { Caller } from '../engine/caller.js';
import { ABANDONED } from '../errors.js';
import type { Channel } from '../query/requester.js';
import type { Tenant } from '../sandbox/tenant.js';
import type { Outbox } from './outbox.js';

/** A request that is under way outside the engine: a query, stream, subscription, watch or dump. */
export class OpenRequest implements Channel {
  readonly id: number;
  readonly tag: number;
  readonly tenant: Tenant;
  readonly #caller: Caller;
  readonly #outbox: Outbox;
  readonly #controller = new AbortController();
  #owed = 0;
  #resume: (() => void) | undefined;
  readonly #wake = (): void => this.#resume?.();

  constructor(id: number, tag: number, caller: Caller, outbox: Outbox) {
    this.id = id;
    this.tag = tag;
    this.tenant = caller.tenant;
    this.#caller = caller;
    this.#outbox = outbox;
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  get hasRoom(): boolean {
    return this.#owed < CREDIT_WINDOW && !this.#outbox.congested;
  }

  async room(): Promise<void> {
    while (!this.hasRoom && !this.signal.aborted) {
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

  send(message: ServerMessage, cost: number): void {
    if (this.signal.aborted) return;
    this.#owed += cost;
    this.#outbox.send(message, cost);
  }

  print(lines: LogLine[]): void {
    if (!this.signal.aborted) this.#caller.print(this.id, lines);
  }

  credit(cost: number): void {
    this.#owed = Math.max(0, this.#owed - cost);
    this.#wake();
  }

  abandon(): void {
    this.#controller.abort(ABANDONED);
    this.#wake();
  }
}
