// Stands in for `index.ts` in a bundle, and for `require`.
import { SojournError } from '@sojourn/serializer';
import type * as Index from '../index.js';
import load from './load.cjs';

export { DEFAULT_LIMITS } from '../base/limits.js';
export { SojournError };

export const createServer: typeof Index.createServer = async (options) => {
  const loaded = (await load()) as typeof Index | undefined;
  if (loaded) return loaded.createServer(options);
  throw new SojournError(
    'INVALID_ARGUMENT',
    'The server is not part of this bundle, because it starts processes from its own files. ' +
      'Install @sojourn/server (or sojourn, from git) in a node_modules folder beside the bundle or above it.',
  );
};
