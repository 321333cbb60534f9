import { SojournError } from '@sojourn/serializer';
import { type Hello, PROTOCOL_VERSION, Up } from '@sojourn/serializer/protocol';
import { Requests } from '../calls/requests.js';
import { Link } from './link.js';
import { backoffMs, type Settings } from './settings.js';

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
  /** The failures of this round, in which each URL is tried once. */
  #failures: SojournError[] = [];
  #rounds = 0;
  #pause: ReturnType<typeof setTimeout> | undefined;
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

  async #drainAndClose(): Promise<void> {
    const drained = this.requests.drain();
    // Waiting calls get one more round, without the pause before it.
    if (this.#pause !== undefined) this.#attempt();
    await drained;
    this.#end();
    await this.#link?.close();
  }

  #attempt(): void {
    clearTimeout(this.#pause);
    this.#pause = undefined;
    const { urls, token } = this.#settings;
    const url = urls[this.#epoch++ % urls.length] as string;
    const hello: Hello = [Up.Hello, PROTOCOL_VERSION, this.#client, this.#epoch, token];
    try {
      this.#link = new Link(url, hello, this.#settings, {
        welcome: (peer) => {
          this.#failures = [];
          this.#rounds = 0;
          this.requests.attach(peer);
          this.#enter({ status: 'connected', url });
          this.#opening?.resolve();
          this.#opening = undefined;
        },
        answer: (message) => this.requests.receive(message),
        lost: (error, orderly) => {
          if (this.state.status === 'connected') this.#lost(error, orderly);
          else this.#failed(error);
        },
      });
    } catch (error) {
      this.#failed(error as SojournError);
    }
  }

  #lost(error: SojournError, orderly: boolean): void {
    this.requests.detach(error, orderly);
    if (!this.#settings.reconnect || isFinal(error)) {
      this.#end(error);
      return;
    }
    this.#pauseThenAttempt();
    this.#enter({ status: 'reconnecting', error });
  }

  #failed(error: SojournError): void {
    this.#failures.push(error);
    if (isFinal(error)) this.#end(error);
    else if (this.#failures.length < this.#settings.urls.length) this.#attempt();
    else if (this.#opening || this.#closing) this.#end(summarize(this.#failures));
    else this.#pauseThenAttempt();
  }

  #pauseThenAttempt(): void {
    this.#failures = [];
    this.#pause = setTimeout(() => this.#attempt(), backoffMs(this.#settings, this.#rounds++));
  }

  #end(error?: SojournError): void {
    clearTimeout(this.#pause);
    this.#pause = undefined;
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
    for (const listener of this.listeners) queueMicrotask(() => listener(state));
  }
}

function isFinal({ code }: SojournError): boolean {
  return code === 'UNAUTHORIZED' || code === 'VERSION_MISMATCH';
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
