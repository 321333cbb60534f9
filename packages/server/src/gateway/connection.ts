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
  type WireError,
} from '@sojourn/serializer/protocol';
import type { WebSocket } from 'ws';
import { expected } from '../base/errors.js';
import { bufferBytes, frameBytes, type Limits } from '../base/limits.js';
import type { SharedSlice } from '../base/pacing.js';
import type { LiveServices } from '../live/live.js';
import { digestOf } from '../rules/claims.js';
import type { Access, Identity } from './access.js';
import type { Account } from './accounts.js';
import { Outbox, type Unsent } from './outbox.js';
import { faultOf } from './refusal.js';
import { type Greeting, Session, type Transport } from './session.js';
import { TokenLife } from './token-life.js';

const HELLO_MS = 10_000;
/** Room for a JWT with many claims. */
const MAX_HELLO_BYTES = 32 * 1024;
const CLIENT_ID = /^[\w-]{8,64}$/;
/** After a frame that took longer than this to decode, the socket is not read for twice as long. */
const COSTLY_FRAME_MS = 20;
const REST_FACTOR = 2;
/** The least is well above one large value, which must not stop the socket while a long call runs. */
const [MIN_HELD_BYTES, MAX_HELD_BYTES] = [16 * 1024 * 1024, 64 * 1024 * 1024];
/** How often a client is told that its long frame is still arriving. */
const PROGRESS_MS = 100;
const STEP_MESSAGES = 32;
const SMALL_FRAME_BYTES = 16 * 1024;
const CLOSE_GOING_AWAY = 1001;
const CLOSE_REFUSED = 1008;

export interface Host {
  readonly services: LiveServices;
  readonly access: Access;
  /** For taking in the requests of all connections, and for dropping them. */
  readonly intake: SharedSlice;
  readonly unsent: Unsent;
  authenticate(token: string | null, address: string): Identity | Promise<Identity>;
  /** Throws if the client may not come in. */
  admit(connection: Connection, greeting: Greeting, identity: Identity): Account;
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
export class Connection implements Transport {
  readonly outbox: Outbox;
  session: Session | undefined;
  /** Whether the peer has shown life since the gateway last looked. */
  heard = true;
  readonly #socket: WebSocket;
  readonly #host: Host;
  readonly #address: string;
  /** What the calls that are in flight may hold. Past it, reading waits for answers. */
  readonly #maxHeldBytes: number;
  /** Of a signed-in user. */
  #tokenLife: TokenLife | undefined;
  /** The wait for the handshake, or a rest. */
  #timer: NodeJS.Timeout | undefined;
  #resting = false;
  /** Frames that arrived while an earlier one was still being taken in. Undefined if none is. */
  #backlog: Buffer[] | undefined;
  /** Whether a frame ended in the latest bytes. */
  #gotFrame = false;
  /** When to send the next `Pong` for a frame that is not whole yet. */
  #progressAt: number | undefined;
  /** About how much of the frames that were read is held by calls in flight. */
  #heldBytes = 0;
  #lastTurn = -1;
  #draining = false;
  #ending = false;

