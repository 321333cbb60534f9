import { SojournError } from '@sojourn/serializer';
import { CodeRegistry } from './code/registry.js';
import { Engine } from './engine/engine.js';
import { Gateway } from './gateway/gateway.js';
import { listen } from './gateway/http.js';
import { withFeeds } from './live/live.js';
import { createLog, Monitor } from './monitor.js';
import { resolveOptions, type ServerOptions } from './options.js';
import { Residents } from './query/residents.js';
import { Sandbox } from './sandbox/sandbox.js';
import { openStore } from './store/open.js';

export interface Server {
  /** Such as `ws://127.0.0.1:7420`. */
  readonly url: string;
  /** Answers the calls that have begun, then closes the connections and the store. */
  close(): Promise<void>;
}

export async function createServer(options: ServerOptions = {}): Promise<Server> {
  const settings = resolveOptions(options);
  const { limits } = settings;
  const monitor = new Monitor(
    createLog(settings.logLevel, settings.logFormat),
    settings.slowVisitorMs,
  );
  const code = new CodeRegistry(limits, monitor, settings);
  const sandbox = new Sandbox(limits, monitor);
  monitor.gauge('sandbox_processes', 'Sandbox processes that run.', () => sandbox.processCount);
  monitor.gauge('process_resident_bytes', 'Memory of the main process.', () =>
    process.memoryUsage.rss(),
  );

  /** Run last to first. */
  const closers: (() => Promise<void>)[] = [() => sandbox.close()];
  const closeAll = async (): Promise<void> => {
    for (const close of closers.reverse()) await close();
  };
  try {
    const starting = sandbox.calls.start();
    const store = await openStore(settings.store, {
      retention: limits,
      redisPrefix: settings.redisPrefix,
      warn: (message) => monitor.log.warn(message),
    });
    closers.push(() => store.close());
    const trouble = await starting;
    if (trouble !== undefined) {
      const message = `The sandbox did not start. It needs Node 20.18 or later: ${trouble}`;
      throw new SojournError('INVALID_ARGUMENT', message);
    }

    const services = { limits, store, sandbox, code, monitor };
    const engine = new Engine(services);
    closers.push(() => engine.close());
    await engine.start();
    const residents = new Residents(services);
    const gateway = new Gateway(withFeeds({ ...services, residents }, engine), settings);
    const { url, close } = await listen(gateway, settings);
    // It listens while it drains, so that /readyz can say so.
    closers.push(close, () => gateway.close());
    monitor.log.info({ url }, 'ready');

    let closing: Promise<void> | undefined;
    return { url, close: () => (closing ??= closeAll()) };
  } catch (error) {
    await closeAll();
    throw error;
  }
}
