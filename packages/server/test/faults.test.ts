// SOJOURN_FAULT_KILLS sets the length of the run, and SOJOURN_FAULT_SEED its choices.
import { connect } from '@sojourn/client';
import { expect, onTestFinished, test } from 'vitest';
import { startProxy } from './support/proxy.js';
import { killQuietly, owned, sandboxesOf, seeded, until } from './support/scene.js';
import { durableStore, spawnServer } from './support/servers.js';

const KILLS = Number(process.env.SOJOURN_FAULT_KILLS ?? 6);
const SEED = Number(process.env.SOJOURN_FAULT_SEED ?? 1);
const ACCOUNTS = Array.from({ length: 20 }, (_, index) => `account/${index}`);
const CLIENTS = 3;
const CALLS_EACH = 8;

/** Replays a subscription, and notes each change that does not fit what came before. */
async function replay(query, misfits) {
  const view = new Map();
  const apply = ({ type, key, value, previous }) => {
    const fits =
      view.has(key) === (type !== 'enter') && view.get(key)?.version === previous?.version;
    // Every write adds one to an entry's version, so a missed or repeated change shows.
    if (!fits || (type === 'update' && value.version !== previous.version + 1))
      misfits.push({ type, key });
    if (type === 'leave') view.delete(key);
    else view.set(key, value);
  };
  await query.subscribe(apply, { onError: (error) => misfits.push(error) });
  return async () =>
    expect(view).toEqual(new Map(await query.map((value, key) => [key, value]).toArray()));
}

test.runIf(process.platform === 'linux')(
  'under cuts and kills each write applies once, and no subscriber misses one',
  { timeout: 60_000 + 10_000 * KILLS },
  async () => {
    const random = seeded(SEED);
    const { options, remove } = durableStore();
    onTestFinished(remove);
    const start = () => spawnServer({ ...options, logLevel: 'error' });
    let server = await start();
    onTestFinished(() => server.close());
    const proxy = await owned(startProxy(() => server.url));
    const open = async () =>
      (await owned(connect(proxy.url, { reconnect: { maxDelayMs: 100 } }))).map('m');
    const maps = await Promise.all(Array.from({ length: CLIENTS }, open));
    const [first] = maps;
    const expected = new Map(
      [...ACCOUNTS, 'counter'].map((key) => [key, { amount: 0, version: 0 }]),
    );
    await first.setMany(expected);

    const misfits = [];
    const totals = new Set();
    const accounts = first.query({ prefix: 'account/' });
    const views = [
      await replay(first.query(), misfits),
      await replay(
        maps[1].query().filter(({ amount }) => amount > 0),
        misfits,
      ),
    ];
    await accounts.sum(({ amount }) => amount).watch((total) => totals.add(total));

    const tickets = [];
    const note = (key, by) => {
      const { amount, version } = expected.get(key);
      expected.set(key, { amount: amount + by, version: version + 1 });
    };
    const increment = async (map) => {
      const add = ({ amount, version }) => ({ amount: amount + 1, version: version + 1 });
      tickets.push(await map.updateKey('counter', add, { returning: ({ amount }) => amount }));
      note('counter', 1);
    };
    const transfer = async (map, pick) => {
      const [from] = ACCOUNTS.slice(pick(ACCOUNTS.length));
      const to = ACCOUNTS.filter((key) => key !== from)[pick(ACCOUNTS.length - 1)];
      const moves = [[from, -1 - pick(9)]];
      moves.push([to, -moves[0][1]]);
      await map.with({ moves }).update((view) => {
        for (const [key, by] of moves) {
          const { amount, version } = view.get(key);
          view.set(key, { amount: amount + by, version: version + 1 });
        }
      });
      for (const move of moves) note(...move);
    };
    let acknowledged = 0;
    let stopping = false;
    const work = async (index) => {
      const pick = seeded(SEED * 1000 + index);
      for (const map = maps[index % CLIENTS]; !stopping; acknowledged++) {
        await (pick(2) === 0 ? increment(map) : transfer(map, pick));
      }
    };
    const workers = Promise.all(
      Array.from({ length: CLIENTS * CALLS_EACH }, (_, index) => work(index)),
    );
    const progress = (count) => {
      const goal = acknowledged + count;
      return Promise.race([workers, until(() => expect(acknowledged).toBeGreaterThan(goal))]);
    };

    const faults = { server: 0, sandbox: 0, cuts: 0 };
    for (let kill = 0; kill < KILLS; kill++) {
      await progress(random(200));
      // Answers are swallowed first, so that there are writes which applied and were not acknowledged.
      const { bytesDown } = proxy.state;
      proxy.drop('down');
      await until(() => expect(proxy.state.bytesDown).toBeGreaterThan(bytesDown));
      proxy.cut();
      faults.cuts++;
      await progress(random(200));
      if (kill % 3 === 2) {
        for (const { pid } of sandboxesOf(server.pid)) killQuietly(pid);
        faults.sandbox++;
      } else {
        await server.kill();
        expect(server.log()).toBe('');
        server = await start();
        faults.server++;
      }
    }
    await progress(50);
    stopping = true;
    await workers;

    expect(
      new Map(
        await first
          .query()
          .map((value, key) => [key, value])
          .toArray(),
      ),
    ).toEqual(expected);
    expect(tickets.sort((a, b) => a - b)).toEqual(tickets.map((_, index) => index + 1));
    for (const matches of views) await until(matches);
    expect(misfits).toEqual([]);
    expect([...totals]).toEqual([0]);
    if (process.env.SOJOURN_FAULT_KILLS) console.log({ seed: SEED, ...faults, acknowledged });
  },
);
