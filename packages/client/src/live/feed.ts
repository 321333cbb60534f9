import type { SojournError } from '@sojourn/serializer';
import { STORE_FULL } from '@sojourn/serializer/protocol';
import { clock } from '#platform';
import { onAbort } from '../calls/abort.js';
import type { Draft, Pushed } from '../calls/call.js';
import type { CallSite } from '../calls/call-site.js';
import { Channel, hasContent } from '../calls/channel.js';
import { clientClosed } from '../calls/outcomes.js';
import type { Requests } from '../calls/requests.js';
import { backoffMs } from '../connection/settings.js';

export interface FeedSource {
  readonly requests: Requests;
  readonly site: CallSite;
  readonly signals: readonly AbortSignal[];
  /** The request that carries on after everything that has been read. */
  draft(): Draft;
  /** Gets ready to start afresh after `CURSOR_EXPIRED`. Without it, that error ends the feed. */
  readonly reset?: (() => Promise<void>) | undefined;
}

/**
 * The messages of a subscription or a watch, across connections. It asks again only after its
 * reader has had all that arrived, so nothing is lost or repeated, and a stalled reader costs one
 * window of credit however often the connection drops.
 */
export class Feed {
  /** Set once its reader has caught up. From then on it outlasts any outage. */
  established = false;
  /** `reason` is for a user who is still waiting for it. */
  closed: { readonly reason?: unknown; readonly aborted?: true } | undefined;

  readonly #source: FeedSource;
  readonly #stopListening: () => void;
  #channel: Channel;
  /** Until when one that is not established waits for a failing store. */
  #deadline: number;
  #failures = 0;
  #endPause: (() => void) | undefined;
  /** How many of the channel's `arrived` messages the reader is done with. */
  #shown = 0;
  /** A loop over `changes` that has not begun has nobody to show them to. */
  #hasReader = false;
  /** Each waits until the reader is done with so many. That is infinite until a new channel has started. */
  #waiters: { count: number; resolve(): void }[] = [];

  constructor(source: FeedSource) {
    this.#source = source;
    this.#stopListening = onAbort(source.signals, (reason) =>
      this.close({ reason, aborted: true }),
    );
    this.#deadline = source.requests.deadline();
    this.#channel = this.#open(false);
    source.requests.onClose.add(this.#closeWithClient);
    source.requests.feeds.add(this);
  }

  /** The next message, or undefined once the feed is closed. */
  read(): Promise<Pushed | undefined> {
    this.#hasReader = true;
    return this.closed ? Promise.resolve(undefined) : this.#channel.read(this.#resume);
  }

  /** The reader has handed all of this message to the user. */
  noteShown(message: Pushed): void {
    if (hasContent(message)) this.#shown++;
    const { hasStarted, settled, arrived } = this.#channel;
    if (this.#waiters.length === 0) return;
    this.#waiters = this.#waiters.filter((waiter) => {
      if (hasStarted && !settled) waiter.count = Math.min(waiter.count, arrived);
      if (waiter.count <= this.#shown) waiter.resolve();
      return waiter.count > this.#shown;
    });
  }

  /** Resolves once the user has had what has arrived or, if the server has no such feed now, the start of the next. */
  async shown(): Promise<void> {
    const { hasStarted, settled, arrived } = this.#channel;
    const count = hasStarted && !settled ? arrived : Infinity;
    if (this.closed || !this.#hasReader || count <= this.#shown) return;
    await new Promise<void>((resolve) => void this.#waiters.push({ count, resolve }));
  }

  close(how: Feed['closed'] = {}): void {
    this.closed ??= how;
    this.#channel.cancel();
    this.#endPause?.();
    this.#stopListening();
    this.#source.requests.onClose.delete(this.#closeWithClient);
    this.#source.requests.feeds.delete(this);
    for (const { resolve } of this.#waiters.splice(0)) resolve();
  }

  readonly #closeWithClient = (): void => this.close({ reason: clientClosed() });

  readonly #resume = async (error: SojournError): Promise<Pushed | undefined> => {
    // The failure may come from within the bookkeeping of a lost connection, which must end first.
    await undefined;
    if (!this.closed) await this.#recover(error);
    if (!this.closed) this.#channel = this.#open(true);
    return this.read();
  };

  #open(isRepeat: boolean): Channel {
    const { requests, site } = this.#source;
    const deadline = this.established ? Infinity : requests.deadline();
    const channel = new Channel(requests, this.#source.draft(), deadline, site);
    this.#shown = 0;
    requests.submit(channel, isRepeat);
    return channel;
  }

  /** Resolves when it is time to ask again, and throws `error` if it never will be. */
  async #recover(error: SojournError): Promise<void> {
    const { requests, reset } = this.#source;
    const { heard } = this.#channel;
    if (heard) [this.#deadline, this.#failures] = [requests.deadline(), 0];
    if (error.code === 'DISCONNECTED' && heard) return;
    if (error.code === 'CURSOR_EXPIRED' && reset) {
      await reset();
      if (this.#failures++ > 0) await this.#pause();
      return;
    }
    if (error.code !== 'STORE_UNAVAILABLE') throw error;
    // An index that found no room would be built and dropped again without end.
    if (!this.established && error.message.startsWith(STORE_FULL)) throw error;
    this.#failures++;
    await this.#pause();
    if (!this.established && !this.closed && clock.now() >= this.#deadline) throw error;
  }

  async #pause(): Promise<void> {
    if (this.closed) return;
    await new Promise<void>((resolve) => {
      const cancel = clock.after(
        backoffMs(this.#source.requests.settings, this.#failures),
        resolve,
      );
      this.#endPause = () => {
        cancel();
        resolve();
      };
    });
  }
}
