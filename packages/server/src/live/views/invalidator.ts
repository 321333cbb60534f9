// Follows one map's log, and tells each view of the commits that overlap what its last run read.
import { expected } from '../../base/errors.js';
import { Pacer, paced } from '../../base/pacing.js';
import { Catalog, type Index } from '../../indexes/catalog.js';
import { findIndexRows } from '../../indexes/entry-keys.js';
import { valuesOfWrites, type Write } from '../../model/entry.js';
import type { Visibility } from '../../rules/visibility.js';
import { commitsAfter } from '../../store/log-walk.js';
import { type Commit, type Head, type Position, samePosition } from '../../store/store.js';
import type { Services } from '../../transaction/services.js';
import { overlaps, type Reading } from '../../transaction/validator.js';
import type { FeedEvents } from '../feed.js';
import { LogReader } from '../log-reader.js';
import { type Reader, ReadIndex } from './read-index.js';

const WRITES_A_STEP = 256;
/** Each costs a run of the rule, which nothing paces. After this many the view runs, which is paced. */
const MAX_HIDDEN_WRITES = 32;
/** How far one map's invalidator can be ahead of another's and still say where its map was meanwhile. */
const REMEMBERED_COMMITS = 256;

/** What one run read of the map. */
export interface Dependence extends Reading, Reader {
  readonly visibility: Visibility | undefined;
  /** How many writes it has been spared, because the user may not see their entries. */
  hiddenWrites: number;
  /** Called once, with the first commit that overlaps. With none, the map has changed in a way that the log does not tell. */
  overlapped(commit?: Commit): void;
}

interface Waiter {
  readonly position: Position;
  /** The revision that releases it. It is infinite until a read has shown where the log ends. */
  goal: number;
  /** Gets whether the log went through its position. */
  resolve(wasMet: boolean): void;
}

export class Invalidator {
  readonly #services: Services;
  readonly #map: string;
  readonly #events: FeedEvents;
  readonly #log: LogReader;
  readonly #unfollow: () => void;
  readonly #index = new ReadIndex<Dependence>();
  readonly #dependences = new Map<Dependence, 'adding' | 'listening' | 'told'>();
  #waiters: Waiter[] = [];
  /** Every commit up to here has been looked at. The log's reader may be further. */
  #position: Position;
  /** The latest commits up to `#position`, oldest first. */
  readonly #passed: Pick<Commit, 'time' | 'head'>[] = [];
  /** The latest that is known, and its revision. */
  #catalog: readonly [Catalog, number] = [Catalog.EMPTY, -1];
  #mustRead = false;
  /** Commits from before it began to follow the map may be unread until this resolves. */
  readonly #started: Promise<unknown>;
  #isWorking = false;
  #hasEnded = false;

  constructor(services: Services, map: string, from: Head, events: FeedEvents) {
    const { store } = services;
    this.#services = services;
    this.#map = map;
    this.#events = events;
    this.#position = from;
    this.#log = new LogReader(store, map, from);
    this.#unfollow = store.follow(map, (commit) => {
      if (commit === undefined || !this.#log.offer(commit)) this.#mustRead = true;
      // The writers' answers go out first.
      if (!this.#isWorking) setImmediate(() => void this.#work());
    });
    this.#started = this.#wait(from, Number.POSITIVE_INFINITY);
  }

  /** A position that the map had reached by `time`. Undefined if none is remembered. */
  positionBy(time: number): Position | undefined {
    return this.#passed.findLast((commit) => commit.time <= time)?.head;
  }

