import { setTimeout as pause } from 'node:timers/promises';
import { expected } from '../errors.js';
import type { Services } from '../services.js';
import type { Commit } from '../store/store.js';
import { Audience, type Member } from './audience.js';
import { comparePlaces, type Place } from './cursor.js';
import { LogReader } from './log-reader.js';

/** How often subscribers with no changes get a newer cursor, so that theirs does not expire. */
const PROGRESS_MS = 1000;
/** A party waits for one that is at most this many commits behind it. */
const NEAR_COMMITS = 256;
/** The foremost party waits no longer than this, since its members are being told of new writes. */
const PATIENCE_MS = 25;
const BUSY_WRITES = 16;
const GATHER_MS = 8;

export interface FeedEvents {
  /** Another server may have set an expiry that this one must carry out. */
  expiry(at: number): void;
  ended(): void;
}

/** Live queries that are at one place in the log, and go on together. */
interface Party {
  readonly reader: LogReader;
  readonly audience: Audience;
  /** The store may hold commits that the reader has not seen. */
  mustRead: boolean;
  /** The log is known to go through its place. */
  verified: boolean;
}

/**
 * Takes one map's log to its live queries. Those that are behind, however they came to be, go in
 * parties of their own, which merge as they meet. If each caught up alone, a thousand that resume
 * at once would do a thousand times the work, and under steady writes never finish.
 */
export class Feed {
  readonly #services: Services;
  readonly #map: string;
  readonly #events: FeedEvents;
  /** Hindmost first. */
  #parties: Party[] = [];
  readonly #joiners = new Map<Member, Place>();
  readonly #unfollow: () => void;
  readonly #timer: NodeJS.Timeout;
  #frontMovedAt = 0;
  #working = false;

  constructor(services: Services, map: string, events: FeedEvents) {
    this.#services = services;
    this.#map = map;
    this.#events = events;
    this.#unfollow = services.store.follow(map, (commit) => this.#hear(commit));
    this.#timer = setInterval(() => this.#report(), PROGRESS_MS);
  }

  join(member: Member, place: Place): void {
    this.#joiners.set(member, place);
    this.#start();
  }

  leave(member: Member): void {
    this.#joiners.delete(member);
    for (const { audience } of this.#parties) audience.delete(member);
    this.#start();
  }

  #hear(commit: Commit | undefined): void {
    for (const party of this.#parties) {
      if (commit === undefined || !party.reader.offer(commit)) party.mustRead = true;
    }
    this.#start();
  }

  #report(): void {
    // Even a place that has not moved: a listener may have had to pass over the last report.
    for (const { audience, reader, verified } of this.#parties) {
      if (verified) audience.report(reader.place);
    }
  }

  /** A page costs much the same for few changes as for many, so a busy log is read in larger ones. */
  #shouldGather({ reader }: Party): boolean {
    const { writesAtHand } = reader;
    const recent = performance.now() - this.#frontMovedAt < PATIENCE_MS;
    return (
      recent &&
      this.#parties.length === 1 &&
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
    for (let turn = 0; ; turn++) {
      this.#regroup();
      const index = this.#pick(turn);
      const party = this.#parties[index];
      if (party === undefined) break;
      if (this.#shouldGather(party)) await pause(GATHER_MS);
      if (index === this.#parties.length - 1) this.#frontMovedAt = performance.now();
      try {
        await this.#advance(party, this.#parties[index + 1]?.reader.place);
      } catch (error) {
        party.audience.dismiss(party.reader.place, expected(error, this.#services.monitor));
      }
    }
    if (this.#parties.length > 0) {
      this.#working = false;
      return;
    }
    this.#unfollow();
    clearInterval(this.#timer);
    this.#events.ended();
  }

  #regroup(): void {
    const { store } = this.#services;
    const parties = this.#parties.filter(({ audience }) => !audience.isEmpty);
    for (const [member, place] of this.#joiners) {
      const audience = new Audience(this.#services);
      audience.add(member);
      const reader = new LogReader(store, this.#map, place);
      parties.push({ reader, audience, mustRead: true, verified: false });
    }
    this.#joiners.clear();
    parties.sort((a, b) => comparePlaces(a.reader.place, b.reader.place));

    this.#parties = [];
    for (const party of parties) {
      const behind = this.#parties.at(-1);
      const together = behind !== undefined && samePlace(behind.reader.place, party.reader.place);
      this.#parties.push(together ? merge(this.#parties.pop() as Party, party) : party);
    }
    for (const { audience, reader, verified } of this.#parties) {
      if (verified) audience.reportToNewcomers(reader.place);
    }
  }

  /** The index of the party to go next, or -1 if all are at the end of the log. */
  #pick(turn: number): number {
    const parties = this.#parties;
    const hasWork = ({ mustRead, reader }: Party): boolean => mustRead || reader.hasCommits;
    const front = parties.at(-1);
    if (front && hasWork(front) && performance.now() - this.#frontMovedAt > PATIENCE_MS) {
      return parties.length - 1;
    }
    const ready: number[] = [];
    for (const [index, party] of parties.entries()) {
      const behind = parties[index - 1];
      const gap = party.reader.place.revision - (behind?.reader.place.revision ?? 0);
      if (hasWork(party) && !(behind && hasWork(behind) && gap <= NEAR_COMMITS)) ready.push(index);
    }
    return ready[turn % ready.length] ?? -1;
  }

  /** One page, and no further than the party ahead. */
  async #advance(party: Party, ahead: Place | undefined): Promise<void> {
    const { reader, audience } = party;
    if (!reader.hasCommits) {
      party.mustRead = false;
      const head = await reader.fill();
      party.verified = true;
      // One read may not reach the end of the log.
      party.mustRead ||= reader.lastRevision < head.revision;
      this.#events.expiry(head.nextExpiry);
    }
    // At the same place and not merged, the two are of different histories.
    const page = reader.peek(ahead && comparePlaces(ahead, reader.place) > 0 ? ahead : undefined);
    if (page === undefined) return;
    await audience.publish(page);
    reader.moveTo(page.end);
    party.verified = true;
  }
}

function samePlace(a: Place, b: Place): boolean {
  return comparePlaces(a, b) === 0 && a.stamp === b.stamp;
}

function merge(a: Party, b: Party): Party {
  const [small, large] = a.audience.size < b.audience.size ? [a, b] : [b, a];
  large.audience.absorb(small.audience);
  // Either reader will do. The one that has more at hand saves a read.
  const informed =
    small.verified && (!large.verified || small.reader.lastRevision > large.reader.lastRevision);
  return informed ? { ...small, audience: large.audience } : large;
}
