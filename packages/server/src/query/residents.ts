// The server's side of the decoded copies that the query process keeps. They are only a cache:
// whatever goes wrong with one, it is dropped and the query reads the store.
import { Semaphore } from '../base/semaphore.js';
import type { ResidentJob, RowPage } from '../model/query-jobs.js';
import { type Head, PAGE_BYTES, type Position, samePosition } from '../store/store.js';
import type { Services } from '../transaction/services.js';
import { estimateCopy, MIN_ROW_BYTES } from './copy-size.js';
import { logDiff } from './log-diff.js';

const MAX_JOB_MS = 20_000;
/** A map of this size is loaded for its first scan, as a scan of the store would save little. */
const FREE_ROWS = 250_000;
const MIN_PATCH_WRITES = 4096;
const ESTIMATE_LIFE_MS = 600_000;

let nextId = 0;

class Resident {
  readonly id = nextId++;
  /** Held while it is loaded, moved to a position or pinned there. */
  readonly lock = new Semaphore(1);
  readonly map: string;
  position: Position | undefined;
  bytes = 0;
  /** While it is loaded, what it is expected to come to. */
  plannedBytes = 0;
  users = 0;

  constructor(map: string) {
    this.map = map;
  }
}

export interface ResidentUse {
  /** Calls `start` while the copy is at the use's position. Undefined if it cannot get there. */
  pin<Result>(start: (resident: number) => Promise<Result>): Promise<Result | undefined>;
  release(): void;
}

export class Residents {
  readonly #services: Services;
  /** Least recently used first. */
  readonly #copies = new Map<string, Resident>();
  /** What is known of maps that have no copy. */
  readonly #cold = new Map<string, { rowBytes: number; rowsRead: number; since: number }>();
  #bytes = 0;

