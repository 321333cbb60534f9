// Keeps a signed-in user's subscription in line with their latest claims and facts.
import { ABANDONED } from '../base/errors.js';
import type { Query } from '../query/query.js';
import type { SignIn } from '../rules/sign-in.js';
import { Visibility } from '../rules/visibility.js';
import { type Position, type Snapshot, samePosition } from '../store/store.js';
import { pastSnapshot } from '../transaction/past-snapshot.js';
import { makeChangeFilter } from './change-filter.js';
import { type CursorSeal, cursorExpired, formatPosition } from './cursor.js';
import { follow } from './follower.js';
import type { LiveServices } from './live.js';
import { differingRows } from './matching-rows.js';
import type { Subscriber } from './subscriber.js';

/** Past this many in one transition, every entry leaves and those that are visible enter again. */
const MAX_VISIBILITIES = 256;

/** `visibility` is the id of one, or undefined for a user who may read every entry. */
type SealFor = (visibility: string | undefined) => CursorSeal;

/**
 * The log of this map does not tell at which commit a visibility ended, so a transition takes three steps.
 *
 * 1. Where the subscriber is, the entries leave that any visibility since then hides.
 * 2. It gets the changes of the remaining entries, up to a new snapshot.
 * 3. There the entries enter that the latest visibility shows.
 *
 * So an entry that stays visible misses no change. The user gets no value from after a removal or from
 * before a grant, however far behind their client is.
 */
export class VisibilityChanges {
  readonly #services: LiveServices;
  readonly #signIn: SignIn;
  readonly #subscriber: Subscriber;
  readonly #sealFor: SealFor;
  readonly #stopListening: () => void;
  /** By id: those that the user has had since the subscriber's own. */
  readonly #since = new Map<string | undefined, Visibility | undefined>();
  #following: AbortController | undefined;

  constructor(
    services: LiveServices,
    signIn: SignIn,
    { map, visibility: first }: Query,
    subscriber: Subscriber,
    sealFor: SealFor,
  ) {
    this.#sealFor = sealFor;
    this.#services = services;
    this.#signIn = signIn;
    this.#subscriber = subscriber;
    this.#stopListening = signIn.onVisibilityChange(map, first, (next) => {
      const visibility = this.#since.size < MAX_VISIBILITIES ? next : Visibility.NOTHING;
      this.#since.set(visibility?.id, visibility);
      subscriber.beginTransition();
      if (subscriber.barrier === undefined) this.#following?.abort(ABANDONED);
    });
  }

  /** Goes on from the subscriber's offset. Ends only by throwing. */
  async follow(first: Query): Promise<never> {
    const subscriber = this.#subscriber;
    for (let query = first; ; query = await this.#makeTransition(query)) {
      if (this.#since.size === 0) {
        subscriber.endTransition();
        await this.#followUntilStopped(query);
      }
      const { revision, stamp, consumed } = subscriber.offset;
      if (consumed !== undefined) await this.#followUpTo(query, { revision, stamp });
    }
  }

  close(): void {
    this.#stopListening();
  }

  /** Resolves to the query with its new visibility. */
  async #makeTransition(old: Query): Promise<Query> {
    const [services, subscriber, signIn] = [this.#services, this.#subscriber, this.#signIn];
    const { snapshot, visibility } = await services.engine.latestSight(signIn, old.map, old.range);
    const narrow = {
      ...old,
      visibility: Visibility.common([old.visibility, ...this.#since.values()]),
    };
    const next = { ...old, visibility };
    this.#since.clear();
    const { visibility: latest } = signIn.policyOf(old.map);
    if (latest?.id !== visibility?.id) this.#since.set(latest?.id, latest);
    try {
      const { offset } = subscriber;
      if (samePosition(offset, snapshot.head)) await this.#sendDifference([old, next], snapshot);
      else {
        const past = await pastSnapshot(services, old.map, offset);
        if (past === undefined) throw cursorExpired();
        await this.#sendDifference([old, narrow], past).finally(() => past.close());
        await this.#followUpTo(narrow, snapshot.head);
        await this.#sendDifference([narrow, next], snapshot);
      }
    } finally {
      snapshot.close();
    }
    return next;
  }

  async #followUpTo(query: Query, { revision, stamp }: Position): Promise<void> {
    const subscriber = this.#subscriber;
    subscriber.barrier = {
      at: { revision, stamp },
      reached: () => this.#following?.abort(ABANDONED),
    };
    await this.#followUntilStopped(query, revision);
    subscriber.barrier = undefined;
  }

  async #followUntilStopped(query: Query, lastRevision?: number): Promise<void> {
    const subscriber = this.#subscriber;
    const { stream } = subscriber;
    const controller = new AbortController();
    const abandon = (): void => controller.abort(ABANDONED);
    stream.signal.throwIfAborted();
    stream.signal.addEventListener('abort', abandon);
    this.#following = controller;
    const { signal } = controller;
    subscriber.requester = { quota: stream.quota, signal, print: (lines) => stream.print(lines) };
    try {
      const filter = makeChangeFilter(this.#services, query, null, lastRevision);
      await follow(this.#services, filter, subscriber, subscriber.offset);
    } catch (error) {
      if (error !== ABANDONED || !signal.aborted || stream.signal.aborted) throw error;
    } finally {
      stream.signal.removeEventListener('abort', abandon);
    }
  }

  async #sendDifference(queries: readonly [Query, Query], snapshot: Snapshot): Promise<void> {
    const subscriber = this.#subscriber;
    const { stream } = subscriber;
    const [from, to] = queries.map(({ visibility }) => visibility?.id);
    if (from === to) return;
    const position = formatPosition(snapshot.head);
    // Half of the difference fits neither visibility, so no subscription can resume from here.
    const cursor = this.#sealFor('between two').seal(position);
    for await (const changes of differingRows(this.#services, queries, snapshot, stream)) {
      stream.sendChanges(changes.map((change) => ({ ...change, cursor })));
      await stream.room();
    }
    subscriber.seal = this.#sealFor(to);
    stream.sendProgress(subscriber.seal.seal(position));
  }
}
