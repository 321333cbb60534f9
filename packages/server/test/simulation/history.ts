import { copyOf, MAPS, type Operation, type State } from './operations.js';

export interface HistoryEntry {
  readonly client: string;
  readonly operation: Pick<Operation, 'name' | 'writes' | 'touches' | 'model'>;
  // Steps of one counter.
  readonly madeAt: number;
  /** Infinity for a write whose outcome is unknown. */
  answeredAt: number;
  /** Such a write takes effect before the next that is made and acknowledged, or never. */
  givenUpAt?: number;
  answer?: unknown;
}

const MAX_STATES = 200_000;

const overlap = (a: string, b: string) => a.startsWith(b) || b.startsWith(a);

function mustPrecede(earlier: HistoryEntry, later: HistoryEntry) {
  if (earlier.answeredAt < later.madeAt) return true;
  // A client's calls keep their order, but a read that is sent again may see its later writes.
  const isOwnWrite = earlier.client === later.client && earlier.operation.writes;
  return (
    isOwnWrite &&
    earlier.answeredAt < Infinity &&
    earlier.madeAt < later.madeAt &&
    earlier.operation.touches.some((a) => later.operation.touches.some((b) => overlap(a, b)))
  );
}

const show = (value: unknown) => JSON.stringify(value ?? null);

/**
 * Searches for one order of the operations that fits real time and in which the plain model gives
 * every answer. Returns what is wrong if there is none.
 */
export function checkHistory(entries: readonly HistoryEntry[]): string | undefined {
  // The order of the answers is nearly always the one, so it is tried first.
  const history = entries.toSorted((a, b) => a.answeredAt - b.answeredAt || 0);
  const bit = (index: number) => 1n << BigInt(index);
  const maskOf = (test) =>
    history.reduce((mask, each, at) => (test(each) ? mask | bit(at) : mask), 0n);
  const required = maskOf(({ answeredAt }) => answeredAt < Infinity);
  // A write leaves its name in the values. If an answer has it, that write surely took effect.
  const names = new Set(show(history.map(({ answer }) => answer)).match(/\w+/g));
  const evident = maskOf(({ operation }) => names.has(operation.name.split(' ')[0]));
  const before = history.map((later) => maskOf((earlier) => mustPrecede(earlier, later)));
  const tooLate = history.map(({ givenUpAt = Infinity }) => {
    const next = history.find(({ operation, madeAt }) => operation.writes && madeAt > givenUpAt);
    return maskOf(({ madeAt }) => madeAt > (next?.answeredAt ?? Infinity));
  });
  // By the answered operations that are done and the state: each `done` that it was reached with.
  const visited = new Map<string, bigint[]>();
  let states = 0;
  let furthest = { count: -1, stuck: '' };
  // Writes of unknown outcome fit anywhere, so their orders multiply. Those with fewer go first.
  const postponed = [() => search(0n, Object.fromEntries(MAPS.map((map) => [map, {}])), 0)];

  const search = (taken: bigint, state: State, count: number): boolean => {
    const done = tooLate.reduce((all, mask, at) => (taken & mask ? all | bit(at) : all), taken);
    if ((done & required) === required) return true;
    const sorted = MAPS.map((map) => Object.entries(state[map]).sort());
    const signature = `${done & required} ${show(sorted)}`;
    const ways = visited.get(signature) ?? [];
    // An earlier way here that used up no other unknown write can do all that this one can.
    if (ways.some((way) => (way & done) === way)) return false;
    visited.set(signature, [...ways, done]);
    if (++states > MAX_STATES) return false;
    for (const [index, { operation, answeredAt, answer }] of history.entries()) {
      if (done & bit(index) || (done & before[index]) !== before[index]) continue;
      const next = operation.writes ? copyOf(state) : state;
      const expected = show(operation.model(next));
      const goOn = () => search(done | bit(index), next, count + 1);
      if (answeredAt === Infinity) {
        if (!(evident & bit(index))) postponed.push(goOn);
        else if (goOn()) return true;
      } else if (expected === show(answer)) {
        if (goOn()) return true;
        // A read that fits here may as well be taken here.
        if (!operation.writes) return false;
      } else if (count > furthest.count) {
        furthest = { count, stuck: `${operation.name} gave ${show(answer)}, not ${expected}` };
      }
    }
    return false;
  };
  for (const goOn of postponed) {
    if (goOn()) return undefined;
    if (states > MAX_STATES) break;
  }
  const verdict = states > MAX_STATES ? 'The search gave up' : 'No order explains the history';
  return `${verdict}. After ${furthest.count} steps, ${furthest.stuck.replace(/\.{4,}/g, '…')}`;
}
