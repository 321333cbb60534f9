import { SojournError } from '@sojourn/serializer';
import { ABANDONED } from '../base/errors.js';
import { type Ending, inKeyOrder, type Query, visitorsIn } from '../query/query.js';
import type { Requester, ResponseStream } from '../query/requester.js';
import type { SignIn } from '../rules/sign-in.js';
import type { Snapshot } from '../store/store.js';
import { makeChangeFilter, refuseImpurity } from './change-filter.js';
import type { ChangeConsumer } from './cohort.js';
import { cursorExpired, type LogOffset } from './cursor.js';
import { follow } from './follower.js';
import type { LiveServices } from './live.js';
import { TopK } from './top-k.js';
import {
  Recomputation,
  RunningAggregate,
  type ViewMaintainer,
  type WatchedView,
} from './view-maintenance.js';

const NOT_OF_STAGES = ['CURSOR_EXPIRED', 'STORE_UNAVAILABLE', 'STORE_DAMAGED', 'INTERNAL'];

/** One client's end of a watch. While it is behind, only the latest result waits for it. */
class ResultSender {
  readonly stream: ResponseStream;
  #latest: Uint8Array | undefined;
  #sent: Uint8Array | undefined;
  #waiting = false;

  constructor(stream: ResponseStream) {
    this.stream = stream;
  }

  send(result: Uint8Array): void {
    this.#latest = result;
    if (this.#waiting) return;
    const { stream } = this;
    if (!stream.hasRoom) {
      this.#waiting = true;
      const resume = (): void => {
        this.#waiting = false;
        this.send(this.#latest as Uint8Array);
      };
      stream.room().then(resume, () => {});
    } else if (this.#sent === undefined || Buffer.compare(this.#sent, result) !== 0) {
      stream.sendResult(result, this.#sent);
      this.#sent = result;
    }
  }
}

/**
 * Keeps one client's watched result current. Its first result is from its own snapshot, so it holds the
 * client's earlier writes; equal watches share the evaluation of each change through the feed.
 */
export async function runWatch(
  services: LiveServices,
  asked: Query,
  terminal: Ending,
  first: Snapshot,
  stream: ResponseStream,
  signIn: SignIn | undefined,
): Promise<never> {
  refuseImpurity(visitorsIn([asked.stages, terminal]));
  const byKey = await inKeyOrder(services, asked, first, true);
  const sender = new ResultSender(stream);
  let nextMaintainer = maintainerFor;
  for (
    let snapshot = first;
    ;
    snapshot = await services.engine.latestSnapshot(asked.map, asked.range)
  ) {
    const ordered = { ...asked, visibility: signIn?.policyOf(asked.map).visibility };
    const query = byKey === asked ? ordered : { ...byKey, visibility: ordered.visibility };
    const controller = new AbortController();
    const abandon = (): void => controller.abort(ABANDONED);
    if (stream.signal.aborted) abandon();
    stream.signal.addEventListener('abort', abandon);
    const { signal } = controller;
    const requester: Requester = {
      quota: stream.quota,
      signal,
      print: (lines) => stream.print(lines),
    };
    const view: WatchedView = {
      ...{ services, query, ordered, terminal, requester },
      publish: (result) => signal.aborted || sender.send(result),
      end: (error = cursorExpired()) => controller.abort(error),
      outgrow: () => {
        nextMaintainer = (next) => new Recomputation(next);
        view.end();
      },
    };
    const stopListening = signIn?.onVisibilityChange(asked.map, () => view.end());
    try {
      await maintain(view, nextMaintainer(view), snapshot);
      nextMaintainer = (next) => new Recomputation(next, true);
    } catch (error) {
      if (!(error instanceof SojournError) || error.code !== 'CURSOR_EXPIRED') throw error;
    } finally {
      stopListening?.();
      stream.signal.removeEventListener('abort', abandon);
      abandon();
    }
  }
}

function maintainerFor(view: WatchedView): ViewMaintainer {
  if (RunningAggregate.fits(view)) return new RunningAggregate(view);
  return TopK.fits(view) ? new TopK(view) : new Recomputation(view);
}

/** Returns only if a stage failed on an entry that the query may never get to. */
async function maintain(
  view: WatchedView,
  maintainer: ViewMaintainer,
  snapshot: Snapshot,
): Promise<void> {
  const { services, query, requester } = view;
  await maintainer.start(snapshot).finally(() => snapshot.close());
  const concerned = { ...query, stages: maintainer.stages };
  const filter = makeChangeFilter(services, concerned, { of: maintainer.numberOf });
  const progress = (offset: LogOffset): void => maintainer.reached(offset);
  const consumer: ChangeConsumer = {
    requester,
    catchingUp: false,
    showsWholeCommits: true,
    hasRoom: true,
    room: async () => {},
    take: (page, matches, offset) => {
      maintainer.take(page, matches);
      progress(offset);
    },
    progress,
  };
  await follow(services, filter, consumer, snapshot.head).catch((error) => {
    const isOfStage = error instanceof SojournError && !NOT_OF_STAGES.includes(error.code);
    if (!maintainer.looksBeyond || !isOfStage || requester.signal.aborted) throw error;
  });
}
