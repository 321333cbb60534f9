import { setImmediate as flushPromises } from 'node:timers/promises';
import { decodeValue } from '@sojourn/serializer/internal';
import { vi } from 'vitest';
import { ABANDONED } from '../../src/base/errors.js';
import { DEFAULT_LIMITS } from '../../src/base/limits.js';
import { Monitor } from '../../src/base/monitor.js';
import { SharedSlice } from '../../src/base/pacing.js';
import { CodeRegistry } from '../../src/code/registry.js';
import { Engine } from '../../src/engine/engine.js';
import { closeAll } from '../../src/engine/snapshots.js';
import { Catalogs } from '../../src/indexes/catalog.js';
import { decodeCatalog } from '../../src/indexes/catalog-record.js';
import { decodeDefinition } from '../../src/indexes/definition.js';
import { withFeeds } from '../../src/live/live.js';
import { indexKeysOf } from '../../src/model/index-key.js';
import { indexRow } from '../../src/model/spans.js';
import { IdleReads } from '../../src/query/idle-reads.js';
import { Residents } from '../../src/query/residents.js';
import { Runner } from '../../src/runner/runner.js';
import { Quota } from '../../src/sandbox/quota.js';
import { Sandbox } from '../../src/sandbox/sandbox.js';
import { openEmbeddedStore } from '../../src/store/embedded/open.js';
import { auditPages } from '../store/audit.js';
import { seeded } from '../support/scene.js';
import { SimulatedClient } from './client.js';
import { withFakeClock } from './clock.js';
import { SimulatedDisk } from './disk.js';
import { simulatedProcesses } from './guest.js';
import { checkHistory, type HistoryEntry } from './history.js';
import { SimulatedLiveQuery } from './live.js';
import { FLEETING, MAPS, randomOperation, visitor } from './operations.js';
import { signInTo, underRules } from './rules.js';
import { SharedStore } from './shared-store.js';
import { checkTriggers, triggerRequests } from './triggers.js';
import { SMALL_TUNING } from './tuning.js';

const OPERATIONS = 60;
const CALLS_EACH = 3;
const MAX_STEPS = 200_000;

/** The second needs the sandbox. */
const INDEXES = { marks: (marks) => marks, last: (marks) => marks.at(-1).replace(/\./g, '') };

const counter = () => new Proxy({}, { get: (counts, name) => counts[name] ?? 0 });

/**
 * The real engine, feeds and embedded store, with four clients and three live queries, on a simulated
 * disk and clock. Either one server has the store and crashes with it, or two share it and crash apart.
 */
class World {
  readonly history = new Set<HistoryEntry>();
  readonly faults: string[] = [];
  readonly seen = counter();
  readonly abandoned = ABANDONED;
  readonly random;
  readonly disk: SimulatedDisk;
  readonly clients = ['x', 'y', 'z', 'u'].map((name) => new SimulatedClient(name, this));
  readonly isShared: boolean;
  readonly #hasTriggers: boolean;
  /** Undefined where one is down. */
  readonly #servers;
  readonly #starting = new Set<number>();
  readonly #liveQueries;
  #shared: Promise<SharedStore> | undefined;
  /** All sandbox processes are one guest here, so the servers must number their code alike. */
  #code: CodeRegistry | undefined;
  #failureOdds = Infinity;
  #mustReset = false;
  #ticks = 0;

  constructor(seed: number, isShared: boolean) {
    this.random = seeded(seed);
    this.isShared = isShared;
    this.#hasTriggers = seed % 3 > 0;
    this.#servers = isShared ? [undefined, undefined] : [undefined];
    this.disk = new SimulatedDisk(this.random, () => this.#crash(0));
    this.#liveQueries = [
      'subscription',
      'subscription',
      ['count', 'entries'][seed % 2],
      'view',
    ].map((kind) => new SimulatedLiveQuery(kind, this));
  }

  tick() {
    return ++this.#ticks;
  }

  /** Undefined if the one that it picks is down. */
  anyServer() {
    return this.#servers[this.random(this.#servers.length)];
  }

