// The sandbox process. It moves bytes between its pipes and the guest, and stops the guest at the
// hard limit. It gives the guest primitives and two functions, which take at most a string and which
// visitors cannot reach. It never looks at anything that the guest throws.
import { readFileSync, readSync, writeSync } from 'node:fs';
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import vm from 'node:vm';

interface Guest {
  start(settings: string, fetch: () => number, setZone: (zone: string) => void): void;
  inbox(length: number): Uint8Array;
  receive(): void;
  run(): void;
  fetchRequest(): Uint8Array;
  reply(): Uint8Array;
}

// The permission model does not gate signals, and SIGUSR1 opens the inspector of any Node process of
// the same user. Nothing here sends one, so code that got out of the context must find no way to.
for (const name of ['kill', '_kill', '_debugProcess']) Reflect.deleteProperty(process, name);

const [sesPath, guestPath, settings] = process.argv.slice(2) as [string, string, string];
const { DONT_CONTEXTIFY } = vm.constants as unknown as { DONT_CONTEXTIFY: vm.Context };
// The server checks this too, but Node may have been replaced on the disk since it started.
if (DONT_CONTEXTIFY === undefined) throw new Error('This Node lacks vm.constants.DONT_CONTEXTIFY.');
// Only this script is to have `gc`. With the flag on, the guest's context would get one too.
setFlagsFromString('--no-expose-gc');
const context = vm.createContext(DONT_CONTEXTIFY, {
  codeGeneration: { strings: true, wasm: false },
});
vm.runInContext(readFileSync(sesPath, 'utf8'), context);
vm.runInContext(readFileSync(guestPath, 'utf8'), context);
const guest: Guest = vm.runInContext('guest', context);
const run = new vm.Script('guest.run()');

/** Holds a message that is small enough, so that it takes one read or write. */
const staging = Buffer.allocUnsafeSlow(64 * 1024);
/**
 * A message's length, and one more number. Coming in, that is V8's timeout, or 0. Going out, it is 0
 * for a reply, and for a fetch one more than the milliseconds that the guest has run.
 */
const HEADER_BYTES = 8;
/** The exit status after a cut-off in the middle of a fetch. */
const OUT_OF_STEP = 3;

const MAX_DEAD_BYTES = JSON.parse(settings).visitorMemoryBytes / 3;
const BYTES_BETWEEN_LOOKS = 1024 * 1024;
let movedBytes = 0;
/** The least that buffers have taken since the last collection. */
let liveBytes = 0;

// Reading the clock here loads its module before the first exchange.
let runStartedAt = performance.now();
let waitedMs = 0;
let isFetching = false;

function readAtLeast(target: Uint8Array, from: number, wanted: number): number {
  let filled = from;
  while (filled < wanted) {
    const count = readSync(0, target, filled, target.length - filled, null);
    if (count === 0) process.exit(0);
    filled += count;
  }
  return filled;
}

function writeAll(bytes: Uint8Array): void {
  for (let sent = 0; sent < bytes.length; ) sent += writeSync(1, bytes, sent);
}

function send(message: Uint8Array, number: number): void {
  movedBytes += message.length;
  staging.writeUInt32LE(message.length, 0);
  staging.writeUInt32LE(number, 4);
  const head = message.subarray(0, staging.length - HEADER_BYTES);
  staging.set(head, HEADER_BYTES);
  writeAll(staging.subarray(0, head.length + HEADER_BYTES));
  if (head.length < message.length) writeAll(message.subarray(head.length));
}

/** Puts the next message into the guest's inbox, and returns its number. */
function receive(): number {
  // The server sends a message only in answer to one, so a read never takes part of the next.
  const filled = readAtLeast(staging, 0, HEADER_BYTES);
  const length = staging.readUInt32LE(0);
  movedBytes += length;
  const inbox = guest.inbox(length);
  staging.copy(inbox, 0, HEADER_BYTES, filled);
  readAtLeast(inbox, filled - HEADER_BYTES, length);
  return staging.readUInt32LE(4);
}

/** Returns how long it took. */
function fetchForGuest(): number {
  if (isFetching) process.exit(OUT_OF_STEP);
  const startedAt = performance.now();
  isFetching = true;
  send(guest.fetchRequest(), 1 + Math.max(0, Math.floor(startedAt - runStartedAt - waitedMs)));
  receive();
  isFetching = false;
  const ms = performance.now() - startedAt;
  waitedMs += ms;
  return ms;
}

/** Node tells V8 of a change to this variable. */
function setZone(zone: string): void {
  if (typeof zone === 'string') process.env.TZ = zone;
}

/**
 * Each message is a new buffer, and V8 lets 64 MiB of dead ones gather, or more. The server counts them
 * as the visitor's, so under a small `visitorMemoryBytes` it would kill a scan that holds nothing.
 */
function collectBuffers(): void {
  if (movedBytes < BYTES_BETWEEN_LOOKS) return;
  movedBytes = 0;
  const bytes = getHeapStatistics().external_memory;
  const isDue = bytes > liveBytes + MAX_DEAD_BYTES;
  // V8 frees buffers in the background, so only a later look shows what is left.
  liveBytes = isDue ? bytes : Math.min(liveBytes, bytes);
  if (isDue) globalThis.gc?.();
}

function serveOne(): void {
  const timeout = receive();
  guest.receive();
  runStartedAt = performance.now();
  waitedMs = 0;
  try {
    if (timeout === 0) guest.run();
    else run.runInContext(context, { timeout, displayErrors: false });
  } catch {
    // The guest knows by itself that it did not get to the end.
  }
  if (isFetching) process.exit(OUT_OF_STEP);
  send(guest.reply(), 0);
  collectBuffers();
}

guest.start(settings, fetchForGuest, setZone);
send(new Uint8Array(0), 0);
try {
  for (;;) serveOne();
} catch {
  process.exit(1);
}
