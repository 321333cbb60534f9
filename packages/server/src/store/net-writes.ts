import type { Write } from './store.js';

/** One write for each key: from what it was before the first to what it is after the last. */
export function netWrites(writes: readonly Write[]): Iterable<Write> {
  if (writes.length < 2) return writes;
  const net = new Map<string, Write>();
  for (const write of writes) {
    const earlier = net.get(write.key);
    net.set(
      write.key,
      earlier ? { key: write.key, before: earlier.before, after: write.after } : write,
    );
  }
  return net.values();
}
