import { SojournError } from '@sojourn/serializer';
import { rangeAfter } from '../model/key-range.js';
import type { SinkItems } from '../model/query-jobs.js';
import {
  type AskedQuery,
  fingerprint,
  inKeyOrder,
  isPerEntry,
  type Query,
  visitorsIn,
} from '../query/query.js';
import type { ChangeEvent, ResponseStream } from '../query/requester.js';
import { finish } from '../query/steps.js';
import type { Sight, SignIn } from '../rules/sign-in.js';
import type { Snapshot } from '../store/store.js';
import { makeChangeFilter, refuseImpurity } from './change-filter.js';
import { type Cursor, CursorSeal, cursorExpired, formatPosition } from './cursor.js';
import { follow } from './follower.js';
import type { LiveServices } from './live.js';
import { matchingRows } from './matching-rows.js';
import { catchUp, Progress } from './progress.js';
import { Subscriber } from './subscriber.js';
import { VisibilityChanges } from './visibility-changes.js';

export interface SubscriptionRequest {
  readonly query: AskedQuery;
  readonly initial: boolean;
  readonly after: string | null;
  readonly signIn: SignIn | undefined;
  /** The map after the client's earlier calls, and before its later ones. */
  takeSnapshot(): Promise<Sight>;
}

/** Ends only by throwing: when the client closes it, or with what went wrong. */
export async function runSubscription(
  services: LiveServices,
  { query: asked, initial, after, signIn, takeSnapshot }: SubscriptionRequest,
  stream: ResponseStream,
): Promise<never> {
  const other = asked.stages.find((stage) => !isPerEntry(stage));
  if (other !== undefined) {
    const message = `A subscription takes only filter, map and flatMap, not ${other.kind}. Use toArray().watch().`;
    throw new SojournError('INVALID_ARGUMENT', message);
  }
  refuseImpurity(visitorsIn(asked.stages));
  const sent = new Progress();
  stream.catchUp = async (headOf) => catchUp(services, asked.map, sent, await headOf(asked.map));
  const { snapshot, visibility: first } = await takeSnapshot();
  let query = { ...asked, visibility: first };
  const queryId = fingerprint([asked.map, asked.range, asked.index, asked.stages]);
  const { secret } = services.store;
  const sealFor = (visibility = 'everything'): CursorSeal =>
    new CursorSeal(queryId, signIn && { secret, sub: signIn.claims.sub, visibility });
  const { logMs } = services.limits;
  const subscriber = new Subscriber(stream, sealFor(first?.id), logMs, signIn, sent);
  const changes = signIn && new VisibilityChanges(services, signIn, query, subscriber, sealFor);
  try {
    const cursor = after === null ? undefined : subscriber.seal.open(after, logMs);
    if (query.index !== null) query = await inKeyOrder(services, query, snapshot, !cursor);
    if (cursor !== undefined) await resumeSnapshot(services, query, cursor, subscriber);
    else if (initial) await sendSnapshot(services, query, snapshot, subscriber);
    snapshot.close();
    // It is attached in this same turn, so before any write that follows its client's `subscribe`.
    if (cursor === undefined) subscriber.ready(snapshot.head);
    else subscriber.goal = snapshot.head;
    const { revision, stamp } = cursor ?? snapshot.head;
    subscriber.offset = { revision, stamp, consumed: cursor?.consumed };
    if (changes) return await changes.follow(query);
    const filter = makeChangeFilter(services, query);
    return await follow(services, filter, subscriber, subscriber.offset);
  } finally {
    snapshot.close();
    changes?.close();
  }
}

/** The rest of the very snapshot that the cursor is in, so that the changes after it still fit. */
async function resumeSnapshot(
  services: LiveServices,
  query: Query,
  cursor: Cursor,
  subscriber: Subscriber,
): Promise<void> {
  if (cursor.lastKey === undefined) return;
  const snapshot = await services.store.snapshotAt(query.map, cursor);
  if (snapshot === undefined) throw cursorExpired();
  const rest = { ...query, range: rangeAfter(query.range, cursor.lastKey) };
  await sendSnapshot(services, rest, snapshot, subscriber).finally(() => snapshot.close());
}

async function sendSnapshot(
  services: LiveServices,
  query: Query,
  snapshot: Snapshot,
  subscriber: Subscriber,
): Promise<void> {
  const { revision, stamp } = snapshot.head;
  const enter = ({ key, value }: SinkItems['rows']): ChangeEvent => {
    return {
      cursor: subscriber.seal.seal(formatPosition({ revision, stamp, lastKey: key })),
      key,
      value,
      previous: null,
    };
  };
  const { stream } = subscriber;
  const send = (rows: SinkItems['rows'][]): void => stream.sendChanges(rows.map(enter));
  await finish(matchingRows(services, query, snapshot, stream, send));
}