  /** Resolves once the dependence has been tested against every commit that has passed here. `delete` must follow. */
  async add(dependence: Dependence): Promise<void> {
    const { head } = dependence;
    this.#dependences.set(dependence, 'adding');
    // A view must not go on showing an entry whose time another server has set, and may not live to see.
    this.#events.expiry(head.nextExpiry);
    await paced(this.#index.add(dependence));
    if (this.#dependences.get(dependence) === 'told') void paced(this.#index.delete(dependence));
    else this.#dependences.set(dependence, 'listening');
    if (this.#hasEnded || !this.#hasIndexesOf(dependence)) return this.#tell(dependence);
    const taken = this.#log.offset;
    const passing = this.#position.revision < head.revision && this.#wait(head, head.revision);
    if (taken.revision >= head.revision && !samePosition(taken, head))
      await this.#checkGap(dependence, taken);
    if (passing && !(await passing)) this.#tell(dependence);
    await this.#started;
  }

  delete(dependence: Dependence): void {
    this.#dependences.delete(dependence);
    void paced(this.#index.delete(dependence));
    if (this.#dependences.size === 0) this.#end();
  }

  /** Resolves once the views have heard of every commit up to `head`. Undefined if they have already. */
  reach(head: Position): Promise<unknown> | undefined {
    if (this.#hasEnded || samePosition(this.#position, head)) return undefined;
    // A head that is behind may be from just before, or from after a failover. A read tells which.
    const isBehind = head.revision <= this.#position.revision;
    if (isBehind && this.#services.store.local) return undefined;
    return this.#wait(head, isBehind ? Number.POSITIVE_INFINITY : head.revision);
  }

  #wait(position: Position, goal: number): Promise<boolean> {
    return new Promise((resolve) => {
      this.#waiters.push({ position, goal, resolve });
      this.#mustRead ||= this.#log.lastRevision < goal;
      void this.#work();
    });
  }

  /** For a run whose snapshot is older than the commits that were taken from the log meanwhile. */
  async #checkGap(dependence: Dependence, end: Position): Promise<void> {
    const services = this.#services;
    let reached: Position = dependence.head;
    for await (const commits of commitsAfter(services.store, this.#map, reached, end)) {
      for (const commit of commits) {
        if (dependence.reads.lacksIndex || (await overlaps(services, dependence, commit.writes)))
          this.#tell(dependence, commit);
        if (!this.#concerns(dependence)) return;
        reached = commit.head;
      }
    }
    if (!samePosition(reached, end)) this.#tell(dependence);
  }

  async #work(): Promise<void> {
    if (this.#isWorking) return;
    this.#isWorking = true;
    const pacer = new Pacer();
    try {
      while (!this.#hasEnded && (this.#mustRead || this.#log.hasCommits)) {
        if (this.#mustRead) await this.#read();
        const commits = this.#log.takeCommits();
        await this.#apply(commits, pacer);
        this.#position = this.#log.offset;
        for (const { time, head } of commits.slice(-REMEMBERED_COMMITS))
          this.#passed.push({ time, head });
        this.#passed.splice(0, this.#passed.length - REMEMBERED_COMMITS);
        this.#release(commits);
      }
    } catch (error) {
      // The log was rewound or trimmed, or the store fails. The views find out which when they run.
      expected(error, this.#services.monitor);
      this.#end();
    }
    this.#isWorking = false;
  }

  async #read(): Promise<void> {
    const waiters = [...this.#waiters];
    this.#mustRead = false;
    const head = await this.#log.fill();
    // One read may not reach the end of the log.
    this.#mustRead ||= this.#log.lastRevision < head.revision;
    for (const waiter of waiters) waiter.goal = Math.min(waiter.goal, head.revision);
    this.#events.expiry(head.nextExpiry);
    await this.#noteCatalog(head);
  }

  #release(commits: readonly Commit[]): void {
    const first = commits[0]?.head.revision ?? 0;
    this.#waiters = this.#waiters.filter(({ position, goal, resolve }) => {
      if (goal > this.#position.revision) return true;
      resolve(samePosition(commits[position.revision - first]?.head ?? this.#position, position));
      return false;
    });
  }

  async #apply(commits: readonly Commit[], pacer: Pacer): Promise<void> {
    const index = this.#index;
    const found = new Set<Dependence>();
    for (const commit of commits) {
      // Only this server's own commits come with their catalog. Those of others come with a read.
      if (commit.indexChanges?.catalog !== undefined) await this.#noteCatalog(commit.head);
      for (const dependence of index.ofEveryCommit) this.#tell(dependence, commit);
      for (let start = 0; start < commit.writes.length; start += WRITES_A_STEP) {
        const writes = commit.writes.slice(start, start + WRITES_A_STEP);
        const byIndex = await this.#findByIndexes(writes);
        for (const [at, write] of writes.entries()) {
          index.find(write, found);
          for (const find of byIndex) find(at, found);
          if (found.size === 0) continue;
          for (const dependence of found) {
            if (!this.#concerns(dependence, commit)) continue;
            if (!isSpared(write, dependence)) this.#tell(dependence, commit);
            if (pacer.isDue) await pacer.pause();
          }
          found.clear();
        }
        if (pacer.isDue) await pacer.pause();
      }
    }
  }

  /** For each index that is read, the way to the readers of the rows that a write had or has. */
  async #findByIndexes(
    writes: readonly Write[],
  ): Promise<((at: number, found: Set<Dependence>) => void)[]> {
    const finders = [];
    for (const { index, rows, all } of this.#index.indexes) {
      const rowsOfWrites = await findIndexRows(this.#services.runner, index, writes);
      finders.push((at: number, found: Set<Dependence>): void => {
        for (const own of rowsOfWrites[at] ?? []) {
          if (own === undefined) for (const dependence of all) found.add(dependence);
          else for (const row of own) rows.find(row, found);
        }
      });
    }
    return finders;
  }

  async #noteCatalog({ catalog: bytes, revision }: Head): Promise<void> {
    const catalog = await this.#services.catalogs.load(bytes);
    this.#catalog = [catalog, revision];
    for (const { index, all } of this.#index.indexes) {
      if (isReady(index, catalog)) continue;
      for (const dependence of all) if (dependence.head.revision < revision) this.#tell(dependence);
    }
  }

  #hasIndexesOf({ head, indexes }: Dependence): boolean {
    const [catalog, revision] = this.#catalog;
    return revision <= head.revision || indexes.every((index) => isReady(index, catalog));
  }

  #concerns(dependence: Dependence, commit?: Commit): boolean {
    const isLater = commit === undefined || commit.head.revision > dependence.head.revision;
    return isLater && (this.#dependences.get(dependence) ?? 'told') !== 'told';
  }

  #tell(dependence: Dependence, commit?: Commit): void {
    if (!this.#concerns(dependence, commit)) return;
    dependence.overlapped(commit);
    // While a busy view rests, the writes to what it read cost nothing.
    if (this.#dependences.get(dependence) === 'listening')
      void paced(this.#index.delete(dependence));
    this.#dependences.set(dependence, 'told');
  }

  #end(): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#unfollow();
    this.#events.ended();
    for (const dependence of this.#dependences.keys()) this.#tell(dependence);
    for (const { resolve } of this.#waiters.splice(0)) resolve(false);
  }
}

function isReady(index: Index, { maintained }: Catalog): boolean {
  return maintained.some((each) => each.record.state === 'ready' && each.isSameAs(index));
}

/** To a user, an entry that is hidden before and after a write has not changed. */
function isSpared(write: Write, dependence: Dependence): boolean {
  const { visibility } = dependence;
  if (visibility === undefined || ++dependence.hiddenWrites > MAX_HIDDEN_WRITES) return false;
  return valuesOfWrites([write]).every(
    (entry) => visibility.rule === undefined || visibility.rule.inPlace(entry) === false,
  );
}
