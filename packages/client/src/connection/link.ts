import { SojournError } from '@sojourn/serializer';
import {
  checkServerMessage,
  Down,
  decodeFrame,
  encodeFrame,
  type Hello,
  type ServerMessage,
  type SharedLimits,
  Up,
} from '@sojourn/serializer/protocol';
import { openSocket } from '#platform';
import type { Answer } from '../calls/call.js';
import type { Peer } from '../calls/outbox.js';
import type { Socket } from '../platform/socket.js';
import type { Settings } from './settings.js';

const UNANSWERED_PINGS = 3;

export interface LinkEvents {
  welcome(peer: Peer): void;
  answer(message: Answer): void;
  /** The last event. `orderly` means that the server acted on nothing that it has not answered. */
  lost(error: SojournError, orderly: boolean): void;
}

/** One socket to one server, from the handshake until it is lost or closed. */
export class Link {
  readonly #url: string;
  readonly #settings: Settings;
  readonly #events: LinkEvents;
  readonly #socket: Socket;
  #phase: 'opening' | 'open' | 'over' = 'opening';
  #timer: ReturnType<typeof setTimeout>;
  #quietBeats = 0;
  #receivedBytes = 0;
  #unsentBytes = 0;

  constructor(url: string, hello: Hello, settings: Settings, events: LinkEvents) {
    this.#url = url;
    this.#settings = settings;
    this.#events = events;
    try {
      this.#socket = openSocket(url, settings.ca, {
        open: () => this.#socket.send(encodeFrame([hello])),
        frame: (bytes) => this.#read(bytes),
        closed: (reason) => this.#drop(reason),
      });
    } catch (cause) {
      // A browser refuses ws:// on a page that came over HTTPS.
      throw new SojournError('INVALID_ARGUMENT', `Cannot open ${url}: ${cause}`, { cause });
    }
    const { connectTimeoutMs } = settings;
    this.#timer = setTimeout(
      () => this.#drop(`no answer within connectTimeoutMs (${connectTimeoutMs})`),
      connectTimeoutMs,
    );
  }

  async close(): Promise<void> {
    if (this.#phase === 'over') return;
    this.#phase = 'over';
    clearTimeout(this.#timer);
    await this.#socket.close();
  }

  #read(frame: Uint8Array | null): void {
    this.#quietBeats = 0;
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
      case Down.Welcome:
        this.#open(message[2], Object.fromEntries(message[3]) as unknown as SharedLimits);
        break;
      case Down.Refused:
        this.#end(new SojournError(message[1][0], `${this.#url}: ${message[1][1]}`), false);
        break;
      case Down.Goodbye:
        this.#drop('the server is stopping', true);
        break;
      case Down.Pong:
        break;
      default:
        this.#events.answer(message);
    }
  }

  #open(storeId: string, limits: SharedLimits): void {
    if (this.#phase !== 'opening') return;
    this.#phase = 'open';
    clearTimeout(this.#timer);
    this.#timer = setInterval(() => this.#beat(), this.#settings.heartbeatMs);
    this.#events.welcome({ storeId, limits, send: (frame) => this.#socket.send(frame) });
  }

  // Counts beats and reads no clock: a program that was busy or asleep must not blame the server.
  #beat(): void {
    const received = this.#socket.receivedBytes();
    const unsent = this.#socket.unsentBytes();
    if (received > this.#receivedBytes || unsent < this.#unsentBytes) this.#quietBeats = 0;
    this.#receivedBytes = received;
    this.#unsentBytes = unsent;
    const quietBeats = this.#quietBeats++;
    if (quietBeats > UNANSWERED_PINGS) this.#drop('the server stopped answering heartbeats');
    else if (quietBeats > 0) this.#socket.send(encodeFrame([[Up.Ping]]));
  }

  #drop(reason: string, orderly = false): void {
    this.#end(new SojournError('DISCONNECTED', `${this.#url}: ${reason}.`), orderly);
  }

  #end(error: SojournError, orderly: boolean): void {
    if (this.#phase === 'over') return;
    this.#phase = 'over';
    clearTimeout(this.#timer);
    this.#socket.destroy();
    this.#events.lost(error, orderly);
  }
}
