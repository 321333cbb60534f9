// The requests that are not calls on maps. Each takes its place among the connection's calls at
// once, before it first waits.
import { decodeValue, encodeValue, WIDEST_LIMITS } from '@sojourn/serializer/internal';
import { compareKeys, type Payload } from '@sojourn/serializer/protocol';
import { unreachable } from '../base/invariant.js';
import type { Caller } from '../engine/caller.js';
import { closeAll } from '../engine/snapshots.js';
import { definitionsIn } from '../indexes/catalog-record.js';
import { tryEntries } from '../indexes/trial.js';
import type { LiveServices } from '../live/live.js';
import { runSubscription } from '../live/subscription.js';
import { runView } from '../live/views/view-watch.js';
import { runWatch } from '../live/watch.js';
import { runToEnding } from '../query/ending.js';
import type { AskedQuery } from '../query/query.js';
import type { QueryJob } from '../query/query-job.js';
import { querySteps } from '../query/run-query.js';
import { finish, scanSteps } from '../query/steps.js';
import type { Sight } from '../rules/sign-in.js';
import { FilteredSnapshot } from '../store/filtered-snapshot.js';
import type { Snapshot } from '../store/store.js';
import type { CatchUps } from './catch-ups.js';
import type { OpenRequest } from './open-request.js';
import type { OpenableRequest } from './requests.js';
import type { Rights } from './rights.js';

export interface HandlerContext {
  readonly services: LiveServices;
  readonly caller: Caller;
  readonly rights: Rights;
  readonly catchUps: CatchUps;
}

export async function handle(
  request: OpenableRequest,
  context: HandlerContext,
  stream: OpenRequest,
): Promise<Payload> {
  const { services, caller } = context;
  const { signIn } = caller;
  const follow =
    ({ map, range }: AskedQuery) =>
    (): Promise<Sight> =>
      services.engine.snapshot(caller, map, range);
  const onSnapshot = async (
    asked: AskedQuery,
    work: (job: Omit<QueryJob, 'sink'> & { source: Snapshot }) => Promise<Payload>,
  ): Promise<Payload> => {
    const { snapshot: source, visibility } = await services.engine.snapshot(caller, asked.map);
    const query = { ...asked, visibility };
    return work({ query, source, live: false, requester: stream }).finally(() => source.close());
  };
  switch (request.kind) {
    case 'maps':
      return signIn ? visibleMaps(context, stream) : readableMaps(context);
    case 'dump':
      return dump(request, context, stream);
    case 'subscribe':
      return runSubscription(
        services,
        { ...request, signIn, takeSnapshot: follow(request.query) },
        stream,
      );
    case 'view': {
      const afterCalls = (map: string): Promise<void> => services.engine.afterCalls(caller, map);
      return runView(services, { call: request.call, signIn, afterCalls }, stream);
    }
    case 'catchUp':
      return context.catchUps.next();
    case 'stream':
      return onSnapshot(request.query, async (job) => {
        const streamed = { ...job, sink: { kind: 'stream' } } as const;
        await finish(
          querySteps<'stream'>(services, streamed, stream, (items) => stream.sendItems(items)),
        );
        return null;
      });
    case 'watch':
      return runWatch(
        services,
        { ...request, signIn, takeSnapshot: follow(request.query) },
        stream,
      );
    case 'query':
      return onSnapshot(request.query, (job) => runToEnding(services, job, request.terminal));
    case 'visibleSize':
      return onSnapshot(request.query, async (job) => {
        const isWhole = !job.query.visibility && !(job.source instanceof FilteredSnapshot);
        return isWhole ? job.source.head.size : count(services, job);
      });
    case 'indexes':
    case 'triggers':
      return listCatalog(request, context);
    case 'tryEntries': {
      const refusal = request.firesTriggers && (await services.engine.tryTriggers(caller, request));
      if (refusal) return encodeValue({ refusal, claims: [] }, 'result', WIDEST_LIMITS);
      // A trial reads index rows, which must not be those of expired entries.
      const { snapshot } = await services.engine.snapshot(caller, request.map, {});
      const trial = await tryEntries(services, snapshot, request).finally(() => snapshot.close());
      return encodeValue(trial, 'result', WIDEST_LIMITS);
    }
    case 'createIndex': {
      const onProgress = (done: number, total: number): void => {
        if (stream.hasRoom) stream.sendItems([encodeValue({ done, total }, 'progress')]);
      };
      await services.engine.createIndex(caller, request.map, request.options, {
        signal: stream.signal,
        onProgress,
      });
      return null;
    }
    default:
      return unreachable(request);
  }
}

async function readableMaps({ services, rights }: HandlerContext): Promise<string[]> {
  return (await services.engine.maps()).filter((map) => rights.mayRead(map));
}

async function count(services: LiveServices, job: Omit<QueryJob, 'sink'>): Promise<number> {
  return decodeValue(await runToEnding(services, job, { kind: 'count' })) as number;
}

/** To a signed-in user, a map whose entries are all hidden is empty. */
async function visibleMaps(context: HandlerContext, requester: OpenRequest): Promise<string[]> {
  const { services, caller } = context;
  const visible: string[] = [];
  for (const map of await readableMaps(context)) {
    const { snapshot: source, visibility } = await services.engine.latestSight(caller.signIn, map);
    const stages = [{ kind: 'limit', count: 1 }] as const;
    const query = { map, range: {}, index: null, stages, visibility };
    const job = { query, source, live: false, requester };
    try {
      if (visibility === undefined || (await count(services, job)) > 0) visible.push(map);
    } finally {
      source.close();
    }
    requester.signal.throwIfAborted();
  }
  return visible;
}

async function listCatalog(
  { kind, map }: Extract<OpenableRequest, { kind: 'indexes' | 'triggers' }>,
  { services, caller }: HandlerContext,
): Promise<Uint8Array> {
  await services.engine.afterCalls(caller, map);
  // It expires nothing, so it also lists what keeps entries from expiring.
  const [read] = await services.store.read([{ map, keys: [] }], 0);
  const { maintained, triggers } = await services.catalogs.load(read?.head.catalog);
  const listed =
    kind === 'triggers'
      ? triggers.map(({ name, source, maps }) => ({ name, source, maps }))
      : maintained.map(({ name, source, unique, multi, record }) => {
          return { name, source, unique, multi, ready: record.state === 'ready' };
        });
  listed.sort((a, b) => compareKeys(a.name, b.name));
  return encodeValue(listed, 'result', WIDEST_LIMITS);
}

async function dump(
  { maps: named }: Extract<OpenableRequest, { kind: 'dump' }>,
  context: HandlerContext,
  stream: OpenRequest,
): Promise<null> {
  const { services, caller, rights } = context;
  await Promise.all(
    (named ?? (await readableMaps(context))).map((map) => services.engine.afterCalls(caller, map)),
  );
  const snapshots = await services.engine.snapshots(named ?? 'all', { keepsTimers: true });
  try {
    const readable = [...snapshots.keys()].filter((map) => rights.mayRead(map));
    const maps = named ?? readable.sort(compareKeys);
    for (const map of maps) {
      const { definitions, triggers } = definitionsIn(snapshots.get(map)?.head.catalog);
      if (definitions.length + triggers.length > 0)
        stream.sendDefinitions(map, definitions, triggers);
      await stream.room();
    }
    for (const map of maps) {
      const source = snapshots.get(map) as Snapshot;
      await finish(
        scanSteps(services, source, {}, stream, (rows) => stream.sendEntries(map, rows)),
      );
    }
    return null;
  } finally {
    closeAll(snapshots);
  }
}