  async run() {
    const { random, disk, clients, isShared } = this;
    if (this.#hasTriggers) await this.#setTriggers();
    if (isShared) this.#failureOdds = [Infinity, 40, 8, 3][random(4)];
    else disk.odds = { failure: [Infinity, 400, 60][random(3)], crash: [300, 100][random(2)] };
    if (this.#shared) (await this.#shared).failureOdds = this.#failureOdds;
    if (!isShared && random(3) === 0) disk.capacity = 30_000 + random(40_000);
    let made = 0;
    await this.#stepUntil(() => {
      const [client, server] = [clients[random(clients.length)], this.anyServer()];
      if (random(3) === 0 && client.unanswered.size < CALLS_EACH) {
        const isUser = client.name === 'u';
        const operation = randomOperation(random, `${client.name}${made++}`, isUser);
        client.make(isUser ? underRules(operation) : operation);
      }
      if (random(100) === 0) client.goDeaf();
      if (server !== undefined) {
        if (random(40) === 0) client.reconnect(server);
        if (random(100) === 0) this.#readAll(server).catch((error) => this.#noteFailure(error));
        if (random(60) === 0) this.#changeIndexes(server);
        if (random(100) === 0) this.#liveQueries[random(4)].close();
      }
      if (!isShared && random(disk.isFull ? 40 : 300) === 0) disk.isFull = !disk.isFull;
      if (random(isShared ? 200 : 500) === 0) this.#crash(random(this.#servers.length));
      return made === OPERATIONS;
    });

    Object.assign(disk, {
      isFull: false,
      capacity: 1e9,
      odds: { failure: Infinity, crash: Infinity },
    });
    this.#failureOdds = Infinity;
    if (isShared) (await this.#shared).failureOdds = Infinity;
    await this.#stepUntil(() => this.#servers.every(Boolean));
    if (this.faults.length > 0) return this.faults[0];
    for (const client of clients) client.reconnect(this.anyServer());
    await this.#stepUntil(() => clients.every(({ unanswered }) => unanswered.size === 0));
    this.#crash(0, true);
    await this.#stepUntil(() => this.#servers.every(Boolean));
    let isDone = false;
    const finish = () => {
      isDone = true;
    };
    this.#inspect()
      .catch((error) => this.faults.push(`${error}`))
      .finally(finish);
    await this.#stepUntil(() => isDone);
    return this.faults[0] ?? checkHistory([...this.history]);
  }

  /** Before the first write, so that they have seen every entry. */
  async #setTriggers() {
    await this.#stepUntil(() => this.#servers.every(Boolean));
    const { engine, services } = this.anyServer();
    const requests = triggerRequests((text) => services.code.admit(text), this.random);
    let left = requests.length;
    const caller = {
      ...this.outsider(),
      answer: (_, { error }) => (error ? this.faults.push(error.message) : left--),
    };
    for (const [at, request] of requests.entries()) engine.submit(caller, at + 1, request, 0);
    await this.#stepUntil(() => left === 0);
  }

  async #stepUntil(isDone: () => boolean) {
    for (let step = 0; this.faults.length === 0 && !isDone(); step++) {
      if (step === MAX_STEPS) this.faults.push('It came to a standstill.');
      const now = Date.now();
      // Clearing the dead process's timers also winds the clock back.
      if (this.#mustReset) vi.clearAllTimers().setSystemTime(now);
      this.#mustReset = false;
      for (const [slot, server] of this.#servers.entries())
        if (server === undefined && !this.#starting.has(slot)) void this.#start(slot);
      for (const query of step % 16 === 0 ? this.#liveQueries : []) {
        const server = query.isOpen ? undefined : this.anyServer();
        if (server !== undefined) query.open(server);
      }
      // A timer of its own keeps the clock from leaping while only the clients have something to do.
      if (step % 4 === 0) setTimeout(() => {}, 2);
      vi.advanceTimersToNextTimer();
      await flushPromises();
    }
  }

  #crash(slot: number, cutsPower = this.random(3) > 0) {
    const server = this.#servers[slot];
    if (this.isShared && server === undefined) return;
    this.seen[this.#starting.delete(slot) ? 'crashesInRecovery' : 'crashes']++;
    if (server?.isCheckpointing) this.seen.crashesInCheckpoint++;
    if (server) server.isDead = true;
    this.#servers[slot] = undefined;
    if (this.isShared) return;
    this.disk.crash(cutsPower);
    this.#mustReset = true;
  }

  #audit() {
    auditPages(this.disk.contents).catch((error) => this.faults.push(error.message));
  }

  #openStore(server, limits) {
    const onCheckpoint = () => {
      server.isCheckpointing = true;
      return () => {
        server.isCheckpointing = false;
        this.seen.checkpoints++;
        this.#audit();
      };
    };
    const cacheBytes = [0, 1e6][this.random(2)];
    const options = { retention: limits, cacheBytes, memoryBytes: 1e9, warn() {}, onCheckpoint };
    return openEmbeddedStore(this.disk.boot(), options, SMALL_TUNING);
  }

