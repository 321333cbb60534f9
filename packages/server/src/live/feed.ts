import { expected } from '../errors.js';
import type { Services } from '../services.js';
import { type Commit, samePosition } from '../store/store.js';
import { Audience, type Member } from './audience.js';
import { cursorExpired, formatCursor, type Place } from './cursor.js';
import { LogReader } from './log-reader.js';

/** How often subscribers with no changes get a newer cursor, so that theirs does not expire. */
const PROGRESS_MS = 1000;

export interface FeedEvents {
  /** Another server may have set an expiry that this one must carry out. */
  expiry(at: number): void;
  ended(): void;
}

/** Follows one map's log for all the live queries that are at its end. */
export class Feed {
  readonly #services: Services;
  readonly #map: string;
  readonly #events: FeedEvents;
  readonly #reader: LogReader;
  readonly #audience: Audience;
  /** Those who ask to join, with the end of the commit that each is at. */
  readonly #joiners = new Map<Member, Place>();
  /** Joiners that are being brought up to the feed's place. */
  #cohort: { readonly audience: Audience; readonly reader: LogReader } | undefined;
  readonly #unfollow: () => void;
  readonly #timer: NodeJS.Timeout;
  #reported: Place;
  #mustRead = true;
  #working = false;
  #ended = false;

  constructor(services: Services, map: string, place: Place, events: FeedEvents) {
    this.#services = services;
    this.#map = map;
    this.#events = events;
    this.#reader = new LogReader(services.store, map, place);
    this.#audience = new Audience(services);
    this.#reported = place;
    this.#unfollow = services.store.follow(map, (commit) => this.#hear(commit));
    this.#timer = setInterval(() => this.#report(), PROGRESS_MS);
  }

  join(member: Member, place: Place): void {
    this.#joiners.set(member, place);
    this.#start();
  }

  leave(member: Member): void {
    this.#joiners.delete(member);
    this.#cohort?.audience.delete(member);
    this.#audience.delete(member);
    this.#start();
  }

  #hear(commit: Commit | undefined): void {
    if (commit === undefined || !this.#reader.offer(commit)) this.#mustRead = true;
    this.#start();
  }

  #report(): void {
    const { place } = this.#reader;
    if (place === this.#reported) return;
    this.#reported = place;
    this.#audience.report(place);
  }

  #start(): void {
    if (this.#working || this.#ended) return;
    this.#working = true;
    // The writers' answers go out first.
    setImmediate(() => {
      this.#work().catch((error: unknown) => {
        expected(error, this.#services.monitor);
        this.#end();
      });
    });
  }

  async #work(): Promise<void> {
    const reader = this.#reader;
    while (!this.#audience.isEmpty || this.#joiners.size > 0) {
      if (reader.atCommitEnd && this.#joiners.size > 0) await this.#admit();
      const page = reader.peek();
      if (page !== undefined) {
        await this.#audience.publish(page);
        reader.moveTo(page.end);
      } else if (this.#mustRead || this.#joiners.size > 0) {
        await this.#read();
      } else if (!this.#audience.isEmpty) {
        this.#working = false;
        return;
      }
    }
    this.#end();
  }

  async #read(): Promise<void> {
    const reader = this.#reader;
    const waiting = [...this.#joiners];
    this.#mustRead = false;
    const head = await reader.fill();
    if (head === undefined) return;
    this.#events.expiry(head.nextExpiry);
    // One read may not reach the end of the log.
    if (head.revision > reader.place.revision) this.#mustRead ||= !reader.holds(head.revision);
    // Ahead of the log itself: it was rewound, which they find out when they read it.
    for (const [member, place] of waiting) {
      if (place.revision > head.revision && this.#joiners.delete(member)) member.depart({ place });
    }
  }

  /** The feed stands still meanwhile, or under steady writes no joiner would ever catch up with it. */
  async #admit(): Promise<void> {
    const target = this.#reader.place;
    const cohorts = new Map<string, { place: Place; members: Member[] }>();
    for (const [member, place] of this.#joiners) {
      if (place.revision > target.revision) continue;
      const cohort = cohorts.get(formatCursor(place)) ?? { place, members: [] };
      cohorts.set(formatCursor(place), cohort);
      cohort.members.push(member);
    }
    for (const { place, members } of cohorts.values()) {
      const audience = new Audience(this.#services);
      const reader = new LogReader(this.#services.store, this.#map, place);
      for (const member of members) if (this.#joiners.delete(member)) audience.add(member);
      this.#cohort = { audience, reader };
      while (
        !audience.isEmpty &&
        !(reader.atCommitEnd && reader.place.revision >= target.revision)
      ) {
        await reader.fill();
        const page = reader.peek(target.revision);
        if (page === undefined) break;
        await audience.publish(page);
        reader.moveTo(page.end);
      }
      // The two are of different histories, and only reading the log tells which one stands.
      if (!audience.isEmpty && !samePosition(reader.place, target)) throw cursorExpired();
      for (const member of audience.members()) this.#audience.add(member);
      this.#cohort = undefined;
    }
  }

  /** Whoever is left reads the log alone from where it is, and meets there what went wrong. */
  #end(): void {
    this.#ended = true;
    this.#unfollow();
    clearInterval(this.#timer);
    this.#events.ended();
    for (const [member, place] of this.#joiners) member.depart({ place });
    for (const part of [this.#cohort, { audience: this.#audience, reader: this.#reader }]) {
      for (const member of part?.audience.members() ?? [])
        member.depart({ place: part?.reader.place as Place });
    }
  }
}
