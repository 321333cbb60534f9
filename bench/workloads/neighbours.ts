import assert from 'node:assert';
import { connect, SojournError } from '@sojourn/client';
import { interleave, percentile, rate, settings } from '../measure.js';
import { Sojourn, visit } from '../peers/sojourn.js';
import { keyOf, randomBelow } from '../records.js';
import { atMost } from '../report.js';

const SIZE = 10_000;
/** One call at a time is due this often, so a stall counts for every call that it held up. */
const PACE_MS = 2;

const RUNAWAYS: Record<string, () => unknown> = {
  'endless loops': () => {
    for (;;);
  },
  'runaway regular expressions': () => /^(a+)+$/.test(`${'a'.repeat(64)}b`),
  'growing arrays': () => {
    for (const all = []; ; ) all.push(new Array(1e5).fill(1));
  },
  'growing typed arrays': () => {
    for (const all = []; ; ) all.push(new Uint8Array(1e7).fill(1));
  },
  'built-ins that V8 cannot stop': () => Array.prototype.indexOf.call({ length: 2 ** 52 }, 1),
};

async function tailLatency(sojourn: Sojourn, seconds: number): Promise<number> {
  const map = sojourn.accounts(SIZE);
  const startedAt = performance.now();
  const latencies: Promise<number>[] = [];
  while (latencies.length * PACE_MS < seconds * 1000) {
    const dueAt = startedAt + latencies.length * PACE_MS;
    if (dueAt > performance.now()) await new Promise((resolve) => setTimeout(resolve, 1));
    else
      latencies.push(visit(map, keyOf(randomBelow(SIZE)), 1).then(() => performance.now() - dueAt));
  }
  return percentile(await Promise.all(latencies), 0.99);
}

async function besideAttack(
  sojourn: Sojourn,
  runaway: () => unknown,
  seconds: number,
): Promise<number> {
  const attacker = await connect(sojourn.url, {
    reconnect: false,
    requestTimeoutMs: seconds * 1000,
  });
  const map = attacker.map(sojourn.accounts(SIZE).name);
  const codes = new Set<string>();
  const attack = () =>
    map.updateKey(keyOf(randomBelow(SIZE)), runaway).then(
      () => assert.fail('a runaway ended well'),
      (error) => codes.add(error instanceof SojournError ? error.code : String(error)),
    );
  const [latency] = await Promise.all([
    tailLatency(sojourn, seconds),
    rate(32, attack, seconds - 1),
  ]);
  await attacker.close();
  assert(codes.has('TIME_LIMIT') || codes.has('MEMORY_LIMIT'), [...codes].join());
  return latency;
}

/** From the first runaway of a new connection on, on the same map and keys. */
export async function neighbours(): Promise<void> {
  const sojourn = await Sojourn.start();
  await sojourn.load(SIZE);
  const seconds = 5 * settings.seconds;
  const brief = { rounds: Math.min(3, settings.rounds), warmUps: 0 };
  const { quiet } = await interleave({ quiet: () => tailLatency(sojourn, settings.seconds) });
  atMost('p99 of 500 updates a second', 'ms', quiet);
  for (const [kind, runaway] of Object.entries(RUNAWAYS)) {
    const { attacked } = await interleave(
      { attacked: () => besideAttack(sojourn, runaway, seconds) },
      brief,
    );
    atMost(`The same beside a client that sends ${kind}`, 'ms', attacked, 100);
  }
  await sojourn.stop();
}
