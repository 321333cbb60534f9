import { SojournError } from '@sojourn/serializer';
import { FUNCTION, isObject, SIGNAL } from '@sojourn/serializer/arguments';
import type { Pushed } from '../calls/call.js';
import type { AbortOptions } from '../query-plan.js';
import type { Feed } from './feed.js';

export interface WatchOptions extends AbortOptions {
  /** Gets the error that ended it. Without this, that error is an unhandled rejection. */
  onError?: ((error: SojournError) => void) | undefined;
}

export interface Watch {
  /** The listener is not called again, from this moment. */
  close(): Promise<void>;
}

export const WATCH_RULES = { onError: FUNCTION, signal: SIGNAL };

/** Calls the user's function. Returns a promise only if that does, so that the rest need not wait. */
export function notify<Item>(
  listener: (item: Item) => unknown,
  item: Item,
): Promise<unknown> | undefined {
  try {
    const result = listener(item);
    if (!isObject(result) || !('then' in result)) return undefined;
    return Promise.resolve(result).catch(blameListener);
  } catch (error) {
    return blameListener(error);
  }
}

function blameListener(cause: unknown): never {
  const detail = cause instanceof Error ? `${cause.name}: ${cause.message}` : 'See the cause.';
  throw new SojournError('LISTENER_THREW', `A listener threw, and gets no more calls. ${detail}`, {
    cause,
  });
}

/**
 * Hands each message of `feed` to `consume`, one at a time, until the feed closes. Resolves to
 * `handle` when `consume` first says that the user has caught up; an error before that rejects.
 */
export function listen<Handle>(
  feed: Feed,
  handle: Handle,
  onError: WatchOptions['onError'],
  consume: (message: Pushed) => Promise<boolean>,
): Promise<Handle> {
  return new Promise((resolve, reject) => {
    async function run(): Promise<void> {
      for (let message = await feed.read(); message; message = await feed.read()) {
        if ((await consume(message)) && !feed.closed) {
          feed.established = true;
          resolve(handle);
        }
        feed.noteShown(message);
      }
      reject(feed.closed?.reason);
    }

    run().catch((error: SojournError) => {
      feed.close();
      if (!feed.established) reject(error);
      else if (onError) onError(error);
      else throw error;
    });
  });
}
