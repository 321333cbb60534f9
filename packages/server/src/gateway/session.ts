import { setMaxListeners } from 'node:events';
import { SojournError } from '@sojourn/serializer';
import {
  type Control,
  Down,
  isOpenEnded,
  isWrite,
  type LogLine,
  type Payload,
  type Request,
  Up,
} from '@sojourn/serializer/protocol';
import { ABANDONED, expected, tooMany } from '../base/errors.js';
import type { SharedSlice } from '../base/pacing.js';
import { type Answer, failed, succeeded, unknownOutcome } from '../engine/answer.js';
import type { Caller } from '../engine/caller.js';
import type { LiveServices } from '../live/live.js';
import type { SignIn } from '../rules/sign-in.js';
import type { Quota } from '../sandbox/quota.js';
import type { WriteBudget } from '../transaction/write-budget.js';
import type { Identity } from './access.js';
import type { Account } from './accounts.js';
import { Admission } from './admission.js';
import { CatchUps } from './catch-ups.js';
import { CodeTable } from './code-table.js';
import { handle } from './handlers.js';
import { OpenRequest } from './open-request.js';
import { bytesOfItems, type Outbox } from './outbox.js';
import { type AdmittedRequest, isOpenable, type OpenableRequest } from './requests.js';
import type { Rights } from './rights.js';

/** What a client says of itself in the handshake. */
export interface Greeting {
  readonly client: string;
  readonly epoch: number;
}

export interface Transport {
  readonly outbox: Outbox;
  /** Counts a request, by its tag. */
  count(tag: number): void;
  /** Called when fewer calls are in flight. */
  relieved(): void;
  drop(): void;
}

function sizeOf(payload: Payload): number {
  if (payload instanceof Uint8Array) return payload.length;
  return Array.isArray(payload) ? bytesOfItems(payload) : 0;
}

/** A connection after its handshake: takes its requests in, and sends their answers. */
export class Session implements Caller {
  readonly client: string;
  readonly epoch: number;
  readonly quota: Quota;
  readonly signIn: SignIn | undefined;
  readonly budget: WriteBudget | undefined;
  floor = 0;
  closed = false;
  callsInFlight = 0;
  openEnded = 0;
  readonly #services: LiveServices;
  readonly #intake: SharedSlice;
  readonly #transport: Transport;
  readonly #rights: Rights;
  readonly #account: Account;
  readonly #codes: CodeTable;
  readonly #controller = new AbortController();
  readonly #open = new Map<number, OpenRequest>();
  readonly #catchUps: CatchUps;
  #wakers = new Set<() => void>();
  #resent: { readonly id: number; readonly firstSentAt: number } | undefined;

