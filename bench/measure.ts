import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

export const PEERS = ['redis', 'postgres'] as const;

const { values } = parseArgs({
  options: {
    only: { type: 'string' },
    checkout: { type: 'string', default: fileURLToPath(new URL('..', import.meta.url)) },
    earlier: { type: 'string' },
    peers: { type: 'string', default: PEERS.join() },
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '2' },
    'soak-minutes': { type: 'string', default: '10' },
  },
});

function positive(name: 'rounds' | 'seconds' | 'soak-minutes'): number {
  const number = Number(values[name]);
  if (number > 0) return number;
  throw new Error(`--${name} takes a number above 0.`);
}

function chosenPeers(): string[] {
  const names = values.peers.split(',');
  if (names.every((name) => PEERS.some((peer) => peer === name))) return names;
  throw new Error(`--peers takes any of: ${PEERS.join(', ')}.`);
}

export const settings = {
  only: values.only?.split(','),
  /** Whose built server is measured. */
  checkout: values.checkout,
  /** Another built checkout, for the rows that compare two builds. */
  earlier: values.earlier,
  peers: chosenPeers(),
  rounds: positive('rounds'),
  seconds: positive('seconds'),
  soakMinutes: positive('soak-minutes'),
};

export interface Figure {
  readonly median: number;
  /** Half the distance between the lowest and the highest round, as a share of the median. */
  readonly spread: number;
}

export function percentile(samples: readonly number[], share: number): number {
  const sorted = samples.toSorted((a, b) => a - b);
  return sorted[Math.min(sorted.length - 1, Math.floor(share * sorted.length))] as number;
}

function summarize(samples: readonly number[]): Figure {
  const median = percentile(samples, 0.5);
  return { median, spread: (Math.max(...samples) - Math.min(...samples)) / 2 / median };
}

/** Takes turns round by round, so that a change in the machine's mood hits all alike. */
export async function interleave<Name extends string>(
  trials: Partial<Record<Name, (() => Promise<number>) | undefined>>,
  { rounds = settings.rounds, warmUps = 1 } = {},
): Promise<Partial<Record<Name, Figure>>> {
  const samples = new Map<string, number[]>();
  for (let round = -warmUps; round < rounds; round++) {
    for (const [name, trial] of Object.entries<(() => Promise<number>) | undefined>(trials)) {
      const sample = await trial?.();
      if (sample !== undefined && round >= 0)
        samples.set(name, [...(samples.get(name) ?? []), sample]);
    }
  }
  const figures = [...samples].map(([name, taken]) => [name, summarize(taken)]);
  return Object.fromEntries(figures);
}

/** Calls a second, with `inFlight` loops that each wait for one call before the next. */
export async function rate(
  inFlight: number,
  call: (loop: number) => Promise<unknown>,
  seconds = settings.seconds,
): Promise<number> {
  const startedAt = performance.now();
  let open = true;
  let count = 0;
  setTimeout(() => {
    open = false;
  }, seconds * 1000);
  const loop = async (index: number): Promise<void> => {
    for (; open; count++) await call(index);
  };
  await Promise.all(Array.from({ length: inFlight }, (_, index) => loop(index)));
  return (1000 * count) / (performance.now() - startedAt);
}

export async function milliseconds<Result>(
  work: () => PromiseLike<Result> | Result,
  check: (result: Result) => void,
): Promise<number> {
  const startedAt = performance.now();
  const result = await work();
  const took = performance.now() - startedAt;
  check(result);
  return took;
}
