import { Pacer } from '../base/pacing.js';
import type { Services } from '../transaction/services.js';
import type { ChangeFilter } from './change-filter.js';
import { type ChangeConsumer, type Detachment, deliver, type LiveQuery } from './cohort.js';
import type { LogOffset } from './cursor.js';
import { Evaluation } from './evaluation.js';
import type { Feed } from './feed.js';
import { PageJob } from './page-job.js';

/** A change that a process of its own gets through in this time shows that the stages are quick again. */
const QUICK_MS = 15;

export interface FeedServices extends Services {
  feedOf(map: string): Feed;
}

/**
 * Gives one consumer every change after an offset, in order. Whenever the feed detaches it, it keeps
 * only its offset, deals with the cause, and attaches again there.
 */
export class Follower {
  readonly #services: FeedServices;
  readonly #filter: ChangeFilter;
  readonly #consumer: ChangeConsumer;
  #slow = false;

  constructor(services: FeedServices, filter: ChangeFilter, consumer: ChangeConsumer) {
    this.#services = services;
    this.#filter = filter;
    this.#consumer = consumer;
  }

  /** Ends only by throwing. */
  async run(from: LogOffset): Promise<never> {
    for (let offset = from; ; ) {
      if (!this.#consumer.hasRoom) await this.#consumer.room();
      offset = await this.#whileAttached(offset).then((detachment) => this.#resolve(detachment));
    }
  }

  #resolve({ offset, error, stuck }: Detachment): LogOffset | Promise<LogOffset> {
    if (error !== undefined) throw error;
    return stuck === undefined ? offset : this.#evaluateAlone(stuck);
  }

  /** The one change that the shared process did not get through, now with the full limits. */
  async #evaluateAlone({
    page,
    change,
    isolation,
  }: NonNullable<Detachment['stuck']>): Promise<LogOffset> {
    const { runner, monitor } = this.#services;
    const filter = this.#filter;
    const { quota, signal } = this.#consumer.requester;
    const evaluation = new Evaluation(filter, quota, [change], isolation);
    await runner.run(new PageJob(runner, page, [evaluation], new Pacer(), signal));
    signal.throwIfAborted();
    const offset = page.offsetAfter(evaluation.isComplete ? change + 1 : change);
    deliver(this.#consumer, page, evaluation, offset);
    this.#slow = evaluation.ms >= QUICK_MS;
    monitor.visitorsRan(evaluation.ms, filter.query.map, filter.visitors);
    if (evaluation.error !== undefined) throw evaluation.error;
    return offset;
  }

  #whileAttached(offset: LogOffset): Promise<Detachment> {
    const consumer = this.#consumer;
    const { signal } = consumer.requester;
    signal.throwIfAborted();
    const feed = this.#services.feedOf(this.#filter.query.map);
    return new Promise((resolve) => {
      const leave = (): void => {
        feed.detach(query);
        resolve({ offset, error: signal.reason });
      };
      const onDetach = (detachment: Detachment): void => {
        signal.removeEventListener('abort', leave);
        resolve(detachment);
      };
      const query: LiveQuery = { filter: this.#filter, consumer, slow: this.#slow, onDetach };
      signal.addEventListener('abort', leave, { once: true });
      feed.attach(query, offset);
    });
  }
}
