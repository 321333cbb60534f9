import { vi } from 'vitest';

/** Runs `work` with timers that move only when it advances them, and with chance that follows the seed. */
export async function withFakeClock<Result>(
  random: (bound: number) => number,
  work: () => Promise<Result>,
) {
  vi.useFakeTimers({
    now: 1e12,
    toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'setImmediate', 'Date'],
  });
  const real = { random: Math.random, now: performance.now };
  let busyMs = 0;
  Math.random = () => random(2 ** 32) / 2 ** 32;
  // Work takes time too, so that long jobs pause and the disk seems fast and slow by turns.
  performance.now = () => {
    busyMs += random(40) === 0 ? 4 : 0.01;
    return Date.now() - 1e12 + busyMs;
  };
  try {
    return await work();
  } finally {
    Math.random = real.random;
    performance.now = real.now;
    vi.useRealTimers();
  }
}
