import { connect } from '@sojourn/client';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { startServer } from '../../../server/test/support/servers.js';

/** A client that is closed when the running test ends. */
export async function clientOf(url, options = {}) {
  const db = await connect(url, { reconnect: { minDelayMs: 2, maxDelayMs: 50 }, ...options });
  onTestFinished(() => db.close());
  return db;
}

/** A real server for the running test alone, and a client of it. */
export async function ownServer(options) {
  const server = await startServer(options);
  onTestFinished(() => server.close());
  return { url: server.url, db: await clientOf(server.url) };
}

/** A real server for all the tests of a file or a `describe`. `map()` is a new map each time. */
export function sharedServer(options) {
  let server = null;
  let maps = 0;
  const site = {
    map: () => site.db.map(`map-${maps++}`),
    connect: () => clientOf(server.url),
  };
  beforeAll(async () => {
    server = await startServer(options);
    site.db = await connect(server.url);
  });
  afterAll(async () => {
    await site.db?.close();
    await server?.close();
  });
  return site;
}
