import { SojournError } from '@sojourn/serializer';
import {
  type ClientMessage,
  checkClientMessage,
  Down,
  decodeFrame,
  type Hello,
  PROTOCOL_VERSION,
  type SharedLimits,
  Up,
} from '@sojourn/serializer/protocol';
import type { WebSocket } from 'ws';
import { expected, toWireError } from '../errors.js';
import { frameBytes, type Limits } from '../limits.js';
import type { LiveServices } from '../live/live.js';
import type { Rights } from './access.js';
import { Outbox } from './outbox.js';
import { type Link, Session } from './session.js';

const HELLO_MS = 10_000;
const MAX_HELLO_BYTES = 8192;
const CLIENT_ID = /^[\w-]{8,64}$/;
/** A frame that took longer than this to take in, as with large code, earns a rest in proportion. */
const COSTLY_FRAME_MS = 20;
const REST_FACTOR = 2;
/** What the calls that are in flight may hold. Past it, reading waits for answers. */
const MAX_HELD_BYTES = 64 * 1024 * 1024;
const CLOSE_GOING_AWAY = 1001;
const CLOSE_REFUSED = 1008;

export interface Host {
  readonly services: LiveServices;
  /** Throws if the client may not come in. */
  admit(connection: Connection, hello: Hello): Rights;
  count(tag: number): void;
  closed(connection: Connection): void;
}

function sharedLimits(limits: Limits): SharedLimits {
  const { keyBytes, valueBytes, sourceBytes, nesting, callsInFlight } = limits;
  const { codeHandles, codeBytes, receiptMs } = limits;
  return {
    ...{ keyBytes, valueBytes, sourceBytes, nesting, callsInFlight },
    ...{ codeHandles, codeBytes, receiptMs, frameBytes: frameBytes(limits) },
  };
}

/** One socket: its handshake, its frames, and when it is read. */
export class Connection implements Link {
  readonly outbox: Outbox;
  session: Session | undefined;
  /** Whether anything has arrived since the gateway last looked. */
  heard = true;
  readonly #socket: WebSocket;
  readonly #host: Host;
  /** The wait for the handshake, or a rest. */
  #timer: NodeJS.Timeout | undefined;
  #resting = false;
  /** About how much of the frames that were read is held by calls in flight. */
  #heldBytes = 0;
  #draining = false;
  #ending = false;

  constructor(socket: WebSocket, host: Host) {
    this.#socket = socket;
    this.#host = host;
    this.outbox = new Outbox(socket, (congested) => {
      this.#regulate();
      if (!congested) this.session?.wake();
    });
    this.#timer = setTimeout(() => this.drop(), HELLO_MS);
    socket.on('message', (data: Buffer, isBinary) => this.#receive(data, isBinary));
    socket.on('error', (error) => {
      host.services.monitor.log.debug({ reason: error.message }, 'socket error');
    });
    socket.on('close', () => {
      this.#stop();
      host.closed(this);
    });
  }

  /** It is not being read, through no fault of the peer's. */
  get isHeldBack(): boolean {
    return this.#socket.isPaused && !this.outbox.congested;
  }

  count(tag: number): void {
    this.#host.count(tag);
  }

  ping(): void {
    this.#socket.ping();
  }

  relieved(): void {
    const left = this.session?.callsInFlight ?? 0;
    // Which call held which bytes is not tracked: each is taken to have held its share.
    const wasOver = this.#heldBytes > MAX_HELD_BYTES;
    this.#heldBytes *= left / (left + 1);
    if (wasOver) this.#regulate();
    if (this.#draining && left === 0) this.#sayGoodbye();
  }

  /** Answers the calls that it has begun, ignores those that follow, and closes. */
  drain(): void {
    this.#draining = true;
    if (!this.session?.callsInFlight) this.#sayGoodbye();
  }

  drop(): void {
    this.#stop();
    this.#socket.terminate();
  }

  #sayGoodbye(): void {
    if (this.#ending) return;
    if (this.session !== undefined) this.outbox.send([Down.Goodbye]);
    this.#end(CLOSE_GOING_AWAY);
  }

  #end(code: number): void {
    this.#stop();
    this.#socket.resume();
    this.outbox.end(code);
  }

  #stop(): void {
    if (this.#ending) return;
    this.#ending = true;
    clearTimeout(this.#timer);
    this.session?.close();
  }

  #regulate(): void {
    const hold = this.#resting || this.outbox.congested || this.#heldBytes > MAX_HELD_BYTES;
    if (hold && !this.#ending) this.#socket.pause();
    else if (this.#socket.isPaused) this.#socket.resume();
  }

  #receive(frame: Buffer, isBinary: boolean): void {
    if (this.#ending) return;
    const startedAt = performance.now();
    try {
      if (!isBinary || (this.session === undefined && frame.length > MAX_HELLO_BYTES)) {
        throw new SojournError(
          'INVALID_ARGUMENT',
          'This is a Sojourn server. See docs/protocol.md.',
        );
      }
      for (const message of decodeFrame(frame)) {
        if (this.session === undefined) checkVersion(message);
        checkClientMessage(message);
        this.#dispatch(message);
      }
    } catch (error) {
      // After a frame that makes no sense there is no telling which calls were meant.
      const refusal = expected(error, this.#host.services.monitor);
      this.#host.services.monitor.errors.inc({ code: refusal.code });
      this.outbox.send([Down.Refused, toWireError(refusal)]);
      this.#end(CLOSE_REFUSED);
      return;
    }
    if (this.session?.callsInFlight) this.#heldBytes += frame.length;
    const tookMs = performance.now() - startedAt;
    if (tookMs > COSTLY_FRAME_MS && !this.#resting && this.session !== undefined)
      this.#rest(REST_FACTOR * tookMs);
    this.#regulate();
  }

  #rest(ms: number): void {
    this.#resting = true;
    this.#timer = setTimeout(() => {
      this.#resting = false;
      this.#regulate();
    }, ms);
  }

  #dispatch(message: ClientMessage): void {
    const { session } = this;
    if (session === undefined && message[0] === Up.Hello) this.#greet(message);
    else if (session === undefined || message[0] === Up.Hello) {
      throw new SojournError(
        'INVALID_ARGUMENT',
        'A connection starts with Hello, and has only one.',
      );
    } else if (!this.#ending && (!this.#draining || message[0] < Up.Maps)) session.receive(message);
  }

  #greet(hello: Hello): void {
    const { services } = this.#host;
    const [, , client, epoch] = hello;
    if (!CLIENT_ID.test(client) || epoch >= 2 ** 32) {
      const rule =
        'A client id is 8 to 64 letters, digits, "-" or "_", and an epoch is below 2^32.';
      throw new SojournError('INVALID_ARGUMENT', rule);
    }
    const rights = this.#host.admit(this, hello);
    clearTimeout(this.#timer);
    this.session = new Session(services, this, client, epoch, rights);
    const limits = Object.entries(sharedLimits(services.limits));
    this.outbox.send([Down.Welcome, PROTOCOL_VERSION, services.store.id, limits]);
  }
}

/** Before its shape is checked, since another version's Hello may have another. */
function checkVersion(message: unknown): void {
  if (!Array.isArray(message) || message[0] !== Up.Hello) return;
  const [, version] = message;
  if (typeof version !== 'number' || version === PROTOCOL_VERSION) return;
  throw new SojournError(
    'VERSION_MISMATCH',
    `The client speaks protocol ${version}, and this server speaks ${PROTOCOL_VERSION}. Upgrade the older one.`,
  );
}
