// SOJOURN_FAULT_KILLS sets the length of the run, and SOJOURN_FAULT_SEED its choices.
import { setTimeout as pause } from 'node:timers/promises';
import { connect } from '@sojourn/client';
import { encodeValue } from '@sojourn/serializer/internal';
import { expect, onTestFinished, test } from 'vitest';
import { checkFolder } from '../src/store/embedded/folder/check.js';
import { auditPages, contentsOf } from './store/audit.js';
import { Model } from './store/model.js';
import { writeFormat1 } from './support/format-1.js';
import { writeFormat2 } from './support/format-2.js';
import { startProxy } from './support/proxy.js';
import { killQuietly, owned, sandboxesOf, scratchFolder, seeded, until } from './support/scene.js';
import { durableStore, launchServer, spawnServer, startServer } from './support/servers.js';

const KILLS = Number(process.env.SOJOURN_FAULT_KILLS ?? 6);
const SEED = Number(process.env.SOJOURN_FAULT_SEED ?? 1);
const ACCOUNTS = Array.from({ length: 20 }, (_, index) => `account/${index}`);
/** Each has every account. A transfer is within one of them, or from one to the other. */
const MAPS = ['bank/checking', 'bank/savings'];
const IS_ON_FOLDER = process.env.SOJOURN_TEST_STORE === undefined;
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
    const start = () =>
      spawnServer({
        ...options,
        colocate: ['bank/'],
        interpreter: random(2) === 0,
        logLevel: 'debug',
        limits: { logBytes: 1 << 24 },
      });
    let server = await start();
    onTestFinished(() => server.close());
    const proxy = await owned(startProxy(() => server.url));
    const open = () => owned(connect(proxy.url, { reconnect: { maxDelayMs: 100 } }));
    const clients = await Promise.all(Array.from({ length: CLIENTS }, open));
    const [first, second] = clients;
    const expected = MAPS.map(
      () => new Map([...ACCOUNTS, 'counter'].map((key) => [key, { amount: 0, version: 0 }])),
    );
    for (const [index, name] of MAPS.entries()) await first.map(name).setMany(expected[index]);

    // One is unique, which the key in it makes true of any entries.
    const indexes = {
      byAmount: [({ amount }) => amount],
      byVersion: [({ version }, key) => [version, key.replace(/\D/g, '')], { unique: true }],
    };
    const createIndexes = (map) =>
      Promise.all(Object.entries(indexes).map(([name, rest]) => map.createIndex(name, ...rest)));
    for (const name of MAPS) await createIndexes(first.map(name));

    const misfits = [];
    const totals = new Set();
    const views = [];
    for (const name of MAPS) {
      views.push(await replay(first.map(name).query(), misfits));
      views.push(
        await replay(
          second
            .map(name)
            .query()
            .filter(({ amount }) => amount > 0),
          misfits,
        ),
      );
    }

    const tickets = [];
    const note = (map, key, by) => {
      const { amount, version } = expected[map].get(key);
      expected[map].set(key, { amount: amount + by, version: version + 1 });
    };
    const increment = async (db) => {
      const add = ({ amount, version }) => ({ amount: amount + 1, version: version + 1 });
      tickets.push(
        await db.map(MAPS[0]).updateKey('counter', add, { returning: ({ amount }) => amount }),
      );
      note(0, 'counter', 1);
    };
    const bankOf = (db) => MAPS.map((name) => db.map(name));
    const transfer = async (db, pick) => {
      const amount = 1 + pick(9);
      const from = pick(ACCOUNTS.length);
      const to = (from + 1 + pick(ACCOUNTS.length - 1)) % ACCOUNTS.length;
      const moves = [
        [pick(MAPS.length), ACCOUNTS[from], -amount],
        [pick(MAPS.length), ACCOUNTS[to], amount],
      ];
      await db.with({ moves }).update(bankOf(db), (bank) => {
        for (const [map, key, by] of moves) {
          const { amount, version } = bank[map].get(key);
          bank[map].set(key, { amount: amount + by, version: version + 1 });
        }
      });
      for (const move of moves) note(...move);
    };
    const audit = async (db) => {
      const total = (bank) =>
        bank.flatMap((map) => ACCOUNTS.map((key) => map.get(key).amount)).reduce((a, b) => a + b);
      totals.add(await db.with({ ACCOUNTS }).applyTo(bankOf(db), total));
    };
    let acknowledged = 0;
    let stopping = false;
    const work = async (index) => {
      const pick = seeded(SEED * 1000 + index);
      for (const db = clients[index % CLIENTS]; !stopping; acknowledged++) {
        if (pick(20) === 0) await audit(db);
        await (pick(2) === 0 ? increment(db) : transfer(db, pick));
      }
    };
    const workers = Promise.all(
      Array.from({ length: CLIENTS * CALLS_EACH }, (_, index) => work(index)),
    );
    const progress = (count) => {
      const goal = acknowledged + count;
      return Promise.race([workers, until(() => expect(acknowledged).toBeGreaterThan(goal))]);
    };
    /** Overwrites large values at random, which leaves files half dead, until the server logs `text`. */
    const provoke = async (text: string) => {
      const direct = await connect(server.url, { reconnect: false });
      const began = server.logs(text).then(() => true);
      const entry = () => [`${random(400)}`, new Uint8Array(100_000).fill(random(256))];
      const write = () => direct.map('filler').setMany(Array.from({ length: 10 }, entry));
      while (!(await Promise.race([began, write().catch(() => began)])));
      void direct.close();
      await pause(random(30));
    };
    const wasKilledIn = (work: string) =>
      server.log().lastIndexOf(`${work} began`) > server.log().lastIndexOf(`${work} ended`);

    const faults = { server: 0, inCheckpoint: 0, inReclaiming: 0, sandbox: 0, cuts: 0 };
    for (let kill = 0; kill < KILLS; kill++) {
      await progress(random(200));
      // Answers are swallowed first, so that there are writes which applied and were not acknowledged.
      const { bytesDown } = proxy.state;
      proxy.drop('down');
      await until(() => expect(proxy.state.bytesDown).toBeGreaterThan(bytesDown));
      proxy.cut();
      faults.cuts++;
      await progress(random(200));
      if (kill % 4 === 2) {
        for (const { pid } of sandboxesOf(server.pid)) killQuietly(pid);
        faults.sandbox++;
        continue;
      }
      if (IS_ON_FOLDER && kill % 8 === 1) await provoke('checkpoint began');
      if (IS_ON_FOLDER && kill % 8 === 5) await provoke('reclaiming began');
      await server.kill();
      expect(server.log()).not.toContain('"level":"error"');
      if (wasKilledIn('checkpoint')) faults.inCheckpoint++;
      if (wasKilledIn('reclaiming')) faults.inReclaiming++;
      server = await start();
      faults.server++;
    }
    await progress(50);
    stopping = true;
    await workers;

    expect(await first.applyTo(bankOf(first), (bank) => bank.map((map) => new Map(map)))).toEqual(
      expected,
    );
    for (const map of bankOf(first)) {
      const read = () =>
        Promise.all(Object.keys(indexes).map((index) => map.query({ index }).entries()));
      const kept = await read();
      for (const name of Object.keys(indexes)) await map.dropIndex(name);
      await createIndexes(map);
      expect(kept).toEqual(await read());
      expect(kept[1]).toHaveLength(ACCOUNTS.length + 1);
    }
    expect(tickets.sort((a, b) => a - b)).toEqual(tickets.map((_, index) => index + 1));
    for (const matches of views) await until(matches);
    expect(misfits).toEqual([]);
    expect([...totals]).toEqual([0]);
    if (IS_ON_FOLDER) {
      await Promise.all(clients.map((db) => db.close()));
      await server.close();
      expect((await auditPages(contentsOf(options.store))).strays).toEqual([]);
      expect(await checkFolder(options.store)).toEqual([]);
    }
    if (process.env.SOJOURN_FAULT_KILLS) console.log({ seed: SEED, ...faults, acknowledged });
  },
);

