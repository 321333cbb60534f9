import { SojournError } from '@sojourn/serializer';
import type { StoreOptions } from './options.js';
import type { Store } from './store.js';

const CHOICES = 'a folder, "memory", or a redis://, rediss:// or redis+cluster:// address';

/** Drivers are imported on demand: one that is not used costs no memory. */
export async function openStore(location: string, options: StoreOptions): Promise<Store> {
  if (location === '') {
    throw new SojournError('INVALID_ARGUMENT', `The store is empty text. Give ${CHOICES}.`);
  }
  // Two letters at least, since C:/data is a folder.
  const scheme = /^\s*([a-z][a-z\d+.-]+):\//i.exec(location)?.[1]?.toLowerCase();
  if (scheme === undefined) {
    if (/^[^/\\]+:\d+$/.test(location)) {
      const message = 'The store looks like host:port. Put redis:// before it, or ./ for a folder.';
      throw new SojournError('INVALID_ARGUMENT', message);
    }
    const { openEmbeddedStore } = await import('./embedded/open.js');
    if (location === 'memory') {
      const { memoryMedium } = await import('./embedded/memory.js');
      return openEmbeddedStore(memoryMedium(options.memoryBytes / 2), options);
    }
    const { openFolder } = await import('./embedded/folder/folder.js');
    return openEmbeddedStore(await openFolder(location, options), options);
  }
  if (/^rediss?(\+cluster)?$/.test(scheme)) {
    const { openRedisStore } = await import('./redis/redis-store.js');
    return openRedisStore(location, options);
  }
  throw new SojournError(
    'INVALID_ARGUMENT',
    `There is no store for ${scheme}://. Give ${CHOICES}.`,
  );
}
