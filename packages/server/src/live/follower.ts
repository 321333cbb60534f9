import { limitError, MAX_LOSSES } from '../sandbox/failures.js';
import type { TaskResult } from '../sandbox/lane.js';
import type { Services } from '../services.js';
import { type Departure, deliver, type Listener, type Member } from './audience.js';
import type { Place } from './cursor.js';
import { Evaluation, evaluate } from './evaluation.js';
import type { Feed } from './feed.js';
import type { Interest } from './interest.js';
import type { ChangePage } from './log-reader.js';

/** A change that a slow process gets through in this time shows that the stages are quick again. */
const QUICK_MS = 15;

export interface FollowerServices extends Services {
  feedOf(map: string): Feed;
}

/**
 * Gives one listener every change after a place, in order. Whenever the feed puts it out, it holds
 * only its place, deals with the cause, and joins again there.
 */
export class Follower {
  readonly #services: FollowerServices;
  readonly #interest: Interest;
  readonly #listener: Listener;
  #slow = false;

  constructor(services: FollowerServices, interest: Interest, listener: Listener) {
    this.#services = services;
    this.#interest = interest;
    this.#listener = listener;
  }

  /** Ends only by throwing. */
  async run(from: Place): Promise<never> {
    for (let place = from; ; ) {
      if (!this.#listener.hasRoom) await this.#listener.room();
      place = await this.#stayInFeed(place).then((departure) => this.#resolve(departure));
    }
  }

  #resolve({ place, error, stuck }: Departure): Place | Promise<Place> {
    if (error !== undefined) throw error;
    return stuck === undefined ? place : this.#evaluateAlone(stuck.page, stuck.change, stuck.stop);
  }

  /** The one change that the shared process did not get through, now with the full limits. */
  async #evaluateAlone(
    page: ChangePage,
    change: number,
    cause: TaskResult['stop'],
  ): Promise<Place> {
    const services = this.#services;
    const { limits, monitor, sandbox } = services;
    const interest = this.#interest;
    const { tenant, signal } = this.#listener.requester;
    for (let losses = 1; ; losses++) {
      const evaluation = new Evaluation(interest, tenant, [change]);
      tenant.slowChanges++;
      await sandbox.slowCalls
        .use(tenant, signal, (lane) => evaluate(services, page, [evaluation], lane))
        .finally(() => tenant.slowChanges--);
      signal.throwIfAborted();
      const { error, stop, ms } = evaluation;
      if (stop === 'lost' && losses < MAX_LOSSES) continue;

      const place = page.placeAfter(evaluation.isComplete ? change + 1 : change);
      deliver(this.#listener, page, evaluation, place);
      this.#slow = stop !== undefined || ms >= QUICK_MS;
      if (this.#slow && cause !== 'overran') tenant.quarantine();
      monitor.visitorsRan(stop ? limits.callMs : ms, interest.pipeline.map, interest.visitors);
      if (error !== undefined) throw error;
      if (stop === undefined) return place;
      throw limitError(stop, limits, 'callMs', interest.visitors, page.writes[change]?.key);
    }
  }

  #stayInFeed(place: Place): Promise<Departure> {
    const listener = this.#listener;
    const { signal } = listener.requester;
    signal.throwIfAborted();
    const feed = this.#services.feedOf(this.#interest.pipeline.map);
    return new Promise((resolve) => {
      const leave = (): void => {
        feed.leave(member);
        resolve({ place, error: signal.reason });
      };
      const depart = (departure: Departure): void => {
        signal.removeEventListener('abort', leave);
        resolve(departure);
      };
      const member: Member = { interest: this.#interest, listener, slow: this.#slow, depart };
      signal.addEventListener('abort', leave, { once: true });
      feed.join(member, place);
    });
  }
}
