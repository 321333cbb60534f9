// The guest's end of the pipe. The worker's two functions are kept here, where no visitor can get them.
import type { Fetch, Fetched } from '../../model/call-jobs.js';
import { decodeMessage, encodeMessage } from '../message.js';

/** More than the worker needs for a fetch. */
const STACK_FRAMES = 400;

/** The real time, which only the guest sees. */
export const realNow: () => number = Date.now;

let fetchThroughWorker: () => number;
let setZoneThroughWorker: (zone: string) => void;
let received: Uint8Array;
let request: Uint8Array;
let waitedMs = 0;

export function connect(fetch: () => number, setZone: (zone: string) => void): void {
  setZoneThroughWorker = setZone;
  fetchThroughWorker = fetch;
}

/** New each time, since a query that is under way keeps views of its page. */
export function inbox(length: number): Uint8Array {
  received = new Uint8Array(length);
  return received;
}

export function readInbox<Message>(): Message {
  return decodeMessage(received);
}

export function fetchRequest(): Uint8Array {
  return request;
}

/** A clock that stands still during a fetch. */
export function runningTime(): number {
  return realNow() - waitedMs;
}

function descend(frames: number): number {
  return frames === 0 ? 0 : 1 + descend(frames - 1);
}

function callWorker(work: () => void): void {
  // A visitor that has used up the stack must overflow it here, and not halfway through a message.
  descend(STACK_FRAMES);
  try {
    work();
  } catch {
    // What the worker throws is of its realm, and would be a way out of this one.
    throw new RangeError('Maximum call stack size exceeded');
  }
}

/** Blocks until the server answers. */
export function fetchFromServer(fetch: Fetch): Fetched {
  request = encodeMessage(fetch);
  callWorker(() => {
    waitedMs += +fetchThroughWorker();
  });
  return readInbox();
}

export function setProcessZone(zone: string): void {
  callWorker(() => setZoneThroughWorker(zone));
}
