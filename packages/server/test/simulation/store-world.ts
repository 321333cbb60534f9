import assert from 'node:assert/strict';
import { setImmediate as flushPromises } from 'node:timers/promises';
import { vi } from 'vitest';
import { openEmbeddedStore } from '../../src/store/embedded/open.js';
import { isStoreFull } from '../../src/store/room.js';
import { auditPages } from '../store/audit.js';
import { changeOf, Model, readMap, scanAll, showCommit } from '../store/model.js';
import { seeded } from '../support/scene.js';
import { withFakeClock } from './clock.js';
import { SimulatedDisk } from './disk.js';
import { SMALL_TUNING } from './tuning.js';

/** With smaller leaves the branches would be a quarter of the data, where they are a hundredth in use. */
const TUNING = { ...SMALL_TUNING, leafBytes: 512, pageFileBytes: 2048 };
const COMMITS = 200;
const LOG_MS = 1500;
const MAPS = ['big', 'big', 'big', 'big', 'big', 'other', 'brief 1', 'brief 2'];
const ALL_ROWS = { of: 'indexRows', gte: '', lt: undefined, reverse: false };
const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

/** One index row for each entry, in an order that has nothing to do with the keys'. */
const rowOf = (key: string, entry) =>
  entry && `\x01${entry.value.at(-1) * 7 + entry.value.length}\0${key}`;
const rowsOf = ({ entries }: Model) => [...entries].map(([key, entry]) => rowOf(key, entry));

/**
 * The embedded store alone, with more data than the engine's simulation can explain: enough for delta
 * trees, patches, checkpoints of several steps, reclaiming, dormant maps and a disk that its own data fills.
 */
class StoreWorld {
  readonly seen = new Proxy({}, { get: (counts, name) => counts[name] ?? 0 });
  readonly random;
  readonly disk: SimulatedDisk;
  /** What each map may hold: one model, or two after a commit whose outcome is unknown. */
  readonly #models = new Map(MAPS.map((map) => [map, [new Model()]]));
  #commits = 0;
  #life = 0;
  #store;
  #fault: Error | undefined;

  constructor(seed: number) {
    this.random = seeded(seed);
    this.disk = new SimulatedDisk(this.random, () => this.#crash());
  }

  async run() {
    const { random, disk } = this;
    disk.capacity = [1e9, 170_000 + random(50_000)][random(2)];
    disk.odds = {
      failure: [Infinity, 1500, 300][random(3)],
      crash: [Infinity, 1500, 400][random(3)],
    };
    await this.#live(async () => {
      const writers = [this.#write(), this.#write(), this.#read(), this.#sweep()];
      await Promise.all(writers);
    });
    disk.odds = { failure: Infinity, crash: Infinity };
    disk.isFull = false;
    this.#crash();
    await this.#live(() => this.#emptyAll());
  }

  /** Runs `work` on the store, and again after each crash, until it ends. */
  async #live(work: () => Promise<void>) {
    let [started, isDone] = [-1, false];
    for (let steps = 0; !isDone; steps++) {
      assert(steps < 3e5, 'It came to a standstill.');
      if (this.#fault) throw this.#fault;
      if (started !== this.#life) {
        const [life, now] = [this.#life, Date.now()];
        started = life;
        vi.clearAllTimers().setSystemTime(now);
        this.#open()
          .then(work)
          .then(
            () => {
              isDone = life === this.#life;
            },
            (error) => {
              if (life === this.#life) this.#fault = error;
            },
          );
      }
      vi.advanceTimersToNextTimer();
      await flushPromises();
    }
  }

  #crash() {
    this.#life++;
    this.seen.crashes++;
    this.disk.crash(this.random(3) > 0);
  }

  /** Resolves to undefined if the disk failed it. */
  #tolerate(pending) {
    return pending.catch((error) => {
      if (!['STORE_UNAVAILABLE', 'OUTCOME_UNKNOWN'].includes(error.code)) throw error;
    });
  }

  async #open() {
    const options = {
      retention: { logMs: LOG_MS, logBytes: [6000, 1e6][this.random(2)], receiptMs: 1000 },
      cacheBytes: [0, 20_000, 1e7][this.random(3)],
      warn() {},
      onCheckpoint: () => () => this.#audit(),
    };
    for (this.#store = undefined; this.#store === undefined; await pause(1)) {
      this.#store = await this.#tolerate(openEmbeddedStore(this.disk.boot(), options, TUNING));
      if (this.#store === undefined) this.disk.isFull = false;
    }
    for (const map of this.#models.keys()) while (!(await this.#tolerate(this.#verify(map))));
  }

  #audit() {
    this.seen.checkpoints++;
    auditPages(this.disk.contents).then(
      ({ maps }) => {
        this.seen.deltas += Number(maps.get('big')?.trees.indexRows.deltas.length > 0);
      },
      (error) => {
        this.#fault = error;
      },
    );
  }

  /** Finds out which of its models the map follows. Only for one that nobody is writing. */
  async #settle(map: string) {
    const { head } = await readMap(this.#store, map, { keys: [] });
    const models = this.#models.get(map);
    let model = models.find((each) => each.head.stamp === head.stamp);
    const isPast = ({ head, last }) => head.size === 0 && last?.time < Date.now() - LOG_MS;
    if (model === undefined && head.revision === 0 && models.some(isPast)) {
      model = new Model();
      this.seen.forgotten++;
    }
    assert(model !== undefined, `The map ${map} is at a revision that it never had, or has left.`);
    this.#models.set(map, [model]);
    return model;
  }