  constructor(
    { services, intake }: { services: LiveServices; intake: SharedSlice },
    transport: Transport,
    greeting: Greeting,
    identity: Identity,
    account: Account,
  ) {
    this.client = greeting.client;
    this.epoch = greeting.epoch;
    this.#rights = identity.rights;
    this.signIn = identity.signIn;
    this.quota = account.quota;
    this.budget = account.budget;
    this.#account = account;
    account.used.connections++;
    this.#services = services;
    this.#intake = intake;
    this.#transport = transport;
    this.#codes = new CodeTable(services);
    this.#catchUps = new CatchUps(services.engine, this, this.#open);
    setMaxListeners(0, this.signal);
    this.signIn?.open(services.factsKeeper.keeperFor(this.quota));
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  get congested(): boolean {
    return this.#transport.outbox.congested;
  }

  /** If it gives a promise, that must settle before the next message is received. */
  receive(message: Control | Request): Promise<void> | undefined {
    switch (message[0]) {
      case Up.Ping:
        this.#transport.outbox.send([Down.Pong]);
        break;
      case Up.Define: {
        const [, handle, id, source, names] = message;
        return this.#rights.runsCode
          ? this.#codes.define(handle, { id, source, names })
          : undefined;
      }
      case Up.Forget: {
        const [, handle] = message;
        this.#codes.forget(handle);
        break;
      }
      case Up.Locale:
        this.#codes.setLocale(message[1], message[2]);
        break;
      case Up.Floor:
        [, this.floor] = message;
        break;
      case Up.Resent: {
        const [, id, ageMs] = message;
        this.#resent = { id, firstSentAt: Math.max(1, Date.now() - ageMs) };
        break;
      }
      case Up.Cancel: {
        const [, id] = message;
        this.#retire(this.#open.get(id));
        break;
      }
      case Up.Credit: {
        const [, id, cost] = message;
        this.#open.get(id)?.credit(cost);
        break;
      }
      default:
        return this.#accept(message);
    }
    return undefined;
  }

  answer(id: number, answer: Answer): void {
    this.#count(false, -1);
    this.#reply(id, answer);
    this.#transport.relieved();
  }

  /** Lines are dropped for a client that does not read: they are no part of any result. */
  print(id: number, lines: LogLine[]): void {
    if (this.congested) return;
    this.#transport.outbox.send([Down.Log, id, lines], bytesOfItems(lines.map(([, text]) => text)));
  }

  readsAll(maps: readonly string[]): boolean {
    return this.signIn === undefined && maps.every((map) => this.#rights.mayRead(map));
  }

  supersede(): void {
    this.#transport.drop();
  }

  onWake(listener: () => void): void {
    this.#wakers.add(listener);
  }

  /** It is congested no more. */
  wake(): void {
    const wakers = this.#wakers;
    this.#wakers = new Set();
    for (const waker of wakers) waker();
  }

  /** What has not taken effect by now is dropped, so that a retry on another connection can run. */
  close(): void {
    const { used } = this.#account;
    used.connections--;
    used.callsInFlight -= this.callsInFlight;
    used.subscriptions -= this.openEnded;
    this.closed = true;
    this.#controller.abort(ABANDONED);
    this.signIn?.close();
    for (const request of this.#open.values()) {
      // Ending thousands of live queries takes long, so only their sending stops at once.
      request.isAbandoned = true;
      void this.#intake.run(() => this.#retire(request));
    }
    this.wake();
  }

  #accept(message: Request): Promise<void> | undefined {
    const [tag, id] = message;
    const services = this.#services;
    const firstSentAt = isWrite(tag) && this.#resent?.id === id ? this.#resent.firstSentAt : 0;
    this.#transport.count(tag);
    try {
      this.#checkRoom(tag, id);
      const admission = new Admission(services, this.#rights, this.signIn, this.#codes, message);
      const admitting = admission.complete();
      if (admitting !== undefined) {
        return admitting
          .then((request) => this.#start(tag, id, request, firstSentAt))
          .catch((thrown: unknown) => this.#refuse(id, thrown, firstSentAt));
      }
      this.#start(tag, id, admission.request, firstSentAt);
    } catch (thrown) {
      this.#refuse(id, thrown, firstSentAt);
    }
    return undefined;
  }

  #start(tag: number, id: number, request: AdmittedRequest, firstSentAt: number): void {
    if (this.closed) return;
    if (isOpenable(request)) void this.#run(tag, id, request);
    else {
      this.#services.engine.submit(this, id, request, firstSentAt);
      this.#count(false, 1);
    }
  }

  #count(isFeed: boolean, change: number): void {
    const { used } = this.#account;
    if (isFeed) this.openEnded += change;
    else this.callsInFlight += change;
    if (this.closed) return;
    if (isFeed) used.subscriptions += change;
    else used.callsInFlight += change;
  }

  #refuse(id: number, thrown: unknown, firstSentAt: number): void {
    const error = expected(thrown, this.#services.monitor);
    // The refusal is of this sending. The earlier one may have got through.
    this.#reply(id, failed(firstSentAt > 0 ? unknownOutcome(error.message) : error));
  }

  #checkRoom(tag: number, id: number): void {
    const { limits } = this.#services;
    if (isOpenEnded(tag) && this.openEnded >= limits.subscriptions) {
      throw tooMany('subscriptions, watches and streams', 'subscriptions', limits, 'Close some.');
    }
    if (!isOpenEnded(tag) && this.callsInFlight >= limits.callsInFlight) {
      throw tooMany('unanswered calls', 'callsInFlight', limits, 'Wait for some.');
    }
    this.#account.demandRoom(isOpenEnded(tag) ? 'subscriptions' : 'callsInFlight');
    // The engine would refuse it too, but would store a receipt of that.
    const overdrawn = isWrite(tag) ? this.budget?.refusal : undefined;
    if (overdrawn !== undefined) throw overdrawn;
    if (this.#open.has(id)) throw new SojournError('INVALID_ARGUMENT', `The id ${id} is in use.`);
  }

  async #run(tag: number, id: number, request: OpenableRequest): Promise<void> {
    const context = {
      services: this.#services,
      caller: this,
      rights: this.#rights,
      catchUps: this.#catchUps,
    };
    const open = new OpenRequest(id, tag, this, this.#transport.outbox);
    this.#open.set(id, open);
    this.#count(isOpenEnded(tag), 1);
    let answer: Answer;
    try {
      answer = succeeded(await handle(request, context, open));
    } catch (error) {
      if (open.isAbandoned) return;
      answer = failed(expected(error, this.#services.monitor));
    }
    if (open.isAbandoned) return;
    this.#reply(id, answer);
    this.#retire(open);
  }

  #retire(open: OpenRequest | undefined): void {
    if (open === undefined) return;
    this.#open.delete(open.id);
    open.abandon();
    this.#count(isOpenEnded(open.tag), -1);
    this.#transport.relieved();
  }

  #reply(id: number, { payload, error }: Answer): void {
    if (this.closed) return;
    const { outbox } = this.#transport;
    if (error === null) {
      outbox.send([Down.Result, id, payload], sizeOf(payload));
      return;
    }
    this.#services.monitor.errors.inc({ code: error.code });
    outbox.send(
      [Down.Failure, id, [error.code, error.message, error.thrown]],
      error.message.length + (error.thrown?.length ?? 0),
    );
  }
}
