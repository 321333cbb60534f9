import { SojournError } from '@sojourn/serializer';
import { Down, isOpenEnded, isWrite, type SharedLimits, Up } from '@sojourn/serializer/protocol';
import { clock, defer } from '#platform';
import type { Settings } from '../connection/settings.js';
import type { Cancel } from '../platform/clock.js';
import type { Answer, Call, Sending } from './call.js';
import { type Loss, Outbox, type Peer } from './outbox.js';
import {
  abandoned,
  ageForResend,
  clientClosed,
  printLog,
  remoteError,
  timedOut,
} from './outcomes.js';
import { Places } from './places.js';
import { Queue } from './queue.js';

const CALLS_PER_TABLE = 2048;

/**
 * Every unsettled call of a client. Each is either queued or on the wire. Calls leave in the order
 * made and get their ids as they first leave, so the order of ids is the order of calls.
 */
export class Requests {
  readonly settings: Settings;
  /** Of the latest server. No call can be made before there was one. */
  limits!: SharedLimits;
  /** Run when the client begins to close. */
  readonly onClose = new Set<() => void>();
  /** The open subscriptions and watches. */
  readonly feeds = new Set<{ shown(): Promise<void> }>();

  /** Why what was read may no longer be shown: the client is closed, or its user's token has run out. */
  lapse: SojournError | undefined;
  readonly onLapse = new Set<(reason: SojournError) => void>();
  readonly places = new Places(() => this.#queue.first && this.#scheduleFlush());

  readonly #queue = new Queue();
  /** On the wire. One that timed out stays until it is answered: the server still counts it. */
  #calls = new Map<number, Call>();
  readonly #channels = new Map<number, Call>();
  #outbox: Outbox | undefined;
  #outage: SojournError | undefined;
  /** Once set, why every new call fails. */
  #refusal: SojournError | undefined;
  #nextId = 1;
  #unsettled = 0;
  #flushIsDue = false;
  #cancelSweeps: Cancel | undefined;
  #onDrained: (() => void) | undefined;

  constructor(settings: Settings) {
    this.settings = settings;
  }

  get unsettled(): number {
    return this.#unsettled;
  }

  get isClosed(): boolean {
    return this.#refusal !== undefined;
  }

  /** For a call that is made now. */
  deadline(): number {
    return clock.now() + this.settings.requestTimeoutMs;
  }

  /** `admitted` is for a call that carries on an earlier one, and so is let past a full queue. */
  submit(call: Call, admitted = false): void {
    this.#unsettled++;
    const { maxQueuedCalls, requestTimeoutMs } = this.settings;
    const room = this.#outbox ? this.limits.callsInFlight - this.#calls.size : 0;
    if (this.#refusal) {
      this.#fail(call, abandoned(call, this.#refusal));
    } else if (this.#queue.length - room >= maxQueuedCalls && !admitted) {
      const message = `The limit maxQueuedCalls (${maxQueuedCalls}) is reached. Await some calls first.`;
      this.#fail(call, new SojournError('OVERLOADED', message));
    } else {
      call.place = this.places.take(call.place);
      this.#queue.insert(call);
      this.#cancelSweeps ??= clock.every(Math.min(500, requestTimeoutMs / 8), () => this.#sweep());
      this.#scheduleFlush();
    }
  }

  /** Forgets a query, an open-ended request or an unsent call, without telling it. */
  cancel(call: Call): void {
    if (this.#settle(call)) this.#stopOnServer(call);
  }

  credit(call: Call, cost: number): void {
    if (call.settled) return;
    this.#outbox?.control([Up.Credit, call.draft[1], cost]);
    this.#scheduleFlush();
  }

  receive(message: Answer): void {
    const id = message[1];
    const call = this.#calls.get(id) ?? this.#channels.get(id);
    if (!call) return;
    if (message[0] === Down.Result || message[0] === Down.Failure) {
      if (!this.#calls.delete(id)) this.#channels.delete(id);
      if (this.#queue.first) this.#scheduleFlush();
      if (message[0] === Down.Failure) this.#fail(call, remoteError(message[2], call));
      else if (this.#settle(call)) call.succeed(message[2]);
    } else if (message[0] === Down.Log) {
      printLog(message[2]);
    } else {
      call.push(message);
    }
  }

  attach(peer: Peer): void {
    this.limits = peer.limits;
    this.#outage = undefined;
    this.lapse = this.#refusal;
    this.#outbox = new Outbox(peer, () => this.#lowestWrite());
    this.#scheduleFlush();
  }

  /** Puts what was on the wire back at the head of the queue, unless it could not be sent. */
  detach(outage: SojournError, loss: Loss): void {
    const peer = this.#outbox?.peer;
    const newestFirst = this.#onWire().sort((a, b) => b.draft[1] - a.draft[1]);
    this.#outbox = undefined;
    this.#outage = outage;
    this.#calls.clear();
    this.#channels.clear();
    for (const call of newestFirst) {
      if (loss === 'orderly' && call.sending?.peer === peer) call.sending = undefined;
      if (loss === 'unsendable') this.#fail(call, abandoned(call, outage));
      else if (call.survivesDisconnect()) this.#queue.unshift(call);
      else this.#fail(call, new SojournError('DISCONNECTED', `Lost ${outage.message}`));
    }
  }

  noteLapse(reason: SojournError): void {
    this.lapse = reason;
    for (const listener of [...this.onLapse]) listener(reason);
  }

  /** Takes no more calls, ends what is open-ended, and resolves when the rest has settled. */
  async drain(): Promise<void> {
    const closed = clientClosed();
    this.#refusal ??= closed;
    this.noteLapse(closed);
    for (const close of this.onClose) close();
    for (const call of this.#all()) {
      if (isOpenEnded(call.draft[0])) this.#giveUp(call, abandoned(call, closed));
    }
    if (this.#unsettled > 0) {
      await new Promise<void>((resolve) => {
        this.#onDrained = resolve;
      });
    }
    this.#stopSweeping();
  }

  /** Fails every call, now and later. There will be no other connection. */
  end(reason: SojournError): void {
    this.#refusal ??= reason;
    this.noteLapse(this.#refusal);
    for (const call of this.#all()) this.#fail(call, abandoned(call, reason));
    this.#queue.dropSettled();
    this.#stopSweeping();
  }

  #scheduleFlush(): void {
    if (this.#flushIsDue) return;
    this.#flushIsDue = true;
    defer(this.#flush);
  }

  readonly #flush = (): void => {
    this.#flushIsDue = false;
    const outbox = this.#outbox;
    if (!outbox) return;
    if (this.places.areReserved && this.#queue.first) return;
    const sending = { peer: outbox.peer, wallTime: clock.wallTime(), steadyTime: clock.now() };
    for (let call = this.#queue.first; call; call = this.#queue.first) {
      if (!call.settled && !this.#mayGo(call)) break;
      this.#queue.shift();
      if (!call.settled) this.#send(call, outbox, sending);
    }
    outbox.flush();
  };

  #mayGo(call: Call): boolean {
    if (isOpenEnded(call.draft[0])) return true;
    return this.#calls.size < this.limits.callsInFlight && (call.draft[1] !== 0 || call.mayGo());
  }

  #send(call: Call, outbox: Outbox, sending: Sending): void {
    const { draft } = call;
    const isNew = draft[1] === 0;
    if (isNew) draft[1] = this.#nextId++;
    // V8 links each outgrown table of a Map to the next. Once one of them is old, the chain keeps
    // every later call alive until a full collection, which doubles what a call costs.
    if (draft[1] % CALLS_PER_TABLE === 0) this.#calls = new Map(this.#calls);
    try {
      outbox.request(draft, call.sending && ageForResend(call.sending, outbox.peer));
    } catch (error) {
      this.#fail(call, abandoned(call, error as SojournError));
      return;
    }
    if (isWrite(draft[0])) call.sending ??= sending;
    (isOpenEnded(draft[0]) ? this.#channels : this.#calls).set(draft[1], call);
    const successor = isNew && call.successor();
    if (successor) {
      this.#unsettled++;
      this.#queue.unshift(successor);
    }
  }

  #lowestWrite(): number | undefined {
    for (const { draft } of this.#calls.values()) if (isWrite(draft[0])) return draft[1];
    return undefined;
  }

  // One timer for all calls: a timer for each would cost more than the rest of a call.
  #sweep(): void {
    const now = clock.now();
    for (const call of this.#all()) {
      if (call.settled || call.deadline > now) continue;
      this.#giveUp(call, timedOut(call, this.settings.requestTimeoutMs, this.#outage));
    }
    this.#queue.dropSettled();
    if (this.#unsettled === 0) this.#stopSweeping();
  }

  #stopSweeping(): void {
    this.#cancelSweeps?.();
    this.#cancelSweeps = undefined;
  }

  #giveUp(call: Call, error: SojournError): void {
    this.#stopOnServer(call);
    this.#fail(call, error);
  }

  #stopOnServer({ draft }: Call): void {
    const id = draft[1];
    const stopped = draft[0] === Up.Query ? this.#calls.delete(id) : this.#channels.delete(id);
    if (stopped) this.#outbox?.control([Up.Cancel, id]);
    // Also when it was only queued: it may have held back the calls behind it.
    this.#scheduleFlush();
  }

  #fail(call: Call, error: SojournError): void {
    if (this.#settle(call)) call.fail(error);
  }

  #settle(call: Call): boolean {
    if (call.settled) return false;
    call.settled = true;
    if (--this.#unsettled === 0) this.#onDrained?.();
    return true;
  }

  #onWire(): Call[] {
    return [...this.#calls.values(), ...this.#channels.values()];
  }

  #all(): Call[] {
    return [...this.#onWire(), ...this.#queue];
  }
}
