import { setTimeout as pause } from 'node:timers/promises';
import { createLocalJWKSet, type JWTVerifyGetKey } from 'jose';
import type { Logger } from 'pino';
import { reasonOf } from '../base/errors.js';
import { readKeys } from './key-document.js';

const FETCH_MS = 5000;
/** However many unknown keys are shown to the server, the provider hears from it no more often. */
const MIN_INTERVAL_MS = 1000;
const MAX_AGE_MS = 600_000;
/** How long a sign-in waits for a routine refresh, before it goes on with the keys that are known. */
const PATIENCE_MS = 1000;
const RETRY_MS = 30_000;

function statusError({ status, headers }: Response): Error {
  const target = headers.get('location')?.split('?')[0];
  const redirect = target === undefined ? '' : `; its redirect to ${target} is not followed`;
  return new Error(`the answer has the status ${status}${redirect}`);
}

/** A provider's public keys. Unlike jose's remote set, it keeps them while the provider is down. */
export class KeySet {
  readonly #url: string;
  readonly #log: Logger;
  readonly #closing = new AbortController();
  #keys: JWTVerifyGetKey | undefined;
  #staleAt = 0;
  #fetchedAt = Number.NEGATIVE_INFINITY;
  /** A fetch that has not begun, so that it will see every key that exists now. */
  #next: Promise<JWTVerifyGetKey | undefined> | undefined;
  #last: Promise<JWTVerifyGetKey | undefined>;

  constructor(url: string, log: Logger) {
    this.#url = url;
    this.#log = log;
    this.#last = this.#fetch();
  }

  /** Undefined if the provider has never answered. */
  async known(): Promise<JWTVerifyGetKey | undefined> {
    if (this.#keys === undefined) await this.#last;
    else if (performance.now() > this.#staleAt)
      await Promise.race([this.latest(), pause(PATIENCE_MS, undefined, { ref: false })]);
    return this.#keys;
  }

  /** Asks the provider again. Undefined if it does not answer. */
  latest(): Promise<JWTVerifyGetKey | undefined> {
    this.#next ??= this.#last.then(async () => {
      await pause(Math.max(0, this.#fetchedAt + MIN_INTERVAL_MS - performance.now()), undefined, {
        ref: false,
      });
      this.#next = undefined;
      this.#last = this.#fetch();
      return this.#last;
    });
    return this.#next;
  }

  close(): void {
    this.#closing.abort();
  }

  async #fetch(): Promise<JWTVerifyGetKey | undefined> {
    this.#fetchedAt = performance.now();
    const controller = new AbortController();
    const abort = (): void => controller.abort(new Error(`no answer within ${FETCH_MS} ms`));
    const timer = setTimeout(abort, FETCH_MS);
    const { signal: closing } = this.#closing;
    closing.addEventListener('abort', abort);
    try {
      closing.throwIfAborted();
      // A redirect could lead from HTTPS to HTTP.
      const response = await fetch(this.#url, { signal: controller.signal, redirect: 'manual' });
      const body = await response.text();
      if (response.status !== 200) throw statusError(response);
      this.#keys = createLocalJWKSet({ keys: readKeys(body) });
      const [, seconds] = /\bmax-age=(\d+)/.exec(response.headers.get('cache-control') ?? '') ?? [];
      const ageMs = Math.min(MAX_AGE_MS, 1000 * Number(seconds ?? Number.POSITIVE_INFINITY));
      this.#staleAt = performance.now() + Math.max(2 * MIN_INTERVAL_MS, ageMs);
      return this.#keys;
    } catch (error) {
      this.#staleAt = performance.now() + RETRY_MS;
      const fields = { url: this.#url.split('?')[0], reason: reasonOf(error) };
      if (!closing.aborted) this.#log.warn(fields, 'the keys of --jwks-url could not be fetched');
      return undefined;
    } finally {
      clearTimeout(timer);
      closing.removeEventListener('abort', abort);
    }
  }
}