  constructor(socket: WebSocket, host: Host, address: string) {
    this.#address = address;
    this.#socket = socket;
    this.#host = host;
    this.#maxHeldBytes = Math.max(
      MIN_HELD_BYTES,
      Math.min(MAX_HELD_BYTES, bufferBytes(host.services.limits)),
    );
    this.outbox = new Outbox(socket, host.unsent, {
      congestion: (congested) => {
        this.#regulate();
        if (!congested) this.session?.wake();
      },
      // Its pings are not read meanwhile.
      progress: () => {
        this.heard = true;
      },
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

  /** Called after the frames that ended in those bytes were received. */
  bytesArrived(): void {
    this.heard = true;
    if (this.#gotFrame || this.session === undefined || this.#ending) {
      this.#gotFrame = false;
      this.#progressAt = undefined;
      return;
    }
    // The client's pings are stuck behind this frame, and its system's buffers hide that it moves.
    const now = performance.now();
    this.#progressAt ??= now + PROGRESS_MS;
    if (now < this.#progressAt) return;
    this.#progressAt = now + PROGRESS_MS;
    this.outbox.send([Down.Pong]);
  }

  ping(): void {
    this.#socket.ping();
  }

  relieved(): void {
    const left = this.session?.callsInFlight ?? 0;
    // Which call held which bytes is not tracked: each is taken to have held its share.
    const wasOver = this.#heldBytes > this.#maxHeldBytes;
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
    this.#tokenLife?.stop();
    this.session?.close();
  }

  #regulate(): void {
    const isTakingIn = this.#resting || this.#backlog !== undefined;
    const hold = isTakingIn || this.outbox.congested || this.#heldBytes > this.#maxHeldBytes;
    if (hold && !this.#ending) this.#socket.pause();
    else if (this.#socket.isPaused) this.#socket.resume();
  }

  #receive(frame: Buffer, isBinary: boolean): void {
    this.#gotFrame = true;
    if (this.#ending) return;
    if (!isBinary) {
      this.#refuse(
        new SojournError('INVALID_ARGUMENT', 'This is a Sojourn server. See docs/protocol.md.'),
      );
    } else if (this.session === undefined && frame.length > MAX_HELLO_BYTES) {
      this.#refuse(tokenTooLong());
    } else if (this.#backlog !== undefined) this.#backlog.push(frame);
    else void this.#takeIn(frame);
  }

  /** Ends before it returns, unless code must be validated first, or all sockets together have used up their slice. */
  async #takeIn(first: Buffer): Promise<void> {
    const { intake } = this.#host;
    try {
      for (let frame: Buffer | undefined = first; frame; frame = this.#backlog?.shift()) {
        const steps = this.#stepsOf(frame);
        let isDone = false;
        const step = (): Promise<void> | undefined => {
          const { done = false, value } = steps.next();
          isDone = done;
          return value;
        };
        while (!isDone) {
          // One small step in each turn need not queue, so a burst does not hold up a quiet client.
          const isFree = frame.length <= SMALL_FRAME_BYTES && this.#lastTurn !== intake.turn;
          if (intake.isSpent) this.#lastTurn = intake.turn;
          const wait = intake.isSpent && !isFree ? intake.run(step) : intake.runNow(step);
          if (wait === undefined) continue;
          this.#backlog ??= [];
          this.#regulate();
          await wait;
        }
      }
    } catch (error) {
      this.#refuse(error);
    }
    this.#backlog = undefined;
    this.#regulate();
  }

  /** Yields after a few messages, and yields what a message has to wait for. */
  *#stepsOf(frame: Buffer): Generator<Promise<void> | undefined, undefined> {
    let count = 0;
    for (const message of this.#decode(frame)) {
      if (this.session === undefined) checkVersion(message);
      checkClientMessage(message);
      const wait = this.#dispatch(message);
      const isCostly = message[0] === Up.Define || message[0] === Up.SetMany;
      if (wait !== undefined || isCostly || ++count % STEP_MESSAGES === 0) yield wait;
    }
    if (this.session?.callsInFlight) this.#heldBytes += frame.length;
  }

  #decode(frame: Buffer): unknown[] {
    const startedAt = performance.now();
    const messages = decodeFrame(frame);
    const tookMs = performance.now() - startedAt;
    if (tookMs > COSTLY_FRAME_MS && !this.#resting && this.session !== undefined) {
      this.#rest(REST_FACTOR * tookMs);
    }
    return messages;
  }

  /** After a frame that makes no sense there is no telling which calls were meant. */
  #refuse(thrown: unknown): void {
    if (this.#ending) return;
    const { monitor } = this.#host.services;
    const { code, message } = expected(thrown, monitor);
    monitor.errors.inc({ code });
    const error: WireError = [code, message, null];
    const fault = faultOf(thrown) ?? 'wrong';
    this.outbox.send(fault === 'wrong' ? [Down.Refused, error] : [Down.Refused, error, fault]);
    this.#end(CLOSE_REFUSED);
  }

  #rest(ms: number): void {
    this.#resting = true;
    this.#timer = setTimeout(() => {
      this.#resting = false;
      this.#regulate();
    }, ms);
  }

  #dispatch(message: ClientMessage): Promise<void> | undefined {
    const { session } = this;
    if (this.#ending) return undefined;
    if (session === undefined && message[0] === Up.Hello) return this.#greet(message);
    if (session === undefined || message[0] === Up.Hello) {
      throw new SojournError(
        'INVALID_ARGUMENT',
        'A connection starts with Hello, and has only one.',
      );
    }
    if (message[0] === Up.Renew) return this.#renew(message[1]);
    const isRequest = message[0] >= Up.Maps;
    return this.#draining && isRequest ? undefined : session.receive(message);
  }

  #greet([, , client, epoch, token, wantsParts]: Hello): Promise<void> | undefined {
    this.outbox.sendsParts = wantsParts === true;
    if (!CLIENT_ID.test(client) || epoch >= 2 ** 32) {
      const rule =
        'A client id is 8 to 64 letters, digits, "-" or "_", and an epoch is below 2^32.';
      throw new SojournError('INVALID_ARGUMENT', rule);
    }
    const identity = this.#host.authenticate(token, this.#address);
    if (!(identity instanceof Promise)) return void this.#welcome(client, epoch, identity);
    return identity.then((found) => void (this.#ending || this.#welcome(client, epoch, found)));
  }

  #welcome(ownId: string, epoch: number, identity: Identity): void {
    const { services, access } = this.#host;
    const { signIn } = identity;
    // Whoever gave another user's client id must not get their receipts, or cut their connection.
    const client = signIn ? digestOf(signIn.claims.sub, ownId) : ownId;
    const greeting = { client, epoch };
    const account = this.#host.admit(this, greeting, identity);
    clearTimeout(this.#timer);
    this.session = new Session(this.#host, this, greeting, identity, account);
    const limits = Object.entries(sharedLimits(services.limits));
    const welcome = [Down.Welcome, PROTOCOL_VERSION, services.store.id, limits] as const;
    if (signIn === undefined) this.outbox.send([...welcome]);
    else {
      this.#tokenLife = new TokenLife(signIn, access, (refusal) => this.#refuse(refusal));
      this.outbox.send([...welcome, [signIn.claims.sub, this.#tokenLife.leftMs]]);
    }
  }

  /** The calls that follow wait, so that they have the new claims. */
  async #renew(token: string): Promise<void> {
    const life = this.#tokenLife;
    if (life === undefined)
      throw new SojournError('INVALID_ARGUMENT', 'Only a signed-in user has a token to renew.');
    if (token.length > MAX_HELLO_BYTES) throw tokenTooLong();
    const refusal = await life.renew(token);
    if (!this.#ending) this.outbox.send([Down.Renewed, life.leftMs, refusal?.message ?? null]);
  }
}

function tokenTooLong(): SojournError {
  return new SojournError(
    'INVALID_ARGUMENT',
    `The token is too long: a handshake may have ${MAX_HELLO_BYTES} bytes. Put fewer claims in it.`,
  );
}

/** Before its shape is checked, since another version's Hello may have another. */
function checkVersion(message: unknown): void {
  if (!Array.isArray(message) || message[0] !== Up.Hello) return;
  const [, version] = message;
  if (typeof version !== 'number' || version === PROTOCOL_VERSION) return;
  const older = version < PROTOCOL_VERSION ? "the client's package" : 'the server';
  throw new SojournError(
    'VERSION_MISMATCH',
    `The client speaks protocol ${version}, and this server speaks ${PROTOCOL_VERSION}. Upgrade ${older}.`,
  );
}
