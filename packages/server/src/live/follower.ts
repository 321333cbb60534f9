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
 * only its offset, deals with the cause, and attaches again there. Ends only by throwing.
 */
export async function follow(
  { runner, monitor, feedOf }: FeedServices,
  filter: ChangeFilter,
  consumer: ChangeConsumer,
  from: LogOffset,
): Promise<never> {
  let slow = false;
  // A function of its own, so that no page stays in memory while the consumer waits.
  const goOn = async (offset: LogOffset): Promise<LogOffset> => {
    const { quota, signal } = consumer.requester;
    signal.throwIfAborted();
    const left = await whileAttached(feedOf(filter.query.map), { filter, consumer, slow }, offset);
    if (left.withheld !== undefined) {
      // Facts that show other entries abort the signal.
      await consumer.signIn?.confirm();
      signal.throwIfAborted();
      deliver(consumer, left.withheld.page, left.withheld.evaluation, left.offset);
    }
    if (left.error !== undefined) throw left.error;
    if (left.stuck === undefined) return left.offset;

    // The one change that the shared process did not get through now has the full limits.
    const { page, change, isolation } = left.stuck;
    const evaluation = new Evaluation(filter, quota, [change], isolation);
    await runner.run(new PageJob(runner, page, [evaluation], new Pacer(), signal));
    signal.throwIfAborted();
    const reached = page.offsetAfter(evaluation.isComplete ? change + 1 : change);
    deliver(consumer, page, evaluation, reached);
    slow = evaluation.ms >= QUICK_MS;
    monitor.visitorsRan(evaluation.ms, filter.query.map, filter.visitors);
    if (evaluation.error !== undefined) throw evaluation.error;
    return reached;
  };
  for (let offset = from; ; offset = await goOn(offset))
    if (!consumer.hasRoom) await consumer.room();
}

function whileAttached(
  feed: Feed,
  parts: Omit<LiveQuery, 'onDetach'>,
  offset: LogOffset,
): Promise<Detachment> {
  const { signal } = parts.consumer.requester;
  return new Promise((resolve) => {
    const leave = (): void => {
      feed.detach(query);
      resolve({ offset, error: signal.reason });
    };
    const onDetach = (detachment: Detachment): void => {
      signal.removeEventListener('abort', leave);
      resolve(detachment);
    };
    const query: LiveQuery = { onDetach, ...parts };
    signal.addEventListener('abort', leave, { once: true });
    feed.attach(query, offset);
  });
}