  async #start(slot: number) {
    const { random } = this;
    const limits = {
      ...DEFAULT_LIMITS,
      storeWaitMs: [5, 10_000, 10_000][random(3)],
      logMs: [100, 1e9][random(2)],
    };
    const server = { isCheckpointing: false, isDead: false };
    const onError = ({ err }) => err && !server.isDead && this.faults.push(err.stack);
    const monitor = new Monitor(
      { error: onError, warn() {}, info() {}, debug() {}, isLevelEnabled: () => false },
      Infinity,
    );
    monitor.replays.inc = (count) => {
      this.seen.replays += count;
    };
    this.#starting.add(slot);
    try {
      let store;
      if (this.isShared) {
        this.#shared ??= this.#openStore({}, limits).then((own) => new SharedStore(own, this));
        const shared = await this.#shared;
        shared.failureOdds = this.#failureOdds;
        [server.store, store] = [shared.store, shared.linkFor(server)];
      } else server.store = store = await this.#openStore(server, limits);
      this.#code ??= new CodeRegistry(limits, monitor, {});
      const code = this.#code;
      const sandbox = new Sandbox(limits, monitor, simulatedProcesses(random));
      const runner = new Runner({ limits, monitor, sandbox, code, interprets: random(3) > 0 });
      const services = {
        limits,
        monitor,
        store,
        code,
        runner,
        catalogs: new Catalogs(code, limits),
      };
      server.engine = new Engine(services);
      await server.engine.start();
      server.services = withFeeds(
        { ...services, residents: new Residents(services), idleReads: new IdleReads(services) },
        server.engine,
      );
      server.signIn = signInTo(server.services, random(2) === 0);
      this.#servers[slot] = server;
      for (const client of this.clients) if (!client.isConnected) client.reconnect(server);
    } catch (error) {
      this.#noteFailure(error);
    }
    this.#starting.delete(slot);
  }

  #noteFailure(error) {
    if (!['STORE_UNAVAILABLE', 'OUTCOME_UNKNOWN'].includes(error.code))
      this.faults.push(error.stack);
  }

  /** A caller whose calls the model knows nothing of. */
  outsider() {
    const signal = new AbortController().signal;
    return {
      client: `o${this.tick()}`,
      epoch: 1,
      floor: 0,
      quota: new Quota(),
      signal,
      answer() {},
      onWake() {},
      wake() {},
    };
  }

  #createIndex({ engine, services: { code } }, map: string, name: string) {
    const caller = this.outsider();
    const options = {
      name,
      unique: false,
      multi: name === 'marks',
      visitor: visitor((text) => code.admit(text), INDEXES[name]),
    };
    return engine.createIndex(caller, map, options, { signal: caller.signal, onProgress() {} });
  }

  #changeIndexes(server) {
    const [map, name] = [[...MAPS, FLEETING][this.random(4)], Object.keys(INDEXES)[this.random(2)]];
    this.seen.indexChanges++;
    if (this.random(4) === 0)
      server.engine.submit(this.outsider(), 1, { kind: 'dropIndex', map, name }, 0);
    else
      this.#createIndex(server, map, name).catch(
        (error) => /was dropped/.test(error.message) || this.#noteFailure(error),
      );
  }

  /** The map's index rows are those of its entries, and no others. */
  async #inspectIndexes(map: string, entries) {
    const [{ store }] = this.#servers;
    const records = () => decodeCatalog(store.local.head(map)?.catalog).indexes;
    while (records().some(({ state }) => state !== 'ready'))
      await new Promise((resolve) => setTimeout(resolve, 5));
    const expected = records().flatMap(({ id, definition }) => {
      const { name, multi } = decodeDefinition(definition);
      return entries.flatMap(([key, value]) =>
        indexKeysOf(INDEXES[name](value), multi).indexKeys.map((token) =>
          indexRow(String.fromCharCode(id) + token, key),
        ),
      );
    });
    const span = { of: 'indexRows', gte: '', lt: undefined, reverse: false };
    const [{ spans }] = await store.read([{ map, keys: [], spans: [{ span, limit: 1000 }] }], 0);
    if (`${spans[0].rows}` !== `${expected.sort()}`)
      this.faults.push(`The indexes of ${map} are wrong.`);
    this.seen.indexRows += expected.length;
  }

  /** As a backup does. */
  async #readAll(server) {
    const madeAt = this.tick();
    const snapshots = await server.engine.snapshots('all', { keepsTimers: true });
    const rows = new Map();
    try {
      for (const [map, snapshot] of snapshots) {
        rows.set(map, []);
        for await (const { keys, values } of snapshot.scan({})) {
          rows.get(map).push(...keys.map((key, row) => [key, decodeValue(values[row])]));
        }
        if (rows.get(map).length !== snapshot.head.size)
          this.faults.push(`${map} has a wrong size`);
      }
    } finally {
      closeAll(snapshots);
    }
    if (server.isDead) return rows;
    const fault = this.#hasTriggers && checkTriggers(rows, this.seen);
    if (fault) this.faults.push(fault);
    const model = (state) =>
      MAPS.map((map) => Object.entries(state[map]).sort(([a], [b]) => (a < b ? -1 : 1)));
    const operation = { name: 'a backup', writes: false, touches: [], model };
    const answer = MAPS.map((map) => rows.get(map) ?? []);
    this.history.add({ client: '', operation, madeAt, answeredAt: this.tick(), answer });
    this.seen.backups++;
    return rows;
  }

  /** The entries at the end, and that the live queries and what is kept of each change log lead to them. */
  async #inspect() {
    await new Promise((resolve) => setTimeout(resolve, 10));
    let rows = await this.#readAll(this.#servers[0]);
    // A backup fires no timer, so they must fire by themselves.
    for (let waits = 0; waits < 10 && rows.get(FLEETING)?.length > 0; waits++) {
      await new Promise((resolve) => setTimeout(resolve, 100));
      rows = await this.#readAll(this.#servers[0]);
    }
    if (rows.get(FLEETING)?.length > 0) this.faults.push('An entry outlived its TTL.');
    for (const map of [...MAPS, FLEETING]) await this.#inspectIndexes(map, rows.get(map) ?? []);
    for (const query of this.#liveQueries) {
      const isRight = () => query.agreesWith(rows.get(query.map) ?? []);
      for (let waits = 0; waits < 1000 && !isRight(); waits++)
        await new Promise((resolve) => setTimeout(resolve, 5));
      if (!isRight()) this.faults.push(`A live ${query.kind} of ${query.map} never caught up.`);
    }
    for (const map of MAPS) {
      const entries = new Map(rows.get(map));
      const [{ store }] = this.#servers;
      for (let { revision } = (await store.readLog(map, 0, 1)).head; revision > 0; revision--) {
        const [commit] = (await store.readLog(map, revision, 1)).commits;
        for (const { key, before, after } of commit?.writes.toReversed() ?? []) {
          const logged = after && decodeValue(after.value);
          if (`${logged}` !== `${entries.get(key)}`)
            this.faults.push(`The log of ${map} is wrong.`);
          entries.set(key, before && decodeValue(before.value));
        }
      }
    }
  }
}

/** Resolves to what went wrong, if anything, and to counts of what happened. */
export async function simulate(
  seed: number,
  servers: 1 | 2,
  sabotage = (_disk: SimulatedDisk) => {},
) {
  const world = new World(seed, servers === 2);
  // A shared slice outlives its server, and would wait for a timer that the crash has cleared.
  const slice = vi.spyOn(SharedSlice.prototype, 'run').mockImplementation(async (job) => job());
  sabotage(world.disk);
  const fault = await withFakeClock(world.random, () => world.run()).finally(() => {
    world.disk.crash(false);
    slice.mockRestore();
  });
  return { fault, seen: { ...world.seen, ...world.disk.seen }, history: world.history };
}