test.runIf(IS_ON_FOLDER).for([1, 2])(
  'a migration from format %i that is killed at any step loses nothing',
  { timeout: 60_000 + 2000 * KILLS },
  async (format) => {
    const random = seeded(SEED);
    const entries = Array.from({ length: 10_000 }, (_, n) => [`k${n}`, encodeValue(n, 'value')]);
    const model = new Model().after(entries).after([['k0', encodeValue(-1, 'value')]]);
    const { log } = model;
    let killsInMigration = 0;
    for (let round = 0; round < KILLS / 20; round++) {
      const store = await (format === 1
        ? writeFormat1(scratchFolder(), { map: log })
        : writeFormat2(scratchFolder(), 'map', model));
      for (let isOld = true, ms = 0; isOld; ms += random(25)) {
        const server = launchServer({ store, logLevel: 'warn' });
        isOld = await Promise.race([
          server.logs('is being migrated').then(() => true),
          server.firstLine.then(() => false),
        ]);
        const wasServing = await Promise.race([
          pause(ms, false),
          server.firstLine.then(() => true),
        ]);
        await server.kill();
        if (!wasServing) killsInMigration++;
      }
      const server = await startServer({ store });
      const db = await connect(server.url);
      const map = db.map('map');
      expect([await map.size(), await map.query().sum((n) => n)]).toEqual([10_000, 49_994_999]);
      const changes = map.query().changes({ after: `1.1.${log[0].head.stamp.toString(36)}` });
      expect((await changes[Symbol.asyncIterator]().next()).value).toMatchObject({
        key: 'k0',
        value: -1,
        previous: 0,
      });
      await db.close();
      await server.close();
    }
    if (process.env.SOJOURN_FAULT_KILLS) console.log({ seed: SEED, format, killsInMigration });
  },
);
