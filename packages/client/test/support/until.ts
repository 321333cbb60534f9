import { vi } from 'vitest';

/** Waits for `condition` to give something truthy, and resolves to that. */
export function until(condition) {
  return vi.waitUntil(condition, { timeout: 20_000, interval: 2 });
}

/** Waits for `assertion` to stop throwing. */
export function eventually(assertion) {
  return vi.waitFor(assertion, { timeout: 20_000, interval: 5 });
}

/** What `promise` rejects with. It is handled from now on, so it can be awaited later. */
export function failure(promise) {
  return promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, but got ${value}`)),
    (error) => error,
  );
}
