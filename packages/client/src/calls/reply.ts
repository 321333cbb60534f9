import { SojournError } from '@sojourn/serializer';
import { decodeValue } from '@sojourn/serializer/internal';
import type { Payload } from '@sojourn/serializer/protocol';
import { Call, type Draft } from './call.js';
import {
  type CallSite,
  captureSiteIfCheap,
  type Entry,
  fromCaller,
  pointAt,
  rejectionAtAwait,
} from './call-site.js';
import type { Requests } from './requests.js';

export type Reader<Result> = (payload: Payload) => Result;

export function readValue<Value>(payload: Payload): Value {
  return (payload === null ? undefined : decodeValue(payload as Uint8Array)) as Value;
}

export function readAsIs<Result>(payload: Payload): Result {
  return payload as Result;
}

/** A call with one answer, which settles `promise`. */
export class Reply<Result> extends Call {
  readonly promise: Promise<Result>;
  readonly #read: Reader<Result>;
  readonly #site: CallSite | undefined;
  #resolve!: (result: Result | Promise<never>) => void;

  constructor(draft: Draft, deadline: number, read: Reader<Result>, site: CallSite | undefined) {
    super(draft, deadline);
    this.#read = read;
    this.#site = site;
    this.promise = new Promise((resolve) => {
      this.#resolve = resolve;
    });
  }

  succeed(payload: Payload): void {
    try {
      this.#resolve(this.#read(payload));
    } catch (cause) {
      const message = `The write took effect, but its result cannot be read: ${cause}`;
      if (this.sending) this.fail(new SojournError('OUTCOME_UNKNOWN', message, { cause }));
      else this.fail(cause as SojournError);
    }
  }

  fail(error: SojournError): void {
    if (this.#site) this.abort(pointAt(error, this.#site));
    else this.#resolve(rejectionAtAwait(error));
  }

  /** Rejects with `reason` as it is. */
  abort(reason: unknown): void {
    this.#resolve(Promise.reject(reason));
  }
}

/** Makes the call that `prepare` drafts. What `prepare` throws becomes a rejection. */
export function ask<Result>(
  requests: Requests,
  entry: Entry,
  read: Reader<Result>,
  prepare: () => Draft,
): Promise<Result> {
  try {
    const draft = prepare();
    const now = performance.now();
    const deadline = now + requests.settings.requestTimeoutMs;
    const reply = new Reply(
      draft,
      deadline,
      read,
      captureSiteIfCheap(entry, now, requests.unsettled),
    );
    requests.submit(reply);
    return reply.promise;
  } catch (error) {
    return Promise.reject(fromCaller(error, entry));
  }
}
