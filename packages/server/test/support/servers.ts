import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createServer } from '@sojourn/server';

const SERVE = fileURLToPath(new URL('./serve.js', import.meta.url));

export function temporaryFolder() {
  const path = mkdtempSync(join(tmpdir(), 'sojourn-test-'));
  return { path, remove: () => rmSync(path, { recursive: true, force: true }) };
}

/**
 * An empty store that outlives a server: a folder, or a new key prefix in the Redis that
 * SOJOURN_TEST_STORE names. Spread `options` into those of each server that is to use it.
 */
export function durableStore() {
  const redis = process.env.SOJOURN_TEST_STORE;
  if (redis) return { options: { store: redis, redisPrefix: randomUUID() }, remove() {} };
  const { path, remove } = temporaryFolder();
  return { options: { store: path }, remove };
}

function withDefaults(options) {
  const own = 'store' in options ? undefined : durableStore();
  // The defaults of other limits would otherwise follow the machine.
  const limits = { memoryBytes: 2 ** 32, ...options.limits };
  return {
    options: { port: 0, logLevel: 'silent', ...own?.options, ...options, limits },
    cleanUp: () => own?.remove(),
  };
}

/** A server in this process, on a free port and, unless one is given, an empty store. */
export async function startServer(given = {}) {
  const { options, cleanUp } = withDefaults(given);
  const server = await createServer(options).catch((error) => {
    cleanUp();
    throw error;
  });
  return { url: server.url, close: () => server.close().finally(cleanUp) };
}

/** A child process that is starting a server. `kill` is SIGKILL; `close` is SIGTERM. */
export function launchServer(given = {}) {
  const { options, cleanUp } = withDefaults(given);
  const child = spawn(process.execPath, [SERVE, JSON.stringify(options)]);
  const exited = once(child, 'close');
  let log = '';
  child.stderr.on('data', (chunk) => {
    log += chunk;
  });
  const stop = async (signal) => {
    child.kill(signal);
    await exited;
    cleanUp();
  };
  return {
    pid: child.pid,
    firstLine: Promise.race([once(child.stdout, 'data'), exited]).then(([line]) => line),
    log: () => log,
    /** Resolves when it next logs this. */
    logs: (text: string) =>
      new Promise((resolve) => {
        const look = (chunk) => chunk.includes(text) && resolve(child.stderr.off('data', look));
        child.stderr.on('data', look);
      }),
    kill: () => stop('SIGKILL'),
    close: () => stop('SIGTERM'),
  };
}

/** The same, once it listens. */
export async function spawnServer(given = {}) {
  const server = launchServer(given);
  const line = await server.firstLine;
  if (!Buffer.isBuffer(line)) throw new Error(`The server did not start: ${server.log()}`);
  const url = line.toString().trim();
  return { ...server, url, port: Number(new URL(url).port) };
}

/** The sum of a metric's series whose labels hold `labels`, as in `metric(url, 'errors_total')`. */
export async function metric(url, name, labels = '') {
  const text = await (await fetch(`${url.replace('ws', 'http')}/metrics`)).text();
  const series = new RegExp(`^sojourn_${name}(\\{.*\\})? (\\S+)$`, 'gm');
  if (!text.includes(`# TYPE sojourn_${name.replace(/_(count|sum)$/, '')} `)) {
    throw new Error(`There is no metric ${name}`);
  }
  return [...text.matchAll(series)]
    .filter(([, own = '']) => own.includes(labels))
    .reduce((sum, [, , value]) => sum + Number(value), 0);
}
