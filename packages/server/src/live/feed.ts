import { setTimeout as pause } from 'node:timers/promises';
import { expected } from '../base/errors.js';
import { Pacer } from '../base/pacing.js';
import type { Commit } from '../store/store.js';
import type { Services } from '../transaction/services.js';
import { Cohort, type LiveQuery } from './cohort.js';
import { compareOffsets, type LogOffset } from './cursor.js';
import { LogReader } from './log-reader.js';

/** How often subscribers with no changes get a newer cursor, so that theirs does not expire. */
const PROGRESS_MS = 1000;
/** A larger cohort hears less often, down to every so many periods, or reports would outnumber changes. */
const REPORTS_A_PERIOD = 1000;
const MAX_PROGRESS_PERIOD = 10;
/** A tail waits for one that is at most this many commits behind it. */
const NEAR_COMMITS = 256;
/**
 * The foremost tail's queries are getting new writes, so it waits for the others no longer than this, or
 * than twice its own last step. However slow it is, they get most of the time, and can catch up.
 */
const MAX_FRONT_WAIT_MS = 25;
const BUSY_WRITES = 16;
const BURST_QUERIES = 16;
const GATHER_MS = 8;

export interface FeedEvents {
  /** Another server may have set an expiry that this one must carry out. */
  expiry(at: number): void;
  ended(): void;
}

/** A reader of the log, and the cohort that is at its offset. */
interface Tail {
  readonly reader: LogReader;
  readonly cohort: Cohort;
  /** The store may hold commits that the reader has not seen. */
  mustRead: boolean;
  /** The log is known to go through its offset. */
  verified: boolean;
}

/**
 * Takes one map's log to its live queries. Those that are behind, however they came to be, read it in
 * cohorts of their own, which merge as they meet. If each caught up alone, a thousand that resume
 * at once would do a thousand times the work, and under steady writes never finish.
 */
export class Feed {
  readonly #services: Services;
  readonly #map: string;
  readonly #events: FeedEvents;
  /** Hindmost first. */
  #tails: Tail[] = [];
  readonly #attaching = new Map<LiveQuery, LogOffset>();
  readonly #unfollow: () => void;
  readonly #timer: NodeJS.Timeout;
  #frontMovedAt = 0;
  #frontStepMs = 0;
  #reports = 0;
  #working = false;
  #mustFindCatchingUp = false;

  constructor(services: Services, map: string, events: FeedEvents) {
    this.#services = services;
    this.#map = map;
    this.#events = events;
    this.#unfollow = services.store.follow(map, (commit) => this.#hear(commit));
    this.#timer = setInterval(() => this.#report(), PROGRESS_MS);
  }

  attach(query: LiveQuery, offset: LogOffset): void {
    this.#attaching.set(query, offset);
    this.#start();
  }

  detach(query: LiveQuery): void {
    this.#attaching.delete(query);
    for (const { cohort, reader, verified } of this.#tails)
      if (cohort.delete(query) && verified) query.consumer.left?.(reader.offset);
    this.#start();
  }

  /** Some consumers have begun to catch up. The notice of a commit by another server may be late, so the log is read. */
  refresh(): void {
    this.#mustFindCatchingUp = true;
    if (this.#services.store.local) this.#start();
    else this.#hear(undefined);
  }

  #hear(commit: Commit | undefined): void {
    for (const tail of this.#tails) {
      if (commit === undefined || !tail.reader.offer(commit)) tail.mustRead = true;
    }
    this.#start();
  }

  #report(): void {
    this.#reports++;
    // Even an offset that has not moved: a consumer may have had to pass over the last report.
    for (const { cohort, reader, verified } of this.#tails) {
      const period = Math.min(MAX_PROGRESS_PERIOD, Math.ceil(cohort.size / REPORTS_A_PERIOD));
      if (verified && this.#reports % period === 0) cohort.report(reader.offset);
    }
  }

  /** A page costs much the same for few changes as for many, so a busy log is read in larger ones. */
  #shouldGather({ reader }: Tail): boolean {
    const { writesAtHand } = reader;
    const recent = performance.now() - this.#frontMovedAt < MAX_FRONT_WAIT_MS;
    return (
      recent &&
      this.#tails.length === 1 &&
      writesAtHand >= BUSY_WRITES &&
      writesAtHand < 16 * BUSY_WRITES
    );
  }

