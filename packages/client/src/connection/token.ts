import { SojournError } from '@sojourn/serializer';
import { clock } from '#platform';
import type { Cancel } from '../platform/clock.js';
import type { TokenSource } from './settings.js';

const MAX_LEAD_MS = 60_000;
const MIN_DELAY_MS = 100;
const FIRST_RETRY_MS = 1000;
const MAX_TIMER_MS = 2 ** 31 - 1;

function noToken(reason: string, options?: { cause: unknown }): SojournError {
  return new SojournError('UNAUTHORIZED', `The token function ${reason}`, options);
}

/** Rejects only with `UNAUTHORIZED`. */
export function fetchToken(source: TokenSource, timeoutMs: number): Promise<string> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(timeoutMs, () =>
      reject(noToken(`gave nothing within connectTimeoutMs (${timeoutMs}).`)),
    );
    new Promise<unknown>((give) => give(source()))
      .then(
        (token) => {
          if (typeof token === 'string') resolve(token);
          else reject(noToken(`must give a string, not ${token === null ? token : typeof token}.`));
        },
        (cause) => reject(noToken(`failed: ${cause?.message ?? String(cause)}`, { cause })),
      )
      .finally(cancel);
  });
}

/** Renews a signed-in user's token on one connection, before it expires or when asked to. */
export class Renewer {
  readonly #fetch: () => Promise<string>;
  readonly #send: (token: string) => void;
  /** The last renewal that was asked for. They go one at a time, so that the newest token stays. */
  #last: Promise<unknown> = Promise.resolve();
  #onAnswer: ((failure: SojournError | undefined) => void) | undefined;
  #cancelTimer: Cancel | undefined;
  #expiresAt = 0;
  /** How many tokens in a row the server could not accept yet. */
  #refusals = 0;
  #ended: SojournError | undefined;

  constructor(fetch: () => Promise<string>, send: (token: string) => void, expiresInMs: number) {
    this.#fetch = fetch;
    this.#send = send;
    this.answered(expiresInMs, null);
  }

  renew(): Promise<void> {
    const renewal = this.#last.then(async () => {
      const token = this.#ended ? '' : await this.#fetch();
      if (this.#ended) throw this.#ended;
      await new Promise<void>((resolve, reject) => {
        this.#onAnswer = (failure) => (failure ? reject(failure) : resolve());
        this.#send(token);
      });
    });
    this.#last = renewal.catch(() => this.#schedule());
    return renewal;
  }

  answered(expiresInMs: number, failure: string | null): void {
    this.#expiresAt = clock.wallTime() + expiresInMs;
    this.#refusals = failure === null ? 0 : this.#refusals + 1;
    this.#schedule();
    this.#onAnswer?.(failure === null ? undefined : new SojournError('UNAUTHORIZED', failure));
  }

  end(reason: SojournError): void {
    this.#ended = reason;
    this.#cancelTimer?.();
    this.#onAnswer?.(reason);
  }

  /** A function that fails, or gives the same token, is asked again when half of the rest is over. */
  #schedule(): void {
    this.#cancelTimer?.();
    if (this.#ended) return;
    const leftMs = this.#expiresAt - clock.wallTime();
    const retryMs = this.#refusals === 0 ? leftMs : FIRST_RETRY_MS * 2 ** (this.#refusals - 1);
    const dueMs = Math.min(retryMs, leftMs - Math.min(MAX_LEAD_MS, leftMs / 2));
    const delayMs = Math.max(MIN_DELAY_MS, dueMs);
    this.#cancelTimer = clock.after(Math.min(MAX_TIMER_MS, delayMs), () =>
      this.renew().catch(() => {}),
    );
  }
}