  constructor(services: Services) {
    this.#services = services;
    services.runner.sandbox.onQueriesLost = () => {
      this.#copies.clear();
      this.#bytes = 0;
    };
    services.monitor.gauge('resident_bytes', 'Estimated size of resident maps.', () => this.#bytes);
    services.monitor.gauge('resident_maps', 'Maps with a resident copy.', () => this.#copies.size);
  }

  /**
   * A load takes several times as long as a scan of the store, so queries earn one when, together, they
   * have read as many rows as the map has. A query that `scansAll` then waits for it.
   */
  async use(map: string, head: Head, scansAll: boolean): Promise<ResidentUse | undefined> {
    const stale = this.#copies.get(map);
    const use = stale && (await this.#useOf(stale, head));
    if (use !== undefined) return use;

    const facts = this.#coldFacts(map);
    const fits = head.size * facts.rowBytes <= this.#room(map);
    const isEarned = facts.rowsRead + (scansAll ? FREE_ROWS : 0) >= head.size;
    // Counted now, so that scans which start together do not all read the store.
    if (scansAll) facts.rowsRead = Math.max(facts.rowsRead, head.size);
    if (head.size === 0 || !fits || !isEarned) return undefined;
    let resident = this.#copies.get(map);
    if (resident === undefined) {
      const fresh = new Resident(map);
      this.#copies.set(map, fresh);
      void this.#locked(fresh, () => this.#load(fresh));
      resident = fresh;
    }
    return scansAll ? this.#useOf(resident, head) : undefined;
  }

  has(map: string): boolean {
    return this.#copies.has(map);
  }

  noteRead(map: string, rows: number): void {
    this.#services.monitor.rowsRead.inc(rows);
    this.#coldFacts(map).rowsRead += rows;
  }

  /** What a copy of this map may take. Other copies make way for it, unless they are in use. */
  #room(map: string): number {
    let room = this.#services.limits.residentBytes;
    for (const other of this.#copies.values())
      if (other.users > 0 && other.map !== map) room -= Math.max(other.bytes, other.plannedBytes);
    return room;
  }

  #coldFacts(map: string): { rowBytes: number; rowsRead: number } {
    const now = performance.now();
    for (const [oldest, { since }] of this.#cold) {
      if (now - since < ESTIMATE_LIFE_MS && this.#cold.size <= this.#services.limits.maps) break;
      this.#cold.delete(oldest);
    }
    const facts = this.#cold.get(map) ?? { rowBytes: MIN_ROW_BYTES, rowsRead: 0, since: now };
    this.#cold.set(map, facts);
    return facts;
  }

  async #useOf(resident: Resident, head: Head): Promise<ResidentUse | undefined> {
    if (!(await this.#locked(resident, () => this.#moveTo(resident, head)))) return undefined;
    if (!this.#has(resident)) return undefined;
    resident.users++;
    this.#copies.delete(resident.map);
    this.#copies.set(resident.map, resident);
    return {
      pin: (start) =>
        resident.lock.hold(async () => {
          return (await this.#kept(resident, this.#moveTo(resident, head)))
            ? start(resident.id)
            : undefined;
        }),
      release: () => void resident.users--,
    };
  }

  async #locked(resident: Resident, work: () => Promise<boolean>): Promise<boolean> {
    resident.users++;
    const kept = await resident.lock.hold(() => this.#kept(resident, work()));
    resident.users--;
    return kept;
  }

  /** A failure of the store is not reported here: the query meets it again when it reads. */
  async #kept(resident: Resident, work: Promise<boolean>): Promise<boolean> {
    if (await work.catch(() => false)) return true;
    this.#drop(resident);
    return false;
  }

  #has(resident: Resident): boolean {
    return this.#copies.get(resident.map) === resident;
  }

  async #load(resident: Resident): Promise<boolean> {
    const { store, limits, monitor, runner } = this.#services;
    const snapshot = await store.snapshot(resident.map);
    const facts = this.#coldFacts(resident.map);
    facts.rowsRead = 0;
    let rows = 0;
    let appending = Promise.resolve(true);
    const append = async (keys: string[], values: Uint8Array[]): Promise<boolean> => {
      const page = { keys, values };
      const job = { kind: 'append', resident: resident.id, isFirst: rows === 0, page } as const;
      const fits = await this.#send(resident, job);
      rows += keys.length;
      monitor.rowsRead.inc(keys.length);
      // The estimate was too low. The map is not tried again until this is forgotten, or it shrinks.
      if (!fits) facts.rowBytes = Math.max(facts.rowBytes, resident.bytes / rows);
      return fits;
    };
    try {
      // The process starts while the store is read.
      void runner.sandbox.queries.start();
      const bytes = await estimateCopy(snapshot, limits.residentBytes, (rows) => this.#weigh(rows));
      facts.rowBytes = Math.max(MIN_ROW_BYTES, bytes / Math.max(1, snapshot.head.size));
      if (bytes > this.#room(resident.map)) return false;
      resident.plannedBytes = bytes;
      monitor.residentLoads.inc();
      for await (const { keys, values } of snapshot.scan({})) {
        if (!(await appending)) return false;
        await this.#services.code.admitValues(values);
        appending = append(keys, values);
      }
      resident.position = snapshot.head;
      return (await appending) && rows > 0;
    } finally {
      resident.plannedBytes = 0;
      snapshot.close();
    }
  }

  async #weigh(page: RowPage): Promise<number[]> {
    const { queries } = this.#services.runner.sandbox;
    const { outcomes, stop } = await queries.run({
      job: { kind: 'weigh', page },
      hardMs: MAX_JOB_MS,
    });
    if (stop === 'lost') throw new Error('The query process was lost.');
    // A row that the process cannot hold even by itself cannot be in a copy.
    return (outcomes[0] as number[] | undefined) ?? page.keys.map(() => Number.MAX_SAFE_INTEGER);
  }

  async #moveTo(resident: Resident, head: Head): Promise<boolean> {
    const { map, position } = resident;
    if (!this.#has(resident) || position === undefined) return false;
    if (samePosition(position, head)) return true;
    // Past this many, loading the map anew is quicker.
    const maxWrites = Math.max(MIN_PATCH_WRITES, head.size);
    const { store, code, limits } = this.#services;
    const diff = await logDiff(store, map, position, head, {
      maxWrites,
      maxBytes: limits.transactionBytes,
    });
    if (diff === undefined) return false;

    let keys: string[] = [];
    let values: (Uint8Array | null)[] = [];
    let bytes = 0;
    let left = diff.size;
    for (const [key, value] of diff) {
      keys.push(key);
      values.push(value);
      bytes += (value?.length ?? 0) + MIN_ROW_BYTES;
      if (--left > 0 && bytes < PAGE_BYTES) continue;
      await code.admitValues(values);
      const job = { kind: 'patch', resident: resident.id, keys, values } as const;
      if (!(await this.#send(resident, job))) return false;
      [keys, values, bytes] = [[], [], 0];
    }
    resident.position = head;
    return true;
  }

  /** Resolves to whether the job was done and the copy still fits. */
  async #send(resident: Resident, job: ResidentJob): Promise<boolean> {
    const { sandbox, limits } = this.#services.runner;
    if (!this.#has(resident)) return false;
    const { outcomes } = await sandbox.queries.run({ job, hardMs: MAX_JOB_MS });
    const [bytes] = outcomes;
    if (typeof bytes !== 'number' || !this.#has(resident)) return false;
    this.#bytes += bytes - resident.bytes;
    resident.bytes = bytes;
    sandbox.allowResidents(this.#bytes);
    for (const other of this.#copies.values()) {
      if (this.#bytes <= limits.residentBytes || bytes > limits.residentBytes) break;
      if (other.users === 0) this.#drop(other);
    }
    if (this.#bytes <= limits.residentBytes) return true;
    this.#drop(resident);
    return false;
  }

  #drop(resident: Resident): void {
    if (this.#has(resident)) {
      this.#copies.delete(resident.map);
      this.#bytes -= resident.bytes;
    }
    const { queries } = this.#services.runner.sandbox;
    if (queries.running) void queries.run({ job: { kind: 'drop', residents: [resident.id] } });
  }
}
