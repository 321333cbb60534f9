// Work whose cost lies elsewhere than in the number of its entries, and what it does to other clients.
import assert from 'node:assert';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, createConnection, createServer, type Socket } from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { RedisProcess } from '../../examples/cluster/redis.js';
import { interleave, milliseconds, settings } from '../measure.js';
import { skipped } from '../peers/peer.js';
import { Sojourn } from '../peers/sojourn.js';
import { type Account, entriesUpTo, keyOf, randomBelow } from '../records.js';
import { atLeast, atMost } from '../report.js';
import { longestWait } from './storage.js';

const BRIEF = { rounds: Math.min(3, settings.rounds), warmUps: 0 };
const MAX_WAIT_MS = 100;

async function reportWait(what: string, trial: () => Promise<number>): Promise<void> {
  const { wait } = await interleave({ wait: trial }, BRIEF);
  atMost(`Longest wait of another client during ${what}`, 'ms', wait, MAX_WAIT_MS);
}

export async function indexedTexts(): Promise<void> {
  const sojourn = await Sojourn.start();
  const map = sojourn.db.map<{ words: string[] }>('texts');
  await map.createIndex('byWord', (text) => text.words, { multi: true });
  const wordsOf = (): string[] => Array.from({ length: 150 }, () => randomBelow(1e6).toString(36));
  const texts = Array.from(
    { length: 10_000 },
    (_, at) => [keyOf(at), { words: wordsOf() }] as const,
  );
  let peak = 0;
  const sampler = setInterval(() => {
    peak = Math.max(peak, sojourn.megabytes());
  }, 250);
  const what = '`setMany` and `clear` of 10k texts of 150 indexed words';
  await reportWait(what, () =>
    longestWait(sojourn.url, () => map.setMany(texts).then(() => map.clear())),
  );
  clearInterval(sampler);
  atMost('Peak memory of all processes meanwhile', 'MB', peak);
  await sojourn.stop();
}

/** Resolves to the port of a link that delays each answer. */
async function slowLinkTo(port: number, delayMs: number): Promise<number> {
  const link = createServer({ noDelay: true }, (near: Socket) => {
    const far = createConnection({ port, host: '127.0.0.1', noDelay: true });
    near.pipe(far);
    far.on('data', (chunk) => setTimeout(() => near.write(chunk), delayMs));
    for (const socket of [near, far]) socket.unref().on('error', () => {});
  });
  await once(link.listen(0, '127.0.0.1').unref(), 'listening');
  return (link.address() as AddressInfo).port;
}

export async function distantBuild(): Promise<void> {
  if (spawnSync('redis-server', ['--version']).status !== 0)
    return void skipped('Redis', 'redis-server');
  const redis = await RedisProcess.start({});
  for (const delayMs of [2, 5]) {
    const url = `redis://127.0.0.1:${await slowLinkTo(redis.port, delayMs)}`;
    const sojourn = await Sojourn.start('--store', url);
    const map = sojourn.db.map<Account>(`distant${delayMs}`);
    await map.setMany(entriesUpTo(50_000));
    let builds = 0;
    // A slow build is measured by its first seconds.
    const build = async (): Promise<number> => {
      let done = 0;
      const onProgress = (progress: { done: number }): void => {
        done = progress.done;
      };
      const name = `byScore${builds++}`;
      const startedAt = performance.now();
      const built = map.createIndex(name, (account) => account.score, { onProgress });
      const count = await Promise.race([built.then(() => 50_000), pause(4000).then(() => done)]);
      const rate = (1000 * count) / (performance.now() - startedAt);
      await map.dropIndex(name);
      return rate;
    };
    const { rate } = await interleave({ rate: build }, BRIEF);
    atLeast(`Index build on Redis, ${delayMs} ms away`, '/s', rate, 5000);
    await sojourn.stop();
  }
  await redis.kill();
  redis.discard();
}

export async function massExpiry(): Promise<void> {
  const sojourn = await Sojourn.start();
  const waits: number[] = [];
  const trial = async (): Promise<number> => {
    const name = `sessions${waits.length}`;
    const [expiresAt, lasting] = [Date.now() + 8000, keyOf(150_000)];
    await sojourn.db.map(name).setMany(entriesUpTo(300_000), { ttlMs: 8000 });
    await sojourn.db.map(name).set(lasting, 1);
    assert(Date.now() < expiresAt, 'entries expired before the server was down');
    await sojourn.crash();
    await pause(8000);
    await sojourn.recover();
    // The first query starts a sandbox process, whatever it reads.
    await sojourn.db.map('other').query().toArray();
    const map = sojourn.db.map(name);
    const ms = await milliseconds(
      () => map.query({ gte: lasting, lt: `${lasting}\0` }).toArray(),
      (found) => assert.deepEqual(found, [1]),
    );
    waits.push(await longestWait(sojourn.url, async () => assert.equal(await map.size(), 1)));
    return ms;
  };
  const { query } = await interleave({ query: trial }, BRIEF);
  atMost('A query of one key, after 300k entries expired with the server down', 'ms', query, 100);
  atMost('Longest wait of another client while they are deleted', 'ms', Math.max(...waits), 100);
  await sojourn.stop();
}

export async function bursts(): Promise<void> {
  const sojourn = await Sojourn.start();
  await sojourn.load(10_000);
  const { name } = sojourn.accounts(10_000);
  for (const [count, kind] of [
    ['10k new', 'subscriptions'],
    ['10k new', 'watches'],
    ['60k', 'calls'],
  ] as const) {
    await reportWait(`a burst of ${count} ${kind}`, async () => {
      const script = fileURLToPath(new URL('../burst.ts', import.meta.url));
      const sender = spawn(
        'nice',
        ['-n', '19', process.execPath, '--import', 'tsx', script, sojourn.url, name, kind],
        {
          stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
        },
      );
      await once(sender, 'message');
      return longestWait(sojourn.url, async () => {
        sender.send('start');
        assert.deepEqual(await once(sender, 'exit'), [0, null]);
        // The server may still be ending the live queries.
        await pause(500);
      });
    });
  }
  await sojourn.stop();
}
