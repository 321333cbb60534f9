import { onTestFinished, vi } from 'vitest';
import { Runner } from '../../dist/runner/runner.js';
import { EmbeddedStore } from '../../dist/store/embedded/embedded-store.js';

function replace(prototype, method, replacement) {
  const real = prototype[method];
  const spy = vi.spyOn(prototype, method).mockImplementation(function (...given) {
    return replacement(() => real.apply(this, given), ...given);
  });
  onTestFinished(() => spy.mockRestore());
}

/** Puts `replacement(real, ...arguments)` in place of a method of every embedded store. */
export function intercept(method, replacement) {
  replace(EmbeddedStore.prototype, method, replacement);
}

/** Puts `replacement(real, job)` in place of the run of every job. */
export function interceptJobs(replacement) {
  replace(Runner.prototype, 'run', replacement);
}
