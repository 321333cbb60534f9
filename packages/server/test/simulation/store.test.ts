// SOJOURN_SIMULATION_SEEDS sets the number of seeds, and SOJOURN_SIMULATION_FIRST the first.
import { expect, onTestFinished, test, vi } from 'vitest';
import { PageWriter } from '../../src/store/embedded/page-writer.js';
import { Readers } from '../../src/store/embedded/readers.js';
import { simulateStore } from './store-world.js';

const USUAL_SEEDS = 16;
const SEEDS = Number(process.env.SOJOURN_SIMULATION_SEEDS ?? USUAL_SEEDS);
const FIRST = Number(process.env.SOJOURN_SIMULATION_FIRST ?? 1);

const HAZARDS =
  'crashes checkpoints deltas forgotten records refusals tornSectors lostSectors failures refusedAsFull';

test(`the store keeps what it acknowledged, and accounts for all its room, in ${SEEDS} seeds`, {
  timeout: 60_000 + 2000 * SEEDS,
}, async () => {
  const totals = {};
  for (let seed = FIRST; seed < FIRST + SEEDS; seed++) {
    const seen = await simulateStore(seed).catch(({ stack }) =>
      expect.fail(`seed ${seed}: ${stack}`),
    );
    for (const [name, count] of Object.entries(seen)) totals[name] = (totals[name] ?? 0) + count;
  }
  if (process.env.SOJOURN_SIMULATION_SEEDS) console.log(totals);
  if (SEEDS < USUAL_SEEDS) return;
  for (const hazard of HAZARDS.split(' ')) expect(totals[hazard], hazard).toBeGreaterThan(2);
});

test.for([
  ['pages are not freed', PageWriter.prototype, 'free', /Space is leaked/],
  ["a reader's files are deleted", Readers.prototype, 'hasAny', /The store is damaged/],
])('it fails if %s', async ([, owner, method, fault]) => {
  const spy = vi.spyOn(owner, method).mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  const someSeeds = async () => {
    for (let seed = 1; seed <= 10; seed++) await simulateStore(seed);
  };
  await expect(someSeeds()).rejects.toThrow(fault);
});
