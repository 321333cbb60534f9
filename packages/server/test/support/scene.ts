import { readdirSync, readFileSync } from 'node:fs';
import { connect } from '@sojourn/client';
import { onTestFinished, vi } from 'vitest';
import { startServer, temporaryFolder } from './servers.js';

/** Closes `thing` when the test ends. Things are closed last first. */
export async function owned(thing) {
  const opened = await thing;
  onTestFinished(() => opened.close());
  return opened;
}

export function scratchFolder() {
  const { path, remove } = temporaryFolder();
  onTestFinished(remove);
  return path;
}

/** A server, a client and a map, for one test. */
export async function scene(options = {}) {
  const server = await owned(startServer(options));
  const db = await owned(connect(server.url));
  return { server, db, map: db.map('m') };
}

export function until(check, timeout = 30_000) {
  return vi.waitFor(check, { timeout, interval: 10 });
}

/** The cursor that a subscription to `query` would have at the position of `other`. For a back end. */
export async function cursorAt(other, query) {
  const subscription = await query.subscribe(() => {}, { initial: false });
  await subscription.close();
  const seal = /\.q[^.]+$/;
  return other.replace(seal, subscription.cursor.match(seal)[0]);
}

/** Resolves to the error of a promise that must reject. */
export function errorOf(promise) {
  return Promise.resolve(promise).then(
    (value) => Promise.reject(new Error(`It did not fail, and gave ${value}`)),
    (error) => error,
  );
}

/** State, parent and processor time of a process, or undefined if it has ended. Linux only. */
export function processInfo(pid) {
  try {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
    const command = readFileSync(`/proc/${pid}/cmdline`, 'utf8').split('\0');
    if (fields[0] === 'Z') return undefined;
    return { pid, parent: Number(fields[1]), ticks: Number(fields[11]), command };
  } catch {
    return undefined;
  }
}

/** A confined sandbox process is a grandchild of its server. */
export function descendantsOf(ancestor) {
  const all = readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .map((name) => processInfo(Number(name)))
    .filter((info) => info !== undefined);
  const below = (pid) =>
    all.filter(({ parent }) => parent === pid).flatMap((child) => [child, ...below(child.pid)]);
  return below(ancestor);
}

/** The Node processes only: a wrapper has the worker among its arguments too. */
export function sandboxesOf(server) {
  return descendantsOf(server).filter(
    ({ command }) =>
      command[0] === process.execPath && command.some((word) => word.endsWith('worker.mjs')),
  );
}

export function killQuietly(pid) {
  try {
    process.kill(pid, 'SIGKILL');
  } catch {
    // It has ended by itself.
  }
}

/** Mulberry32: gives whole numbers below `bound`. */
export function seeded(seed) {
  let state = seed;
  return (bound) => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return Math.floor((((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32) * bound);
  };
}
