import { SojournError } from '@sojourn/serializer';
import { ABANDONED } from '../base/errors.js';
import {
  type AskedQuery,
  type Ending,
  inKeyOrder,
  type Query,
  visitorsIn,
} from '../query/query.js';
import type { Requester, ResponseStream } from '../query/requester.js';
import type { Sight, SignIn } from '../rules/sign-in.js';
import type { Snapshot } from '../store/store.js';
import { makeChangeFilter, refuseImpurity } from './change-filter.js';
import type { ChangeConsumer } from './cohort.js';
import { cursorExpired, type LogOffset } from './cursor.js';
import { follow } from './follower.js';
import type { LiveServices } from './live.js';
import { catchUp, Progress } from './progress.js';
import { ResultSender } from './result-sender.js';
import { TopK } from './top-k.js';
import {
  type Maintainer,
  Recomputation,
  RunningAggregate,
  type WatchedQuery,
} from './watch-maintenance.js';

const NOT_OF_STAGES = ['CURSOR_EXPIRED', 'STORE_UNAVAILABLE', 'STORE_DAMAGED', 'INTERNAL'];

export interface WatchRequest {
  readonly query: AskedQuery;
  readonly terminal: Ending;
  readonly signIn: SignIn | undefined;
  /** The map after the client's earlier calls, and before its later ones. */
  takeSnapshot(): Promise<Sight>;
}

/**
 * Keeps one client's watched result current. Its first result is from its own snapshot, so it holds the
 * client's earlier writes; equal watches share the evaluation of each change through the feed.
 */
export async function runWatch(
  services: LiveServices,
  { query: asked, terminal, signIn, takeSnapshot }: WatchRequest,
  stream: ResponseStream,
): Promise<never> {
  refuseImpurity(visitorsIn([asked.stages, terminal]));
  const { engine } = services;
  const [sender, progress] = [new ResultSender(stream), new Progress()];
  stream.catchUp = async (headOf) => {
    await catchUp(services, asked.map, progress, await headOf(asked.map));
    await sender.flushed();
  };
  let byKey: Query | undefined;
  let nextMaintainer = maintainerFor;
  for (
    let sight = await takeSnapshot();
    ;
    sight = await engine.latestSight(signIn, asked.map, asked.range)
  ) {
    const { snapshot, visibility } = sight;
    const ordered = { ...asked, visibility };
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
    const end = (error: unknown = cursorExpired()): void => controller.abort(error);
    const stopListening = signIn?.onVisibilityChange(asked.map, visibility, () => {
      progress.reset();
      end();
    });
    try {
      byKey ??= await inKeyOrder(services, ordered, snapshot, true);
      const query = asked.index === null ? ordered : { ...byKey, visibility };
      const watch: WatchedQuery = {
        ...{ services, query, ordered, terminal, requester, signIn, end },
        publish: (result) => signal.aborted || sender.send(result),
        hasShown: (offset) => signal.aborted || progress.pass(offset),
        outgrow: () => {
          nextMaintainer = (next) => new Recomputation(next);
          end();
        },
      };
      await maintain(watch, nextMaintainer(watch), snapshot, progress);
      nextMaintainer = (next) => new Recomputation(next, true);
    } catch (error) {
      if (!(error instanceof SojournError) || error.code !== 'CURSOR_EXPIRED') throw error;
    } finally {
      snapshot.close();
      stopListening?.();
      stream.signal.removeEventListener('abort', abandon);
      abandon();
    }
  }
}

function maintainerFor(watch: WatchedQuery): Maintainer {
  if (RunningAggregate.fits(watch)) return new RunningAggregate(watch);
  return TopK.fits(watch) ? new TopK(watch) : new Recomputation(watch);
}

/** Returns only if a stage failed on an entry that the query may never get to. */
async function maintain(
  watch: WatchedQuery,
  maintainer: Maintainer,
  snapshot: Snapshot,
  shown: Progress,
): Promise<void> {
  const { services, query, requester, signIn } = watch;
  await maintainer.start(snapshot).finally(() => snapshot.close());
  watch.hasShown(snapshot.head);
  const concerned = { ...query, stages: maintainer.stages };
  const filter = makeChangeFilter(services, concerned, { of: maintainer.numberOf });
  const progress = (offset: LogOffset): void => maintainer.reached(offset);
  const consumer: ChangeConsumer = {
    requester,
    signIn,
    get catchingUp() {
      return shown.isAwaited;
    },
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
