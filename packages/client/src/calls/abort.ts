/**
 * Calls `stop` when one of `signals` aborts, and throws if one already has. Returns the way to stop
 * listening. `AbortSignal.any` would leak on Node 20 for each use of a long-lived signal.
 */
export function onAbort(
  signals: readonly AbortSignal[],
  stop: (reason: unknown) => void,
): () => void {
  for (const signal of signals) signal.throwIfAborted();
  const listener = (): void => stop(signals.find((signal) => signal.aborted)?.reason);
  for (const signal of signals) signal.addEventListener('abort', listener);
  return () => {
    for (const signal of signals) signal.removeEventListener('abort', listener);
  };
}
