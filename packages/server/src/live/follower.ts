import { limitError, MAX_LOSSES } from '../sandbox/failures.js';
import type { TaskResult } from '../sandbox/lane.js';
import type { Services } from '../services.js';
import { type Departure, deliver, type Listener, type Member, withinRange } from './audience.js';
import type { Place } from './cursor.js';
import { Evaluation, evaluate } from './evaluation.js';
import type { Feed } from './feed.js';
import type { Interest } from './interest.js';
import { type ChangePage, LogReader } from './log-reader.js';

/** A page that a slow process gets through in this time shows that the stages are quick again. */
const QUICK_MS = 10;

export interface FollowerServices extends Services {
  feedOf(map: string, place: Place): Feed;
}

/**
 * Gives one listener every change after a place, in order. At the end of the log it is one of the
 * feed's audience. Behind it, or with slow stages, it reads the log alone and at its own pace.
 */
export class Follower {
  readonly #services: FollowerServices;
  readonly #interest: Interest;
  readonly #listener: Listener;
  /** Why its stages run in a slow process. */
  #slow: TaskResult['stop'];
  #losses = 0;

  constructor(services: FollowerServices, interest: Interest, listener: Listener) {
    this.#services = services;
    this.#interest = interest;
    this.#listener = listener;
  }

  /** Ends only by throwing. Calls `caughtUp` when it first gets to the end of the log. */
  async run(from: Place, caughtUp?: (place: Place) => void): Promise<never> {
    let place = await this.#readAlone(from);
    caughtUp?.(place);
    for (;;) {
      const { place: departed, error, stop } = await this.#stayInFeed(place);
      if (error !== undefined) throw error;
      this.#slow = stop ?? this.#slow;
      place = await this.#readAlone(departed);
    }
  }

  /** Reads until one read of the log reaches its end. */
  async #readAlone(from: Place): Promise<Place> {
    const { store } = this.#services;
    const { signal, tenant } = this.#listener.requester;
    const reader = new LogReader(store, this.#interest.pipeline.map, from);
    let end = Number.POSITIVE_INFINITY;
    while (!reader.atCommitEnd || reader.place.revision < end) {
      if (!this.#listener.hasRoom) {
        // What it waits with is only its place, unless that is inside a large commit.
        if (reader.atCommitEnd) reader.dropReadAhead();
        await this.#listener.room();
        end = Number.POSITIVE_INFINITY;
      }
      await tenant.steps.hold(async () => {
        signal.throwIfAborted();
        end = (await reader.fill())?.revision ?? end;
        const page = reader.peek();
        if (page !== undefined) reader.moveTo(await this.#evaluate(page));
      });
    }
    return reader.place;
  }

  async #evaluate(page: ChangePage): Promise<Place> {
    const services = this.#services;
    const interest = this.#interest;
    const { tenant, signal } = this.#listener.requester;
    const changes = withinRange(interest, page, [...page.writes.keys()]);
    const evaluation = new Evaluation(interest, tenant, changes);
    const slow = this.#slow;
    if (slow === undefined) await evaluate(services, page, [evaluation]);
    else {
      tenant.slowChanges++;
      await services.sandbox.slowCalls
        .use(tenant, signal, (lane) => evaluate(services, page, [evaluation], lane))
        .finally(() => tenant.slowChanges--);
    }
    signal.throwIfAborted();
    const place = deliver(this.#listener, page, evaluation);
    const { error, stop, ms } = evaluation;
    if (error !== undefined) throw error;

    this.#losses = stop === 'lost' ? this.#losses + 1 : 0;
    if (
      slow !== undefined &&
      stop !== undefined &&
      (stop !== 'lost' || this.#losses >= MAX_LOSSES)
    ) {
      if (slow !== 'overran') tenant.quarantine();
      const { limits, monitor } = services;
      const key = page.writes[evaluation.reach(page)]?.key;
      monitor.visitorsRan(limits.callMs, interest.pipeline.map, interest.visitors);
      throw limitError(stop, limits, 'callMs', interest.visitors, key);
    }
    this.#slow = stop ?? (ms < QUICK_MS ? undefined : slow);
    return place;
  }

  #stayInFeed(place: Place): Promise<Departure> {
    const { signal } = this.#listener.requester;
    signal.throwIfAborted();
    const feed = this.#services.feedOf(this.#interest.pipeline.map, place);
    return new Promise((resolve) => {
      const leave = (): void => {
        feed.leave(member);
        resolve({ place, error: signal.reason });
      };
      const depart = (departure: Departure): void => {
        signal.removeEventListener('abort', leave);
        resolve(departure);
      };
      const member: Member = { interest: this.#interest, listener: this.#listener, depart };
      signal.addEventListener('abort', leave, { once: true });
      feed.join(member, place);
    });
  }
}