  #start(): void {
    if (this.#working) return;
    this.#working = true;
    // The writers' answers go out first.
    setImmediate(() => void this.#work());
  }

  async #work(): Promise<void> {
    const pacer = new Pacer();
    for (let step = 0; ; step++) {
      // A burst attaches over many turns, and each wave that caught up alone would read the log again.
      if (this.#attaching.size >= BURST_QUERIES) await pause(MAX_FRONT_WAIT_MS);
      this.#regroup();
      const index = this.#pick(step);
      if (index === -1) break;
      await this.#takeStep(index, pacer);
    }
    if (this.#tails.length > 0) {
      this.#working = false;
      return;
    }
    this.#unfollow();
    clearInterval(this.#timer);
    this.#events.ended();
  }

  /**
   * A tail goes on while it meets others, and takes them along. Thousands that resume are a change or
   * two apart, and regrouping them all at each meeting would cost their number squared.
   */
  async #takeStep(index: number, pacer: Pacer): Promise<void> {
    const tails = this.#tails;
    const endsAt = performance.now() + MAX_FRONT_WAIT_MS;
    for (;;) {
      const [tail, ahead] = [tails[index] as Tail, tails[index + 1]];
      try {
        // A read ends the step, so that queries which attached meanwhile join first.
        if (!tail.reader.hasCommits) return await this.#read(tail);
        await this.#advance(tail, ahead?.reader.offset);
      } catch (error) {
        return tail.cohort.fail(tail.reader.offset, expected(error, this.#services.monitor));
      }
      if (pacer.isDue) await pacer.pause();
      const goesOn = index + 2 < tails.length && performance.now() < endsAt;
      if (!ahead || !goesOn || !sameOffset(tail.reader.offset, ahead.reader.offset)) return;
      tails.splice(index, 2, merge(tail, ahead));
    }
  }

  #regroup(): void {
    const { store } = this.#services;
    const tails = this.#tails.filter(({ cohort }) => !cohort.isEmpty);
    for (const [query, offset] of this.#attaching) {
      const cohort = new Cohort(this.#services);
      cohort.add(query);
      const reader = new LogReader(store, this.#map, offset);
      tails.push({ reader, cohort, mustRead: true, verified: false });
    }
    this.#attaching.clear();
    tails.sort((a, b) => compareOffsets(a.reader.offset, b.reader.offset));

    this.#tails = [];
    for (const tail of tails) {
      const behind = this.#tails.at(-1);
      const together = behind !== undefined && sameOffset(behind.reader.offset, tail.reader.offset);
      this.#tails.push(together ? merge(this.#tails.pop() as Tail, tail) : tail);
    }
    for (const { cohort, reader, verified } of this.#tails) {
      if (this.#mustFindCatchingUp) cohort.findCatchingUp();
      if (verified) cohort.reportToThoseCatchingUp(reader.offset);
    }
    this.#mustFindCatchingUp = false;
  }

  /** The index of the tail to go next, or -1 if all are at the end of the log. */
  #pick(step: number): number {
    const tails = this.#tails;
    const hasWork = ({ mustRead, reader }: Tail): boolean => mustRead || reader.hasCommits;
    const front = tails.at(-1);
    const maxWaitMs = Math.max(MAX_FRONT_WAIT_MS, 2 * this.#frontStepMs);
    if (front && hasWork(front) && performance.now() - this.#frontMovedAt > maxWaitMs) {
      return tails.length - 1;
    }
    const ready: number[] = [];
    for (const [index, tail] of tails.entries()) {
      const behind = tails[index - 1];
      const gap = tail.reader.offset.revision - (behind?.reader.offset.revision ?? 0);
      if (hasWork(tail) && !(behind && hasWork(behind) && gap <= NEAR_COMMITS)) ready.push(index);
    }
    return ready[step % ready.length] ?? -1;
  }

  async #read(tail: Tail): Promise<void> {
    tail.mustRead = false;
    const head = await tail.reader.fill();
    tail.verified = true;
    // One read may not reach the end of the log.
    tail.mustRead ||= tail.reader.lastRevision < head.revision;
    this.#events.expiry(head.nextExpiry);
  }

  /** One page, and no further than the tail ahead. */
  async #advance(tail: Tail, ahead: LogOffset | undefined): Promise<void> {
    const { reader, cohort } = tail;
    if (this.#shouldGather(tail)) await pause(GATHER_MS);
    const startedAt = performance.now();
    // At the same offset and not merged, the two are of different histories.
    const page = reader.peek(ahead && compareOffsets(ahead, reader.offset) > 0 ? ahead : undefined);
    if (page === undefined) return;
    await cohort.publish(page);
    reader.moveTo(page.end);
    tail.verified = true;
    if (ahead !== undefined) return;
    this.#frontMovedAt = performance.now();
    this.#frontStepMs = this.#frontMovedAt - startedAt;
  }
}

function sameOffset(a: LogOffset, b: LogOffset): boolean {
  return compareOffsets(a, b) === 0 && a.stamp === b.stamp;
}

function merge(a: Tail, b: Tail): Tail {
  const [small, large] = a.cohort.size < b.cohort.size ? [a, b] : [b, a];
  large.cohort.absorb(small.cohort);
  // Either reader will do. The one that has more at hand saves a read.
  const informed =
    small.verified && (!large.verified || small.reader.lastRevision > large.reader.lastRevision);
  return informed ? { ...small, cohort: large.cohort } : large;
}
