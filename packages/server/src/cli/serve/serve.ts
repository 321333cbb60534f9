import type { ServerOptions } from '../../options.js';
import { createServer } from '../../server.js';
import { stopSignal } from '../signals.js';
import { gatherSettings, type ServeFlags } from './settings.js';

export async function serve(flags: ServeFlags): Promise<void> {
  const settings = await gatherSettings(flags, process.env);
  // Listening before the start, so that a signal during it still closes the store.
  const stopped = stopSignal();
  const server = await createServer(settings as ServerOptions);
  process.stdout.write(`listening on ${server.url}\n`);
  await stopped;
  await server.close();
}
