import { setFlagsFromString } from 'node:v8';
import type { ServerOptions } from '../../base/options.js';
import { systemMemory } from '../../base/system-memory.js';
import { createServer } from '../../server.js';
import { stopSignal } from '../signals.js';
import { gatherSettings, type ServeFlags } from './settings.js';

const SMALL_MEMORY_BYTES = 2 ** 31;

export async function serve(flags: ServeFlags): Promise<void> {
  // Without a listener, Node opens its inspector on this signal, to anyone on the machine. This is
  // not in createServer: there the process, and the way to debug it, belong to the host program.
  process.on('SIGUSR1', () => {});
  // After a bulk load V8 would make each later call's objects in its old space, where dead ones keep
  // their young neighbours alive through every collection.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // LevelDB takes no mode for its files.
  process.umask(0o077);
  const settings = (await gatherSettings(flags, process.env)) as ServerOptions;
  // V8 sizes its heap by what the system tells, and with much memory lets it grow fourfold between collections.
  const { memoryBytes = Number.POSITIVE_INFINITY } = settings.limits ?? {};
  if (memoryBytes < Math.min(SMALL_MEMORY_BYTES, systemMemory()))
    setFlagsFromString('--heap-growing-percent=30');
  // Listening before the start, so that a signal during it still closes the store.
  const stopped = stopSignal();
  const server = await createServer(settings);
  // Unlike the other commands, a server goes on when the reader of its output is gone.
  process.stdout.removeAllListeners('error').on('error', () => {});
  process.stdout.write(`listening on ${server.url}\n`);
  await stopped;
  await server.close();
}
