import { setMaxListeners } from 'node:events';
import { SojournError } from '@sojourn/serializer';
import {
  type Control,
  Down,
  isOpenEnded,
  isWrite,
  type LogLine,
  type MapCall,
  type Payload,
  type Request,
  Up,
} from '@sojourn/serializer/protocol';
import type { Answer, Caller } from '../engine/caller.js';
import { failed, unknownOutcome } from '../engine/operation.js';
import { ABANDONED, expected, tooMany } from '../errors.js';
import type { LiveServices } from '../live/live.js';
import { costOf } from '../query/requester.js';
import { Tenant } from '../sandbox/tenant.js';
import type { Rights } from './access.js';
import { Admission } from './admission.js';
import { CodeTable } from './code-table.js';
import { handle, type OtherRequest, type Scope } from './handlers.js';
import { OpenRequest } from './open-request.js';
import type { Outbox } from './outbox.js';

export interface Link {
  readonly outbox: Outbox;
  /** Counts a request, by its tag. */
  count(tag: number): void;
  /** Called when fewer calls are in flight. */
  relieved(): void;
  drop(): void;
}

function isMapCall(request: Request): request is MapCall {
  return request[0] !== Up.Maps && request[0] !== Up.Query && !isOpenEnded(request[0]);
}

function sizeOf(payload: Payload): number {
  if (payload instanceof Uint8Array) return payload.length;
  return Array.isArray(payload) ? costOf(payload) : 0;
}

/** A connection after its handshake: takes its requests in, and sends their answers. */
export class Session implements Caller {
  readonly client: string;
  readonly epoch: number;
  readonly tenant = new Tenant();
  floor = 0;
  closed = false;
  callsInFlight = 0;
  openEnded = 0;
  readonly #services: LiveServices;
  readonly #link: Link;
  readonly #scope: Scope;
  readonly #codes: CodeTable;
  readonly #controller = new AbortController();
  readonly #open = new Map<number, OpenRequest>();
  #wakers = new Set<() => void>();
  #resent: { readonly id: number; readonly firstSentAt: number } | undefined;

  constructor(services: LiveServices, link: Link, client: string, epoch: number, rights: Rights) {
    this.client = client;
    this.epoch = epoch;
    this.#services = services;
    this.#link = link;
    this.#codes = new CodeTable(services);
    this.#scope = {
      services,
      caller: this,
      rights,
      admission: new Admission(services, rights, this.#codes),
    };
    setMaxListeners(0, this.signal);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  get congested(): boolean {
    return this.#link.outbox.congested;
  }

  receive(message: Control | Request): void {
    switch (message[0]) {
      case Up.Ping:
        this.#link.outbox.send([Down.Pong]);
        return;
      case Up.Define:
        if (this.#scope.rights.runsCode)
          this.#codes.define(message[1], message[2], message[3], message[4]);
        return;
      case Up.Forget:
        this.#codes.forget(message[1]);
        return;
      case Up.Floor:
        this.floor = message[1];
        return;
      case Up.Resent:
        this.#resent = { id: message[1], firstSentAt: Math.max(1, Date.now() - message[2]) };
        return;
      case Up.Cancel:
        this.#retire(this.#open.get(message[1]));
        return;
      case Up.Credit:
        this.#open.get(message[1])?.credit(message[2]);
        return;
      default:
        this.#accept(message);
    }
  }

  answer(id: number, answer: Answer): void {
    this.callsInFlight--;
    this.#reply(id, answer);
    this.#link.relieved();
  }

  /** Lines are dropped for a client that does not read: they are no part of any result. */
  print(id: number, lines: LogLine[]): void {
    if (this.congested) return;
    this.#link.outbox.send([Down.Log, id, lines], costOf(lines.map(([, text]) => text)));
  }

  supersede(): void {
    this.#link.drop();
  }

  onWake(listener: () => void): void {
    this.#wakers.add(listener);
  }

  wake(): void {
    const wakers = this.#wakers;
    this.#wakers = new Set();
    for (const waker of wakers) waker();
  }

  /** What has not taken effect by now is dropped, so that a retry on another connection can run. */
  close(): void {
    this.closed = true;
    this.#controller.abort(ABANDONED);
    for (const request of this.#open.values()) this.#retire(request);
    this.wake();
  }

  #accept(request: Request): void {
    const [tag, id] = request;
    const firstSentAt = isWrite(tag) && this.#resent?.id === id ? this.#resent.firstSentAt : 0;
    this.#link.count(tag);
    try {
      this.#checkRoom(tag, id);
      if (isMapCall(request)) {
        this.#services.engine.submit(this, this.#scope.admission.call(request), firstSentAt);
        this.callsInFlight++;
      } else {
        void this.#run(request);
      }
    } catch (thrown) {
      const error = expected(thrown, this.#services.monitor);
      // The refusal is of this sending. The earlier one may have got through.
      this.#reply(id, failed(firstSentAt > 0 ? unknownOutcome(error.message) : error));
    }
  }

  #checkRoom(tag: number, id: number): void {
    const { limits } = this.#services;
    if (isOpenEnded(tag) && this.openEnded >= limits.subscriptions) {
      throw tooMany('subscriptions, watches and streams', 'subscriptions', limits, 'Close some.');
    }
    if (!isOpenEnded(tag) && this.callsInFlight >= limits.callsInFlight) {
      throw tooMany('unanswered calls', 'callsInFlight', limits, 'Wait for some.');
    }
    if (this.#open.has(id)) throw new SojournError('INVALID_ARGUMENT', `The id ${id} is in use.`);
  }

  async #run(request: OtherRequest): Promise<void> {
    const [tag, id] = request;
    const open = new OpenRequest(id, tag, this, this.#link.outbox);
    this.#open.set(id, open);
    if (isOpenEnded(tag)) this.openEnded++;
    else this.callsInFlight++;
    let answer: Answer;
    try {
      answer = { payload: await handle(request, this.#scope, open), error: null };
    } catch (error) {
      if (open.signal.aborted) return;
      answer = failed(expected(error, this.#services.monitor));
    }
    if (open.signal.aborted) return;
    this.#reply(id, answer);
    this.#retire(open);
  }

  #retire(open: OpenRequest | undefined): void {
    if (open === undefined) return;
    this.#open.delete(open.id);
    open.abandon();
    if (isOpenEnded(open.tag)) this.openEnded--;
    else this.callsInFlight--;
    this.#link.relieved();
  }

  #reply(id: number, { payload, error }: Answer): void {
    if (this.closed) return;
    const { outbox } = this.#link;
    if (error === null) {
      outbox.send([Down.Result, id, payload], sizeOf(payload));
      return;
    }
    this.#services.monitor.errors.inc({ code: error[0] });
    outbox.send([Down.Failure, id, error], error[1].length + (error[2]?.length ?? 0));
  }
}
