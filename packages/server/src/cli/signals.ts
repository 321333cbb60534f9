import { constants } from 'node:os';

/**
 * Resolves at the first Ctrl-C or SIGTERM, so that the caller can stop in good order. The second
 * ends the process at once.
 */
export function stopSignal(): Promise<void> {
  return new Promise((resolve) => {
    let firstAt: number | undefined;
    for (const signal of ['SIGINT', 'SIGTERM'] as const) {
      process.on(signal, () => {
        // Under npm one Ctrl-C arrives twice: from the terminal, and passed on by npm.
        if (firstAt !== undefined && performance.now() - firstAt > 100) exitFor(signal);
        firstAt ??= performance.now();
        resolve();
      });
    }
  });
}

/** Exits with the code that a shell gives a process ended by `signal`. */
export function exitFor(signal: 'SIGINT' | 'SIGTERM'): never {
  process.exit(128 + constants.signals[signal]);
}
