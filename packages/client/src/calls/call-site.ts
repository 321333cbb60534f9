import { SojournError } from '@sojourn/serializer';

/** Holds the stack of a call, to be given to its error, which is made in a later tick. */
export interface CallSite {
  stack?: string;
}

/** A public method. It, and the frames above it, are left out of a stack. */
export type Entry = (...parameters: never[]) => unknown;

// Capturing a stack costs about 5 µs at any depth, more than all the rest of a call. With many calls
// under way, those past this rate fall back on `rejectionAtAwait`, which is free.
const CAPTURES_PER_SECOND = 1000;
const FEW_CALLS = 8;

let capturesLeft = 0;
let refillAt = 0;

export function captureSite(entry: Entry): CallSite {
  const site: CallSite = {};
  Error.captureStackTrace?.(site, entry);
  return site;
}

export function captureSiteIfCheap(
  entry: Entry,
  now: number,
  underWay: number,
): CallSite | undefined {
  if (underWay < FEW_CALLS) return captureSite(entry);
  if (now >= refillAt) {
    capturesLeft = CAPTURES_PER_SECOND;
    refillAt = now + 1000;
  }
  return capturesLeft-- > 0 ? captureSite(entry) : undefined;
}

/** Replaces the frames of `error`, which lead to a socket or a timer, with the caller's. */
export function pointAt<E extends Error>(error: E, site: CallSite): E {
  if (site.stack !== undefined) {
    error.stack = `${error.name}: ${error.message}\n${site.stack.replace(/^Error(\n|$)/, '')}`;
  }
  return error;
}

/**
 * A promise that rejects with `error`, whose stack then names the `await`s that wait for it. V8
 * finds those by following the chain of promises, which takes two microtasks to link up.
 */
export function rejectionAtAwait(error: Error): Promise<never> {
  return Promise.resolve()
    .then()
    .then(function rethrow(): never {
      Error.captureStackTrace?.(error, rethrow);
      throw error;
    });
}

/** A refusal can come from so deep in the serializer that its stack stops short of the caller. */
export function fromCaller(error: unknown, entry: Entry): unknown {
  if (error instanceof SojournError) Error.captureStackTrace?.(error, entry);
  return error;
}

/** Does `work` for `entry`, whose caller gets the blame for a refusal. */
export function onBehalfOf<Result>(entry: Entry, work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    throw fromCaller(error, entry);
  }
}
