import { SojournError } from '@sojourn/serializer';
import { check, checkOptions, FLAG, FUNCTION, invalid, TEXT } from '@sojourn/serializer/arguments';
import { Down, Up, type WireChange } from '@sojourn/serializer/protocol';
import type { Pushed } from '../calls/call.js';
import type { CallSite } from '../calls/call-site.js';
import { readValue } from '../calls/reply.js';
import { type PlanBuilder, settleNow } from '../query-plan.js';
import { Feed } from './feed.js';
import { listen, notify, WATCH_RULES, type Watch, type WatchOptions } from './listen.js';

interface ChangeOf<Type, Value, Previous> {
  readonly type: Type;
  readonly key: string;
  readonly value: Value;
  readonly previous: Previous;
  /** Pass it as `after` to carry on with the change after this one. */
  readonly cursor: string;
}

/** An entry began to match, was written while it matched, or ceased to match. */
export type Change<Value> =
  | ChangeOf<'enter', Value, undefined>
  | ChangeOf<'update', Value, Value>
  | ChangeOf<'leave', undefined, Value>;

export interface SubscribeOptions extends WatchOptions {
  /** Whether to begin with an `enter` for each entry that matches now. Default `true`. */
  initial?: boolean | undefined;
  /** A cursor to carry on from, in place of a beginning. */
  after?: string | undefined;
  /**
   * Called when the changes after the cursor are no longer kept: forget what you know, for a fresh
   * snapshot follows. Without this, the subscription ends with `CURSOR_EXPIRED`.
   */
  onReset?: (() => unknown) | undefined;
}

export interface Subscription extends Watch {
  /** Stands after every change that the listener has finished with. */
  readonly cursor: string;
}

export interface ChangeFeed<Value> extends AsyncIterableIterator<Change<Value>, undefined> {
  /** Stands after every change that was handed out. There is none before the first read. */
  readonly cursor: string | undefined;
  /** Ends the loop over it, even while that waits for a change. */
  close(): Promise<void>;
}

const RULES = { initial: FLAG, after: TEXT, onReset: FUNCTION, ...WATCH_RULES };

function toChange<Value>([cursor, key, value, previous]: WireChange): Change<Value> {
  const type = previous === null ? 'enter' : value === null ? 'leave' : 'update';
  const change = { type, key, value: readValue(value), previous: readValue(previous), cursor };
  return change as Change<Value>;
}

/** A feed of changes, and how far its reader has come. */
class Follower {
  readonly feed: Feed;

  cursor: string | undefined;
  /** An expired cursor stays in `cursor` until there is a better one to show. */
  #cursorExpired = false;

  constructor(builder: PlanBuilder, options: SubscribeOptions | undefined, site: CallSite) {
    checkOptions('subscribe', options, RULES);
    const { range, stages, signals } = builder.planWith(options);
    const unfit = stages.find(([kind]) => !['filter', 'map', 'flatMap'].includes(kind));
    if (unfit) {
      throw invalid(
        `A subscription follows each key alone, so its query cannot have ${unfit[0]}. ` +
          'To follow the whole result, use query.toArray().watch(listener).',
      );
    }
    const { requests, map } = builder.context;
    const onReset = options?.onReset;
    let initial = options?.initial ?? true;
    this.cursor = options?.after;
    this.feed = new Feed({
      requests,
      site,
      signals,
      draft: () => {
        const after = this.#cursorExpired ? undefined : this.cursor;
        return [Up.Subscribe, 0, map, range, stages, initial, after ?? null];
      },
      reset:
        onReset &&
        (async (): Promise<void> => {
          initial = true;
          this.#cursorExpired = true;
          await notify(() => onReset(), undefined);
        }),
    });
  }

  /** The changes in `message`. One that has only a cursor moves the cursor at once. */
  unpack(message: Pushed): WireChange[] {
    if (this.feed.closed) return [];
    if (message[0] === Down.Ready || message[0] === Down.Progress) this.advance(message[2]);
    return message[0] === Down.Changes ? message[3] : [];
  }

  advance(cursor: string): void {
    this.cursor = cursor;
    this.#cursorExpired = false;
  }
}

export function subscribe<Value>(
  builder: PlanBuilder,
  listener: (change: Change<Value>) => unknown,
  options: SubscribeOptions | undefined,
  site: CallSite,
): Promise<Subscription> {
  let follower: Follower;
  try {
    check('The listener of subscribe', listener, FUNCTION);
    follower = new Follower(builder, options, site);
  } catch (error) {
    return Promise.reject(error);
  }
  const { feed } = follower;
  const subscription: Subscription = {
    get cursor() {
      return follower.cursor as string;
    },
    close: async () => feed.close(),
  };

  return listen(feed, subscription, options?.onError, async (message) => {
    for (const change of follower.unpack(message)) {
      if (feed.closed) break;
      const busy = notify(listener, toChange<Value>(change));
      if (busy) await busy;
      follower.advance(change[0]);
    }
    return message[0] === Down.Ready;
  });
}

async function* readChanges<Value>(
  getFollower: () => Follower,
  onError: WatchOptions['onError'],
): AsyncGenerator<Change<Value>, undefined, undefined> {
  const follower = getFollower();
  const { feed } = follower;
  try {
    for (let message = await feed.read(); message; message = await feed.read()) {
      if (message[0] === Down.Ready) feed.established = true;
      const changes = follower.unpack(message);
      if (changes.length === 0) feed.noteShown(message);
      for (const change of changes) {
        if (feed.closed) break;
        follower.advance(change[0]);
        if (change === changes.at(-1)) feed.noteShown(message);
        yield toChange(change);
      }
    }
  } catch (error) {
    if (!onError || !(error instanceof SojournError)) throw error;
    onError(error);
  } finally {
    feed.close();
  }
  if (feed.closed?.aborted) throw feed.closed.reason;
}

export function openChanges<Value>(
  builder: PlanBuilder,
  options: SubscribeOptions | undefined,
  site: CallSite,
): ChangeFeed<Value> {
  let follower: Follower | undefined;
  const getFollower = settleNow(() => {
    follower = new Follower(builder, options, site);
    return follower;
  });
  const changes = readChanges<Value>(getFollower, options?.onError);
  const close = async (): Promise<void> => follower?.feed.close();
  return {
    get cursor() {
      return follower?.cursor;
    },
    close,
    next: () => changes.next(),
    // A generator's own `return` would wait behind a `next` that may never settle.
    return: () => close().then(() => changes.return(undefined)),
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
