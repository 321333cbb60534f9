// The sandbox process. It moves bytes between its pipes and the guest, and stops the guest at the
// hard limit. It gives the guest only primitives, and never looks at anything that the guest throws.
import { readFileSync, readSync, writeSync } from 'node:fs';
import vm from 'node:vm';

interface Guest {
  start(settings: string): void;
  inbox(length: number): Uint8Array;
  receive(): void;
  run(): void;
  reply(): Uint8Array;
}

const [sesPath, guestPath, settings] = process.argv.slice(2) as [string, string, string];
const { DONT_CONTEXTIFY } = vm.constants as unknown as { DONT_CONTEXTIFY: vm.Context };
const context = vm.createContext(DONT_CONTEXTIFY, {
  codeGeneration: { strings: true, wasm: false },
});
vm.runInContext(readFileSync(sesPath, 'utf8'), context);
vm.runInContext(readFileSync(guestPath, 'utf8'), context);
const guest: Guest = vm.runInContext('guest', context);
const run = new vm.Script('guest.run()');

/** Holds the bytes of a crossing that is small enough, so that it takes one read. */
const staging = Buffer.allocUnsafeSlow(64 * 1024);
const HEADER_BYTES = 8;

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

function send(reply: Uint8Array): void {
  staging.writeUInt32LE(reply.length, 0);
  const head = reply.subarray(0, staging.length - 4);
  staging.set(head, 4);
  writeAll(staging.subarray(0, head.length + 4));
  if (head.length < reply.length) writeAll(reply.subarray(head.length));
}

function serveOne(): void {
  // The server sends the next crossing only after the reply, so a read never takes part of it.
  const filled = readAtLeast(staging, 0, HEADER_BYTES);
  const length = staging.readUInt32LE(0);
  const timeout = staging.readUInt32LE(4);
  const inbox = guest.inbox(length);
  staging.copy(inbox, 0, HEADER_BYTES, filled);
  readAtLeast(inbox, filled - HEADER_BYTES, length);
  guest.receive();
  try {
    if (timeout === 0) guest.run();
    else run.runInContext(context, { timeout, displayErrors: false });
  } catch {
    // The guest knows by itself that it did not get to the end.
  }
  send(guest.reply());
}

guest.start(settings);
send(new Uint8Array(0));
try {
  for (;;) serveOne();
} catch {
  process.exit(1);
}
