// SOJOURN_FAULT_KILLS sets the length of the run, and SOJOURN_FAULT_SEED its choices.
import { connect } from '@sojourn/client';
import { expect, onTestFinished, test } from 'vitest';
import { startProxy } from '../support/proxy.js';
import { killQuietly, owned, sandboxesOf, seeded, until } from '../support/scene.js';
import { durableStore, spawnServer } from '../support/servers.js';
import { COUNT, objectOf, sandboxed } from '../support/triggers.js';

const KILLS = Number(process.env.SOJOURN_FAULT_KILLS ?? 6);
const SEED = Number(process.env.SOJOURN_FAULT_SEED ?? 1);
/** A folder has one server. */
const SERVERS = process.env.SOJOURN_TEST_STORE === undefined ? 1 : 2;
const WORKERS = 12;
const BATCH = 4;

const LOG = ({ key, before, after, cause }, { log }) => {
  log.set(crypto.randomUUID(), `${key} ${cause} ${before ?? ''}>${after ?? ''}`);
};
const FAIL = ({ key, cause }) => {
  if (cause === 'expiry' && key.endsWith('0/0')) throw new Error('This timer fails.');
};

test.runIf(process.platform === 'linux')(
  'under cuts and kills, triggers count and log each write once, and each timer fires once',
  { timeout: 60_000 + 10_000 * KILLS },
  async () => {
    const random = seeded(SEED);
    const { options, remove } = durableStore();
    onTestFinished(remove);
    const start = () =>
      spawnServer({
        ...options,
        colocate: ['app/'],
        interpreter: random(3) > 0,
        logLevel: 'error',
      });
    const servers = await Promise.all(Array.from({ length: SERVERS }, start));
    onTestFinished(() => Promise.all(servers.map((server) => server.close())));
    const proxies = await Promise.all(
      servers.map((_, at) => owned(startProxy(() => servers[at].url))),
    );
    const open = (at) =>
      owned(connect(proxies[at % SERVERS].url, { reconnect: { maxDelayMs: 100 } }));
    const clients = await Promise.all([0, 1, 2].map(open));
    const [db] = clients;
    const [totals, log] = [db.map('app/totals'), db.map('app/log')];
    // A `clear` would take other workers' entries too, so the first map is one worker's own.
    const names = [0, 1, 2, 3].map((at) => `app/items/${at}`);
    for (const name of names) {
      await db.map(name).setTrigger('count', { totals }, COUNT);
      await db.map(name).setTrigger('fail', {}, FAIL);
      await db.map(name).setTrigger('log', { log }, random(2) ? LOG : sandboxed(LOG));
    }

    const expected = [];
    let [acknowledged, isStopping, timers, failures] = [0, false, 0, 0];
    /** Writes some keys that no other call uses, changes them, and ends them in one of the ways. */
    const oneLife = async (client, map, prefix, pick, mayClear) => {
      const keys = Array.from({ length: BATCH }, (_, n) => `${prefix}/${n}`);
      const own = map.query({ prefix: `${prefix}/` });
      const each = (call) => Promise.all(keys.map(call));
      const note = (change) => expected.push(...keys.map((key) => `${key} ${change}`));
      await [
        () => each((key) => map.set(key, 1)),
        () => each((key) => map.setIfAbsent(key, 1)),
        () => map.setMany(keys.map((key) => [key, 1])),
      ][pick(3)]();
      note('write >1');
      await [
        () => each((key) => map.updateKey(key, (n) => n + 1)),
        () =>
          client
            .with({ keys })
            .update([map], ([m]) => keys.map((key) => m.set(key, m.get(key) + 1))),
        () =>
          map
            .with({ keys })
            .update((m) =>
              [...m.keys({ gte: keys[0], limit: keys.length })].map(
                (key) => /./.test(key) && m.set(key, 2),
              ),
            ),
      ][pick(3)]();
      note('write 1>2');
      const ending = mayClear ? 3 : pick(3);
      if (ending === 2) {
        await each((key) => map.expire(key, 1 + pick(300)));
        note('write 2>2');
        note('expiry 2>');
        timers += BATCH;
        failures += Number(prefix.endsWith('0'));
        return;
      }
      await (ending === 3
        ? map.clear()
        : ending === 1
          ? own.deleteEach()
          : each((key) => map.delete(key)));
      note('write 2>');
    };
    const work = async (index) => {
      const pick = seeded(SEED * 1000 + index);
      const client = clients[index % clients.length];
      const mayClear = index === 0;
      const map = client.map(mayClear ? names[0] : names[1 + (index % 3)]);
      for (let life = 0; !isStopping; life++, acknowledged++)
        await oneLife(client, map, `${index}.${life}`, pick, mayClear);
    };
    const workers = Promise.all(Array.from({ length: WORKERS }, (_, index) => work(index)));
    const progress = (count) => {
      const goal = acknowledged + count;
      return Promise.race([workers, until(() => expect(acknowledged).toBeGreaterThan(goal))]);
    };

    for (let kill = 0; kill < KILLS; kill++) {
      const at = random(SERVERS);
      await progress(10 + random(20));
      // Answers are swallowed first, so that there are writes which applied and were not acknowledged.
      const { bytesDown } = proxies[at].state;
      proxies[at].drop('down');
      await until(() => expect(proxies[at].state.bytesDown).toBeGreaterThan(bytesDown));
      proxies[at].cut();
      await progress(10 + random(20));
      if (kill % 3 === 2) for (const { pid } of sandboxesOf(servers[at].pid)) killQuietly(pid);
      else {
        await servers[at].kill();
        expect(servers[at].log()).toBe('');
        servers[at] = await start();
      }
    }
    isStopping = true;
    await workers;

    await until(async () => expect(await objectOf(totals)).toEqual({ size: 0, expired: timers }));
    expect((await log.query().toArray()).sort()).toEqual(expected.sort());
    expect(await db.map('sojourn.failures').size()).toBe(failures);
    expect(timers).toBeGreaterThan(0);
    if (process.env.SOJOURN_FAULT_KILLS)
      console.log({ seed: SEED, acknowledged, timers, failures });
  },
);
