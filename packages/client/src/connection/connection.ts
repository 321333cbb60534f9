import { SojournError } from '@sojourn/serializer';
import { invalid } from '@sojourn/serializer/arguments';
import { type Hello, PROTOCOL_VERSION, Up } from '@sojourn/serializer/protocol';
import { clock, HIDES_PARTIAL_FRAMES } from '#platform';
import type { Loss, Peer } from '../calls/outbox.js';
import { clientClosed } from '../calls/outcomes.js';
import { Requests } from '../calls/requests.js';
import { type Cancel, soon } from '../platform/clock.js';
import { Link } from './link.js';
import { backoffMs, type Settings } from './settings.js';
import { fetchToken } from './token.js';

export type ConnectionState =
  | { readonly status: 'connected'; readonly url: string }
  /** Calls wait in the queue. `error` is why the connection was lost. */
  | { readonly status: 'reconnecting'; readonly error: SojournError }
  /** For good. There is no `error` after `close()`. */
  | { readonly status: 'closed'; readonly error?: SojournError };

function randomId(): string {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** Keeps a link to one of the servers, and tells `requests` when it comes and goes. */
export class Connection {
  readonly requests: Requests;
  readonly listeners = new Set<(state: ConnectionState) => void>();
  state: ConnectionState = { status: 'closed' };

  readonly #settings: Settings;
  readonly #client = randomId();
  #epoch = 0;
  #link: Link | undefined;
  /** Who signed in on the first connection. The calls that wait are theirs. */
  #user: string | undefined;
  #hasEnded = false;
  /** A renewal was asked for after this attempt had asked for its token. */
  #isTokenStale = false;
  /** The failures of this round, in which each URL is tried once. */
  #failures: SojournError[] = [];
  #rounds = 0;
  #cancelPause: Cancel | undefined;
  #cancelLapse: Cancel | undefined;
  #opening: { resolve(): void; reject(error: SojournError): void } | undefined;
  #closing: Promise<void> | undefined;

  constructor(settings: Settings) {
    this.#settings = settings;
    this.requests = new Requests(settings);
  }

  open(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#opening = { resolve, reject };
      this.#attempt();
    });
  }

  close(): Promise<void> {
    this.#closing ??= this.#drainAndClose();
    return this.#closing;
  }

  async renewToken(): Promise<void> {
    if (typeof this.#settings.token !== 'function')
      throw invalid('renewToken needs a function as the option token of connect.');
    if (this.state.status === 'closed') throw this.state.error ?? clientClosed();
    if (this.state.status === 'connected') await this.#link?.renewer?.renew();
    else this.#isTokenStale = true;
  }

  async #drainAndClose(): Promise<void> {
    const drained = this.requests.drain();
    // Waiting calls get one more round, without the pause before it.
    if (this.#cancelPause !== undefined) this.#attempt();
    await drained;
    this.#end();
    await this.#link?.close();
  }

  #attempt(): void {
    this.#cancelPause?.();
    this.#cancelPause = undefined;
    this.#isTokenStale = false;
    const { token, connectTimeoutMs } = this.#settings;
    if (typeof token !== 'function') this.#dial(token);
    else {
      fetchToken(token, connectTimeoutMs).then(
        (fetched) => this.#hasEnded || this.#dial(fetched),
        (error) =>
          this.#hasEnded || (this.#opening ? this.#end(error) : this.#failed(error, 'temporary')),
      );
    }
  }

  #dial(token: string | null): void {
    const { urls } = this.#settings;
    const url = urls[this.#epoch++ % urls.length] as string;
    const hello: Hello = [
      Up.Hello,
      PROTOCOL_VERSION,
      this.#client,
      this.#epoch,
      token,
      HIDES_PARTIAL_FRAMES,
    ];
    try {
      this.#link = new Link(url, hello, this.#settings, {
        welcome: (peer, user) => this.#welcomed(url, peer, user),
        answer: (message) => this.requests.receive(message),
        lost: (error, loss) => {
          if (this.state.status === 'connected') this.#lost(error, loss);
          else this.#failed(error, loss);
        },
      });
    } catch (error) {
      this.#failed(error as SojournError, 'other');
    }
  }

  #welcomed(url: string, peer: Peer, user: string | undefined): void {
    if (this.#opening) this.#user = user;
    else if (user !== this.#user) {
      const message = 'The new token is of another user. Close the client, and connect again.';
      void this.#link?.close();
      this.#end(new SojournError('UNAUTHORIZED', `${url}: ${message}`));
      return;
    }
    this.#cancelLapse?.();
    this.#failures = [];
    this.#rounds = 0;
    if (this.#isTokenStale) this.#link?.renewer?.renew().catch(() => {});
    this.requests.attach(peer);
    this.#enter({ status: 'connected', url });
    this.#opening?.resolve();
    this.#opening = undefined;
  }

  #lost(error: SojournError, loss: Loss): void {
    this.requests.detach(error, loss);
    if (!this.#settings.reconnect || isFinal(error, loss)) {
      this.#end(error);
      return;
    }
    this.#pauseThenAttempt();
    this.#enter({ status: 'reconnecting', error });
    const expiresAt = error.code === 'UNAUTHORIZED' ? 0 : this.#link?.tokenExpiresAt;
    if (expiresAt !== undefined) this.#lapseAt(expiresAt);
  }

  /** No server says that a token has run out while there is no connection. */
  #lapseAt(time: number): void {
    const leftMs = time - clock.wallTime();
    if (leftMs > 0) {
      // The wall clock can jump, as after a machine has slept, so it is read again each second.
      this.#cancelLapse = clock.after(Math.min(1000, leftMs), () => this.#lapseAt(time));
      return;
    }
    const message = 'The token has run out, and the client has not signed in with a new one yet.';
    this.requests.noteLapse(new SojournError('UNAUTHORIZED', message));
  }

  #failed(error: SojournError, loss: Loss): void {
    this.#failures.push(error);
    // While servers are upgraded one by one, another URL may speak this client's version.
    const noneFits = this.#failures.every(({ code }) => code === 'VERSION_MISMATCH');
    if (isFinal(error, loss)) this.#end(error);
    else if (this.#failures.length < this.#settings.urls.length) this.#attempt();
    else if (this.#opening || this.#closing || noneFits) this.#end(summarize(this.#failures));
    else this.#pauseThenAttempt();
  }

  #pauseThenAttempt(): void {
    this.#failures = [];
    this.#cancelPause = clock.after(backoffMs(this.#settings, this.#rounds++), () =>
      this.#attempt(),
    );
  }

  #end(error?: SojournError): void {
    this.#hasEnded = true;
    this.#cancelLapse?.();
    this.#cancelPause?.();
    this.#cancelPause = undefined;
    if (error) {
      this.requests.end(error);
      this.#opening?.reject(error);
    }
    if (this.state.status === 'closed') return;
    this.#enter(error && !this.#closing ? { status: 'closed', error } : { status: 'closed' });
  }

  #enter(state: ConnectionState): void {
    this.state = state;
    // In tasks of their own, so that a listener that throws cannot stop the state machine midway.
    for (const listener of this.listeners) soon(() => listener(state));
  }
}

function isFinal({ code }: SojournError, loss: Loss): boolean {
  return code === 'UNAUTHORIZED' && loss !== 'temporary';
}

/** Keeps the code that all the failures agree on, such as `OVERLOADED`. */
function summarize(failures: SojournError[]): SojournError {
  const [code = 'DISCONNECTED', ...others] = new Set(failures.map((failure) => failure.code));
  const reasons = failures.map((failure) => failure.message).join(' ');
  const advice = code === 'DISCONNECTED' ? ' Is `sojourn serve` running there?' : '';
  return new SojournError(
    others.length === 0 ? code : 'DISCONNECTED',
    `Could not connect to ${reasons}${advice}`,
  );
}
