// Starts a server on a temporary folder, and runs both parts of the tour against it.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from '@sojourn/client';
import { createServer } from '@sojourn/server';
import { tourCities } from './cities.js';
import { tourUsers } from './users.js';

const folder = await mkdtemp(join(tmpdir(), 'sojourn-demo-'));
const server = await createServer({ port: 0, store: folder });
const db = await connect(server.url);
try {
  console.log(`A server is running on ${server.url}.`);
  await tourUsers(db, console.log);
  await tourCities(db, console.log);
} finally {
  await db.close();
  await server.close();
  await rm(folder, { recursive: true });
}
