import type { Retention } from './store.js';

export interface StoreOptions {
  readonly retention: Retention;
  /** Starts every Redis key and channel. */
  readonly redisPrefix: string;
  warn(message: string): void;
}
