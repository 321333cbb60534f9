// SOJOURN_SIMULATION_SEEDS sets the number of seeds, and SOJOURN_SIMULATION_FIRST the first.
import { expect, onTestFinished, test, vi } from 'vitest';
import { Round } from '../../src/engine/round.js';
import { simulate } from './world.js';

// The fake clock does not reach these by itself.
vi.mock('node:timers/promises', async (original) => ({
  ...(await original()),
  setTimeout: (ms) => new Promise((resolve) => setTimeout(resolve, ms)),
}));

const USUAL_SEEDS = 48;
const SEEDS = Number(process.env.SOJOURN_SIMULATION_SEEDS ?? USUAL_SEEDS);
const FIRST = Number(process.env.SOJOURN_SIMULATION_FIRST ?? 1);

const HAZARDS = `crashes checkpoints replays backups indexChanges indexRows changes resumes results
  OUTCOME_UNKNOWN STORE_UNAVAILABLE VISITOR_THREW FORBIDDEN timers failedTimers`;
const OF_DISK =
  'crashesInRecovery crashesInCheckpoint tornSectors lostSectors failures refusedAsFull';

test.for([
  ['one server', 1, `${HAZARDS} ${OF_DISK}`],
  ['two servers on one store', 2, `${HAZARDS} conflicts`],
])(
  `the plain model explains the histories of ${SEEDS} seeds, with %s`,
  { timeout: 60_000 + 2000 * SEEDS },
  async ([, servers, hazards]) => {
    const totals = {};
    for (let seed = FIRST; seed < FIRST + SEEDS; seed++) {
      const { fault, seen } = await simulate(seed, servers);
      expect(fault, `seed ${seed}`).toBeUndefined();
      for (const [name, count] of Object.entries(seen)) totals[name] = (totals[name] ?? 0) + count;
    }
    if (process.env.SOJOURN_SIMULATION_SEEDS) console.log(totals);
    if (SEEDS < USUAL_SEEDS) return;
    for (const hazard of hazards.split(/\s+/)) expect(totals[hazard], hazard).toBeGreaterThan(2);
  },
);

test.for([1, 2])('a seed gives the same history each time, with %i servers', async (servers) => {
  const [first, second] = [await simulate(7, servers), await simulate(7, servers)];
  expect(JSON.stringify([...second.history])).toBe(JSON.stringify([...first.history]));
});

async function firstFault(servers, sabotage?) {
  for (let seed = 1; seed <= 20; seed++) {
    const { fault } = await simulate(seed, servers, sabotage);
    if (fault !== undefined) return fault;
  }
  return 'none';
}

test('it fails if the log is not synced', async () => {
  const fault = await firstFault(1, (disk) => Object.assign(disk, { skipsSync: true }));
  expect(fault).toMatch(/No order explains|The store is damaged|A subscriber|A live/);
});

test.for([1, 2])('it fails if receipts are not checked, with %i servers', async (servers) => {
  const spy = vi
    .spyOn(Round.prototype, 'replayOf')
    .mockImplementation((call) => call.delivery.earlyAnswer);
  onTestFinished(() => spy.mockRestore());
  expect(await firstFault(servers)).toContain('No order explains');
});
