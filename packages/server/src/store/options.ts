import type { Retention } from './store.js';

export interface StoreOptions {
  readonly retention: Retention;
  /** Starts every Redis key and channel. */
  readonly redisPrefix: string;
  /** On Redis Cluster, new maps whose names start with one of these share a slot. */
  readonly colocate: readonly string[];
  /** For the embedded store's cache of pages. */
  readonly cacheBytes: number;
  /** What the server may use. The embedded store sizes its memtables by it, and `memory` its data. */
  readonly memoryBytes: number;
  warn(message: string): void;
  /** Called as the embedded store begins a checkpoint. The result is called if that succeeds. */
  onCheckpoint?(): () => void;
  /** The same for each pass that moves live pages out of files that are mostly garbage. */
  onReclaim?: (() => () => void) | undefined;
}
