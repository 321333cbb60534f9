import type { SojournError } from '@sojourn/serializer';
import { FLAG, FUNCTION, SIGNAL } from '@sojourn/serializer/arguments';
import { decodeValue, type Packed } from '@sojourn/serializer/internal';
import { Down, Up } from '@sojourn/serializer/protocol';
import type { CallSite } from './calls/call-site.js';
import type { Requests } from './calls/requests.js';
import { Feed } from './live/feed.js';

/** What an index orders, from the least to the greatest kind. */
export type IndexedValue =
  null | boolean | number | bigint | Date | string | readonly IndexedValue[] | Uint8Array;

export interface IndexProgress {
  /** How many of the map's entries have been indexed. */
  readonly done: number;
  readonly total: number;
}

export interface IndexOptions {
  /** No two entries may have the same value. `null` is never a duplicate. */
  unique?: boolean | undefined;
  /** The function gives an array, and each of its items is indexed. */
  multi?: boolean | undefined;
  onProgress?: ((progress: IndexProgress) => void) | undefined;
  /** Stops the waiting. The build goes on, until `dropIndex`. */
  signal?: AbortSignal | undefined;
}

export interface IndexInfo {
  readonly name: string;
  /** Of its function. */
  readonly source: string;
  readonly unique: boolean;
  readonly multi: boolean;
  /** False while it is being built. */
  readonly ready: boolean;
}

export const INDEX_RULES = { unique: FLAG, multi: FLAG, onProgress: FUNCTION, signal: SIGNAL };

interface IndexSource {
  readonly map: string;
  readonly name: string;
  readonly keyOf: Packed;
  /** It comes from a backup, whose entries it takes as they are. */
  readonly isRestored?: boolean;
}

/** Asking again changes nothing, so it waits through lost connections as a subscription does. */
export async function buildIndex(
  requests: Requests,
  { map, name, keyOf, isRestored = false }: IndexSource,
  { unique = false, multi = false, onProgress, signal }: IndexOptions,
  site: CallSite,
): Promise<void> {
  signal?.throwIfAborted();
  const feed = new Feed({
    requests,
    site,
    signals: signal ? [signal] : [],
    draft: () => [Up.CreateIndex, 0, map, name, keyOf, unique, multi, isRestored],
  });
  try {
    for (let message = await feed.read(); message; message = await feed.read()) {
      if (message[0] !== Down.Items) continue;
      for (const progress of message[3]) onProgress?.(decodeValue(progress) as IndexProgress);
    }
    if (feed.closed) throw feed.closed.reason as SojournError;
  } finally {
    feed.close();
  }
}
