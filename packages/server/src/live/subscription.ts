import { SojournError } from '@sojourn/serializer';
import { Down, type WireChange } from '@sojourn/serializer/protocol';
import { isPerEntry, type Pipeline, rangeAfter } from '../query/pipeline.js';
import { runQuery } from '../query/query-run.js';
import { type Channel, costOf } from '../query/requester.js';
import type { Hit } from '../sandbox/jobs.js';
import type { Snapshot, Write } from '../store/store.js';
import type { Listener } from './audience.js';
import {
  type Cursor,
  comparePlaces,
  cursorExpired,
  formatCursor,
  type Place,
  parseCursor,
} from './cursor.js';
import { Follower } from './follower.js';
import { makeInterest } from './interest.js';
import type { LiveServices } from './live.js';
import type { ChangePage } from './log-reader.js';

const PROGRESS_MS = 500;

class Subscriber implements Listener {
  readonly requester: Channel;
  /** For one that resumes: where the log ended when it did. */
  goal: Place | undefined;
  #progressAt = 0;
  #reported: Place | undefined;

  constructor(channel: Channel) {
    this.requester = channel;
  }

  get catchingUp(): boolean {
    return this.goal !== undefined;
  }

  get hasRoom(): boolean {
    return this.requester.hasRoom;
  }

  room(): Promise<void> {
    return this.requester.room();
  }

  send(changes: WireChange[]): void {
    const cost = changes.reduce((total, change) => total + costOf(change), 0);
    this.requester.send([Down.Changes, this.requester.id, cost, changes], cost);
  }

  take(page: ChangePage, hits: readonly Hit[], place: Place): void {
    const changes = hits.map(([change, before, after]): WireChange => {
      const { key } = page.writes[change] as Write;
      return [page.cursorOf(change), key, after as Uint8Array | null, before as Uint8Array | null];
    });
    if (changes.length > 0) this.send(changes);
    if (changes.length === 0 || this.catchingUp) this.progress(place);
  }

  progress(place: Place): void {
    if (this.goal !== undefined && comparePlaces(place, this.goal) >= 0) this.ready(place);
    if (this.#reported !== undefined && comparePlaces(place, this.#reported) === 0) return;
    const now = performance.now();
    if (!this.hasRoom || now - this.#progressAt < PROGRESS_MS) return;
    this.#reported = { revision: place.revision, stamp: place.stamp, consumed: place.consumed };
    this.#progressAt = now;
    this.requester.send([Down.Progress, this.requester.id, formatCursor(place)], 0);
  }

  ready(place: Place): void {
    this.goal = undefined;
    this.#progressAt = performance.now();
    this.requester.send([Down.Ready, this.requester.id, formatCursor(place)], 0);
  }
}

export interface SubscriptionRequest {
  readonly pipeline: Pipeline;
  readonly initial: boolean;
  readonly after: string | null;
  /** The map after the client's earlier calls, and before its later ones. */
  takeSnapshot(): Promise<Snapshot>;
}

/** Ends only by throwing: when the client closes it, or with what went wrong. */
export async function runSubscription(
  services: LiveServices,
  { pipeline, initial, after, takeSnapshot }: SubscriptionRequest,
  channel: Channel,
): Promise<never> {
  const other = pipeline.stages.find((stage) => !isPerEntry(stage));
  if (other !== undefined) {
    const message = `A subscription takes only filter, map and flatMap, not ${other[0]}. Use toArray().watch().`;
    throw new SojournError('INVALID_ARGUMENT', message);
  }
  const subscriber = new Subscriber(channel);
  const cursor = after === null ? undefined : parseCursor(after);
  const snapshot = await takeSnapshot();
  try {
    if (cursor !== undefined) await resumeSnapshot(services, pipeline, cursor, subscriber);
    else if (initial) await sendSnapshot(services, pipeline, snapshot, subscriber);
  } finally {
    snapshot.close();
  }
  if (cursor === undefined) subscriber.ready(snapshot.head);
  else subscriber.goal = snapshot.head;
  const interest = await makeInterest(services, channel.tenant, pipeline);
  const { revision, stamp } = cursor ?? snapshot.head;
  return new Follower(services, interest, subscriber).run({
    revision,
    stamp,
    consumed: cursor?.consumed,
  });
}

/** The rest of the very snapshot that the cursor is in, so that the changes after it still fit. */
async function resumeSnapshot(
  services: LiveServices,
  pipeline: Pipeline,
  cursor: Cursor,
  subscriber: Subscriber,
): Promise<void> {
  if (cursor.lastKey === undefined) return;
  const snapshot = await services.store.snapshotAt(pipeline.map, cursor);
  if (snapshot === undefined) throw cursorExpired();
  const rest = { ...pipeline, range: rangeAfter(pipeline.range, cursor.lastKey) };
  await sendSnapshot(services, rest, snapshot, subscriber).finally(() => snapshot.close());
}

async function sendSnapshot(
  services: LiveServices,
  pipeline: Pipeline,
  snapshot: Snapshot,
  subscriber: Subscriber,
): Promise<void> {
  const { revision, stamp } = snapshot.head;
  const enter = ([key, value]: [string, Uint8Array]): WireChange => {
    return [formatCursor({ revision, stamp, lastKey: key }), key, value, null];
  };
  for await (const rows of matchingRows(services, pipeline, snapshot, subscriber.requester)) {
    subscriber.send(rows.map(enter));
    await subscriber.room();
  }
}

async function* matchingRows(
  services: LiveServices,
  pipeline: Pipeline,
  source: Snapshot,
  requester: Channel,
): AsyncGenerator<[string, Uint8Array][]> {
  if (pipeline.stages.length > 0) {
    yield* runQuery<'rows'>(services, { pipeline, sink: ['rows'], source, live: true, requester });
    return;
  }
  for await (const { keys, values } of source.scan(pipeline.range)) {
    yield keys.map((key, index) => [key, values[index] as Uint8Array]);
  }
}