  async #verify(map: string) {
    const model = await this.#settle(map);
    await this.#compare(await this.#store.snapshot(map), model);
    for (
      let revision = model.log.length;
      revision > Math.max(0, model.log.length - 8);
      revision--
    ) {
      const { commits } = await this.#store.readLog(map, revision, 1);
      if (commits.length === 0) break;
      assert.deepEqual(showCommit(commits[0]), showCommit(model.log[revision - 1]));
      this.seen.records++;
    }
    return true;
  }

  async #compare(snapshot, model: Model, betweenPages = async () => {}) {
    try {
      assert.deepEqual(await scanAll(snapshot, {}, betweenPages), model.rows());
      const reverse = this.random(2) === 0;
      const [{ rows }] = await snapshot.readIndex([{ span: { ...ALL_ROWS, reverse }, limit: 1e4 }]);
      assert.deepEqual(reverse ? rows.toReversed() : rows, rowsOf(model).sort());
    } finally {
      snapshot.close();
    }
  }

  #changes(map: string, { entries }: Model) {
    const { random } = this;
    const keys = [...entries.keys()];
    if (map.startsWith('brief')) return keys.length > 0 ? [[keys[0], undefined]] : [['k', 'v']];
    if (random(100) === 0) return keys.map((key) => [key, undefined]);
    return Array.from({ length: random(2) ? 1 + random(3) : random(30) }, () => {
      if (random(12) === 0) return [`large ${random(4)}`, `${'x'.repeat(900)}${random(1000)}`];
      const value = random(6) ? `${random(1e6)}`.padStart(random(480), 'v') : undefined;
      return [`key ${random(1500)}`, value, random(5) ? 0 : 1 + random(1000)];
    });
  }

  /** Resolves to the refusal, if the store has no room. */
  async #commit(map: string, changesOf: (model: Model) => unknown[]) {
    const model = await this.#settle(map);
    const next = model.after(changesOf(model));
    const [before, after] = [new Set(rowsOf(model)), new Set(rowsOf(next))];
    const added = [...after].filter((row) => !before.has(row));
    const removed = [...before].filter((row) => !after.has(row));
    const commit = { ...next.last, indexChanges: { catalog: undefined, added, removed } };
    const bytes = commit.writes.reduce(
      (sum, { after }) => sum + (after ? 60 + after.value.length : 0),
      0,
    );
    const refusal = bytes > 0 ? this.#store.admit(bytes) : undefined;
    if (refusal !== undefined) return refusal;
    this.#models.set(map, [model, next]);
    const stored = await this.#store.commit([changeOf(map, commit)]).catch((error) => {
      if (error.code === 'STORE_UNAVAILABLE') this.#models.set(map, [model]);
      if (!isStoreFull(error)) throw error;
      return error;
    });
    if (isStoreFull(stored)) return stored;
    this.#models.set(map, [stored ? next : model]);
  }

  readonly #busy = new Map<string, number>();

  async #write() {
    const { random, disk } = this;
    for (
      const life = this.#life;
      this.#commits < COMMITS;
      await pause(random(4) ? 0 : random(400))
    ) {
      const map = MAPS[random(MAPS.length)];
      if (this.#busy.get(map) === life) continue;
      this.#busy.set(map, life);
      this.#commits++;
      const work = this.#commit(map, (model) => this.#changes(map, model));
      // A record that may be on the disk counts until the log has erased it.
      const refusal = await work.catch(async (error) => {
        await this.#tolerate(Promise.reject(error));
        for (; (await this.#store.health()) === 'unavailable'; await pause(50))
          await this.#store.trim(Date.now());
      });
      if (refusal) this.seen.refusals++;
      this.#busy.delete(map);
      if (random(disk.isFull ? 6 : 100) === 0) disk.isFull = !disk.isFull;
      if (random(100) === 0) this.#crash();
    }
  }

  /** A slow reader, whose files must outlast checkpoints and reclaiming. */
  async #read() {
    for (; this.#commits < COMMITS; await pause(this.random(300))) {
      const snapshot = await this.#tolerate(this.#store.snapshot('big'));
      const model = this.#models.get('big').find(({ head }) => head.stamp === snapshot?.head.stamp);
      if (model === undefined) snapshot?.close();
      else await this.#tolerate(this.#compare(snapshot, model, () => pause(this.random(500))));
    }
  }

  async #sweep() {
    for (; this.#commits < COMMITS; await pause(500)) await this.#store.trim(Date.now());
  }

  /** However full its own data has made the disk, all can be deleted, and all the room comes back. */
  async #emptyAll() {
    for (const map of this.#models.keys()) {
      while ((await this.#settle(map)).head.size > 0) {
        const some = ({ entries }) =>
          [...entries.keys()].slice(0, 8).map((key) => [key, undefined]);
        assert.equal(await this.#commit(map, some), undefined);
      }
    }
    await pause(2 * LOG_MS);
    for (let sweep = 0; sweep < 3; sweep++) await this.#store.trim(Date.now());
    assert.equal(await this.#store.health(), 'ready');
    await this.#store.close();
    const { maps, strays, bytes } = await auditPages(this.disk.contents);
    assert.deepEqual({ maps: [...maps.keys()], strays, bytes }, { maps: [], strays: [], bytes: 0 });
    const { logFileBytes, ballastBytes } = TUNING;
    assert(this.disk.usedBytes < 2 * logFileBytes + 2 * ballastBytes + 1000, 'A file is leaked.');
  }
}

/** Rejects with what went wrong. Resolves to counts of what happened. */
export async function simulateStore(seed: number) {
  const world = new StoreWorld(seed);
  await withFakeClock(world.random, () => world.run()).finally(() => world.disk.crash(false));
  return { ...world.seen, ...world.disk.seen };
}
