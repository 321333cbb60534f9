import { SojournError } from '@sojourn/serializer';
import { createLog, Monitor } from './base/monitor.js';
import type { ServerOptions } from './base/options.js';
import { Libraries } from './code/libraries.js';
import { CodeRegistry } from './code/registry.js';
import { Engine } from './engine/engine.js';
import { Access } from './gateway/access.js';
import { Gateway } from './gateway/gateway.js';
import { listen } from './gateway/http.js';
import { Catalogs } from './indexes/catalog.js';
import { withFeeds } from './live/live.js';
import { IdleReads } from './query/idle-reads.js';
import { Residents } from './query/residents.js';
import { Runner } from './runner/runner.js';
import { Launcher } from './sandbox/launcher.js';
import { Sandbox } from './sandbox/sandbox.js';
import { resolveOptions } from './settings.js';
import { openStore } from './store/open.js';

export interface Server {
  /** Such as `ws://127.0.0.1:7420`. */
  readonly url: string;
  /** Answers the calls that have begun, then closes the connections and the store. */
  close(): Promise<void>;
}

export async function createServer<Known = unknown, Names extends string = string>(
  options: ServerOptions<Known, Names> = {},
): Promise<Server> {
  const settings = resolveOptions(options as ServerOptions);
  const { limits } = settings;
  const monitor = new Monitor(
    createLog(settings.logLevel, settings.logFormat),
    settings.slowVisitorMs,
  );
  const launcher = new Launcher(settings.confine);
  const libraries = await Libraries.bundle(settings.libraries);
  const code = new CodeRegistry(limits, monitor, settings, libraries);
  const sandbox = new Sandbox(limits, monitor, libraries.loadedInto(launcher.spawn));
  monitor.gauge('sandbox_processes', 'Sandbox processes that run.', () => sandbox.processCount);
  monitor.gauge('process_resident_bytes', 'Memory of the main process.', () =>
    process.memoryUsage.rss(),
  );

  /** Run last to first. */
  const closers: (() => Promise<void>)[] = [() => sandbox.close(), () => code.close()];
  const closeAll = async (): Promise<void> => {
    for (const close of closers.reverse()) await close();
  };
  try {
    const starting = launcher.start(sandbox);
    const store = await openStore(settings.store, {
      retention: limits,
      redisPrefix: settings.redisPrefix,
      colocate: settings.colocate,
      cacheBytes: limits.valueCacheBytes,
      memoryBytes: limits.memoryBytes,
      warn: (message) => monitor.log.warn(message),
      onCheckpoint: () => monitor.checkpointBegan(),
      onReclaim: () => monitor.reclaimingBegan(),
    });
    closers.push(() => store.close());
    const refusal = (await starting) ?? libraries.failure;
    if (refusal !== undefined) throw new SojournError('INVALID_ARGUMENT', refusal);

    const runner = new Runner({ limits, monitor, sandbox, code, interprets: settings.interpreter });
    const services = { limits, monitor, store, code, runner, catalogs: new Catalogs(code, limits) };
    const access = await Access.open(services, settings);
    closers.push(async () => access.close());
    const engine = new Engine(services);
    closers.push(() => engine.close());
    await engine.start();
    const reading = { residents: new Residents(services), idleReads: new IdleReads(services) };
    const gateway = new Gateway(withFeeds({ ...services, ...reading }, engine), access, settings);
    const { url, close } = await listen(gateway, settings);
    // It listens while it drains, so that /readyz can say so.
    closers.push(close, () => gateway.close());
    launcher.report(monitor.log);
    monitor.log.info({ url }, 'ready');

    let closing: Promise<void> | undefined;
    return { url, close: () => (closing ??= closeAll()) };
  } catch (error) {
    await closeAll();
    throw error;
  }
}
