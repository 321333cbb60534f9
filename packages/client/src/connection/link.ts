import { SojournError } from '@sojourn/serializer';
import {
  checkServerMessage,
  Down,
  decodeFrame,
  encodeFrame,
  type Hello,
  joinBytes,
  type ServerMessage,
  type SharedLimits,
  Up,
} from '@sojourn/serializer/protocol';
import { clock, openSocket } from '#platform';
import type { Answer } from '../calls/call.js';
import type { Loss, Peer } from '../calls/outbox.js';
import { clientClosed } from '../calls/outcomes.js';
import { type Cancel, soon } from '../platform/clock.js';
import type { Socket } from '../platform/socket.js';
import type { Settings } from './settings.js';
import { fetchToken, Renewer } from './token.js';

const UNANSWERED_PINGS = 3;

export interface LinkEvents {
  /** `user` is the `sub` of a signed-in user. */
  welcome(peer: Peer, user: string | undefined): void;
  answer(message: Answer): void;
  /** The last event. */
  lost(error: SojournError, loss: Loss): void;
}

/** One socket to one server, from the handshake until it is lost or closed. */
export class Link {
  /** For a signed-in user whose token comes from a function. */
  renewer: Renewer | undefined;
  /** Of a signed-in user, by `clock.wallTime()`. */
  tokenExpiresAt: number | undefined;
  readonly #url: string;
  readonly #settings: Settings;
  readonly #events: LinkEvents;
  readonly #socket: Socket;
  #phase: 'opening' | 'open' | 'over' = 'opening';
  #cancelTimer: Cancel;
  #hasFailedToSend = false;
  /** Of a frame that is not whole yet. */
  readonly #parts: Uint8Array[] = [];
  #unansweredPings = 0;
  #receivedBytes = 0;
  #unsentBytes = 0;

  constructor(url: string, hello: Hello, settings: Settings, events: LinkEvents) {
    this.#url = url;
    this.#settings = settings;
    this.#events = events;
    try {
      this.#socket = openSocket(url, settings.ca, {
        open: () => this.#send(encodeFrame([hello])),
        frame: (bytes) => this.#read(bytes),
        closed: (reason) => this.#drop(reason),
      });
    } catch (cause) {
      // A browser refuses ws:// on a page that came over HTTPS.
      throw new SojournError('INVALID_ARGUMENT', `Cannot open ${url}: ${cause}`, { cause });
    }
    const { connectTimeoutMs } = settings;
    this.#cancelTimer = clock.after(connectTimeoutMs, () =>
      this.#drop(`no answer within connectTimeoutMs (${connectTimeoutMs})`),
    );
  }

  async close(): Promise<void> {
    if (this.#phase === 'over') return;
    this.#phase = 'over';
    this.#cancelTimer();
    this.renewer?.end(clientClosed());
    await this.#socket.close();
  }

  #send(frame: Uint8Array): void {
    // A later frame must not overtake the one that was lost.
    if (this.#hasFailedToSend) return;
    try {
      this.#socket.send(frame);
    } catch (cause) {
      this.#hasFailedToSend = true;
      // The caller is in the middle of its bookkeeping.
      soon(() => this.#drop(`this program's WebSocket failed to send (${cause})`, 'unsendable'));
    }
  }

  #read(frame: Uint8Array | null): void {
    this.#unansweredPings = 0;
    let messages: ServerMessage[];
    try {
      if (frame === null) throw new Error('It sent text.');
      messages = decodeFrame(frame) as ServerMessage[];
      for (const message of messages) checkServerMessage(message);
    } catch (error) {
      this.#drop(`this is not a Sojourn server (${(error as Error).message})`);
      return;
    }
    for (const message of messages) {
      if (this.#phase !== 'over') this.#handle(message);
    }
  }

  #handle(message: ServerMessage): void {
    switch (message[0]) {
      case Down.Welcome: {
        const [, , storeId, limits, user] = message;
        const shared = Object.fromEntries(limits) as unknown as SharedLimits;
        this.#open({ storeId, limits: shared }, user);
        break;
      }
      case Down.Refused: {
        const [, [code, reason], tokenFault] = message;
        const isTemporary =
          tokenFault === 'unverified' ||
          (tokenFault === 'expired' && typeof this.#settings.token === 'function');
        this.#end(
          new SojournError(code, `${this.#url}: ${reason}`),
          isTemporary ? 'temporary' : 'other',
        );
        break;
      }
      case Down.Renewed:
        this.tokenExpiresAt = clock.wallTime() + message[1];
        this.renewer?.answered(message[1], message[2]);
        break;
      case Down.Goodbye:
        this.#drop('the server is stopping', 'orderly');
        break;
      case Down.Part: {
        const [, bytes, isLast] = message;
        this.#parts.push(bytes);
        if (isLast) this.#read(joinBytes(this.#parts.splice(0)));
        break;
      }
      case Down.Pong:
        break;
      default:
        this.#events.answer(message);
    }
  }

  #open(server: Omit<Peer, 'send'>, user: [sub: string, expiresInMs: number] | undefined): void {
    if (this.#phase !== 'opening') return;
    this.#phase = 'open';
    this.#cancelTimer();
    this.#cancelTimer = clock.every(this.#settings.heartbeatMs, () => this.#beat());
    this.tokenExpiresAt = user && clock.wallTime() + user[1];
    const { token, connectTimeoutMs } = this.#settings;
    if (user !== undefined && typeof token === 'function') {
      this.renewer = new Renewer(
        () => fetchToken(token, connectTimeoutMs),
        (next) => this.#send(encodeFrame([[Up.Renew, next]])),
        user[1],
      );
    }
    this.#events.welcome({ ...server, send: (frame) => this.#send(frame) }, user?.[0]);
  }

  // Counts beats and reads no clock: a program that was busy or asleep must not blame the server.
  #beat(): void {
    const received = this.#socket.receivedBytes();
    const unsent = this.#socket.unsentBytes();
    if (received > this.#receivedBytes || unsent < this.#unsentBytes) this.#unansweredPings = 0;
    this.#receivedBytes = received;
    this.#unsentBytes = unsent;
    // Also while bytes arrive: the server's own ping may be stuck behind them, and it must hear of us.
    if (this.#unansweredPings++ < UNANSWERED_PINGS) this.#send(encodeFrame([[Up.Ping]]));
    else this.#drop('the server stopped answering heartbeats');
  }

  #drop(reason: string, loss: Loss = 'other'): void {
    this.#end(new SojournError('DISCONNECTED', `${this.#url}: ${reason}.`), loss);
  }

  #end(error: SojournError, loss: Loss): void {
    if (this.#phase === 'over') return;
    this.#phase = 'over';
    this.#cancelTimer();
    this.#socket.destroy();
    this.renewer?.end(error);
    this.#events.lost(error, loss);
  }
}
