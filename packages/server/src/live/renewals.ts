// Keeps a signed-in user's subscription in line with the claims of their latest token.
import { ABANDONED } from '../base/errors.js';
import type { Query } from '../query/query.js';
import type { Requester } from '../query/requester.js';
import type { SignIn } from '../rules/sign-in.js';
import { readAhead } from '../store/pages.js';
import type { Snapshot } from '../store/store.js';
import { makeChangeFilter } from './change-filter.js';
import { type CursorSeal, compareOffsets, formatPosition } from './cursor.js';
import { follow } from './follower.js';
import type { LiveServices } from './live.js';
import { differingRows } from './matching-rows.js';
import type { Subscriber } from './subscriber.js';

/** `visibility` is the id of one, or undefined for a user who may read every entry. */
type SealFor = (visibility: string | undefined) => CursorSeal;

/**
 * A renewal that changes the visibility takes a snapshot at once. The subscriber gets the changes up
 * to that snapshot by the old claims, then what leaves and enters in it, then the rest by the new.
 * So a client that does not read cannot stretch its old claims over later writes.
 */
export class Renewals {
  readonly #services: LiveServices;
  readonly #signIn: SignIn;
  readonly #subscriber: Subscriber;
  readonly #sealFor: SealFor;
  readonly #stopListening: () => void;
  #pending: Promise<Snapshot> | undefined;
  #following: AbortController | undefined;

  constructor(
    services: LiveServices,
    signIn: SignIn,
    { map, range }: Query,
    subscriber: Subscriber,
    sealFor: SealFor,
  ) {
    this.#sealFor = sealFor;
    this.#services = services;
    this.#signIn = signIn;
    this.#subscriber = subscriber;
    this.#stopListening = signIn.onVisibilityChange(map, () => {
      if (this.#pending !== undefined) return;
      this.#pending = readAhead(services.engine.latestSnapshot(map, range));
      this.#following?.abort(ABANDONED);
    });
  }

  /** Goes on from the subscriber's offset. Ends only by throwing. */
  async follow(first: Query): Promise<never> {
    const subscriber = this.#subscriber;
    for (let query = first; ; ) {
      if (this.#pending === undefined) await this.#followUntilStopped(query);
      const snapshot = (await this.#pending) as Snapshot;
      const { revision, stamp } = snapshot.head;
      if (subscriber.goal || compareOffsets(subscriber.offset, snapshot.head) < 0) {
        const reached = (): void => this.#following?.abort(ABANDONED);
        subscriber.barrier = { at: { revision, stamp }, reached };
        await this.#followUntilStopped(query);
        subscriber.barrier = undefined;
      }
      const next = { ...query, visibility: this.#signIn.policyOf(query.map).visibility };
      this.#pending = undefined;
      await this.#sendDifference([query, next], snapshot).finally(() => snapshot.close());
      query = next;
    }
  }

  close(): void {
    this.#stopListening();
    this.#pending?.then(
      (snapshot) => snapshot.close(),
      () => {},
    );
  }

  async #followUntilStopped(query: Query): Promise<void> {
    const subscriber = this.#subscriber;
    const { stream } = subscriber;
    const controller = new AbortController();
    const abandon = (): void => controller.abort(ABANDONED);
    stream.signal.throwIfAborted();
    stream.signal.addEventListener('abort', abandon);
    this.#following = controller;
    const { signal } = controller;
    // The last page before a barrier may reach past it, and lines do not say which change they are of.
    const print: Requester['print'] = subscriber.barrier
      ? () => {}
      : (lines) => stream.print(lines);
    subscriber.requester = { quota: stream.quota, signal, print };
    try {
      const filter = makeChangeFilter(this.#services, query);
      await follow(this.#services, filter, subscriber, subscriber.offset);
    } catch (error) {
      if (error !== ABANDONED || stream.signal.aborted) throw error;
    } finally {
      stream.signal.removeEventListener('abort', abandon);
    }
  }

  async #sendDifference(queries: readonly [Query, Query], snapshot: Snapshot): Promise<void> {
    const subscriber = this.#subscriber;
    const { stream } = subscriber;
    const position = formatPosition(snapshot.head);
    // Half of the difference fits neither visibility, so no subscription can resume from here.
    const cursor = this.#sealFor('between two').seal(position);
    for await (const changes of differingRows(this.#services, queries, snapshot, stream)) {
      stream.sendChanges(changes.map((change) => ({ ...change, cursor })));
      await stream.room();
    }
    subscriber.seal = this.#sealFor(queries[1].visibility?.id);
    stream.sendProgress(subscriber.seal.seal(position));
  }
}
