import { Pacer } from '../base/pacing.js';
import type { Write } from '../model/entry.js';
import type { Match } from '../model/entry-jobs.js';
import { inRange } from '../model/key-range.js';
import type { Requester } from '../query/requester.js';
import type { SignIn } from '../rules/sign-in.js';
import type { Isolation } from '../runner/escalation.js';
import type { Services } from '../transaction/services.js';
import type { ChangeFilter } from './change-filter.js';
import type { LogOffset } from './cursor.js';
import { Evaluation } from './evaluation.js';
import { type Concerned, GuardIndex } from './guard-index.js';
import type { ChangePage } from './log-reader.js';
import { PageJob } from './page-job.js';

/**
 * A page is published in slices of this many evaluations. Ordinary filters get through one well within
 * their budgets, so many of them stay together, and only slow ones fall behind.
 */
const SLICE_PAIRS = 16_384;

/** Where the changes of a live query go. */
export interface ChangeConsumer {
  readonly requester: Requester;
  /** Of a user, who may get a change only under facts that were current after its commit. */
  readonly signIn: SignIn | undefined;
  /** It has resumed or is waited for, and must hear of each offset until it reaches its goal. */
  readonly catchingUp: boolean;
  /** It shows no half of a commit, so it must hear where one that it got in parts has ended. */
  readonly showsWholeCommits: boolean;
  readonly hasRoom: boolean;
  room(): Promise<void>;
  /** Every change up to `offset` is among these matches or earlier ones, or does not match. */
  take(page: ChangePage, matches: readonly Match[], offset: LogOffset): void;
  /** The same with no new match. */
  progress(offset: LogOffset): void;
  /** As `progress`, when the consumer has detached itself. */
  left?(offset: LogOffset): void;
}

/** Why a live query left its cohort. It has had its changes up to `offset`. */
export interface Detachment {
  readonly offset: LogOffset;
  readonly error?: Error | undefined;
  /** The last of those changes, which it has not had yet, because its user's facts were not known to be current. */
  readonly withheld?: { page: ChangePage; evaluation: Evaluation } | undefined;
  /** The change after that offset needs a process of its own. */
  readonly stuck?: { page: ChangePage; change: number; isolation: Isolation } | undefined;
}

/** A subscription or a watch, while it is attached to a feed. */
export interface LiveQuery {
  readonly filter: ChangeFilter;
  readonly consumer: ChangeConsumer;
  /** Its stages were slow on the last change, so they are not tried in the shared process. */
  readonly slow: boolean;
  onDetach(detachment: Detachment): void;
}

/** Live queries with equal filters, which are evaluated once. */
interface EqualQueries {
  readonly filter: ChangeFilter;
  readonly queries: Set<LiveQuery>;
}

function withinRange(
  { query: { range }, lastRevision }: ChangeFilter,
  page: ChangePage,
  all: number[],
): number[] {
  const changes =
    lastRevision === undefined
      ? all
      : all.filter((change) => page.revisionOf(change) <= lastRevision);
  if (range.gte === undefined && range.lt === undefined) return changes;
  return changes.filter((change) => inRange(range, (page.writes[change] as Write).key));
}

export function deliver(
  consumer: ChangeConsumer,
  page: ChangePage,
  { logs, matches }: Evaluation,
  offset: LogOffset,
): void {
  if (logs.length > 0) consumer.requester.print(logs);
  consumer.take(page, matches, offset);
}

/** Notes the commits that may have changed these users' facts. Resolves to whether that worked. */
function syncFacts(groups: readonly Iterable<LiveQuery>[]): Promise<boolean> | undefined {
  const syncs = new Set<Promise<void>>();
  const users = new Set<SignIn>();
  for (const queries of groups)
    for (const { consumer } of queries) if (consumer.signIn?.facts) users.add(consumer.signIn);
  for (const { facts } of users) {
    const sync = facts?.sync();
    if (sync !== undefined) syncs.add(sync);
  }
  if (syncs.size === 0) return undefined;
  return Promise.allSettled(syncs).then((all) => all.every(({ status }) => status === 'fulfilled'));
}

/** Live queries at one offset of a log. One that cannot keep up is detached, keeping its offset. */
export class Cohort {
  size = 0;
  readonly #services: Services;
  readonly #byFilter = new Map<string, EqualQueries>();
  readonly #index: GuardIndex<EqualQueries>;
  readonly #catchingUp = new Set<LiveQuery>();
  readonly #showingWholeCommits = new Set<LiveQuery>();

  constructor(services: Services) {
    this.#services = services;
    this.#index = new GuardIndex(services.limits);
  }

  get isEmpty(): boolean {
    return this.size === 0;
  }

  /** Not during `publish`. */
  add(query: LiveQuery): void {
    const { filter } = query;
    let equals = this.#byFilter.get(filter.id);
    if (equals === undefined) {
      equals = { filter, queries: new Set() };
      this.#byFilter.set(filter.id, equals);
      this.#index.add(equals);
    }
    equals.queries.add(query);
    if (query.consumer.catchingUp) this.#catchingUp.add(query);
    if (query.consumer.showsWholeCommits) this.#showingWholeCommits.add(query);
    this.size++;
  }

  absorb(other: Cohort): void {
    for (const query of other.#queries()) this.add(query);
  }

  /** Returns whether it was there. */
  delete(query: LiveQuery): boolean {
    const equals = this.#byFilter.get(query.filter.id);
    if (!equals?.queries.delete(query)) return false;
    this.#catchingUp.delete(query);
    this.#showingWholeCommits.delete(query);
    this.size--;
    if (equals.queries.size > 0) return true;
    this.#byFilter.delete(query.filter.id);
    this.#index.delete(equals);
    return true;
  }

  async publish(page: ChangePage): Promise<void> {
    const pacer = new Pacer();
    let slices = 0;
    for (let start = 0; start < page.writes.length && !this.isEmpty; slices++) {
      const candidates = await this.#index.candidates(page, start, SLICE_PAIRS, pacer);
      await this.#publishSlice(page, start, candidates, pacer);
      start = candidates.end;
    }
    if (slices <= 1 && page.start.consumed === undefined) return;
    for (const { consumer } of this.#showingWholeCommits) consumer.progress(page.end);
  }

  async #publishSlice(
    page: ChangePage,
    start: number,
    candidates: Concerned<EqualQueries>,
    pacer: Pacer,
  ): Promise<void> {
    const evaluations = new Map<EqualQueries, Evaluation>();
    for (const [equals, named] of candidates.changes) {
      const { filter, queries } = equals;
      const [first] = queries;
      const changes = withinRange(filter, page, named);
      if (first === undefined || changes.length === 0) continue;
      const { quota } = first.consumer.requester;
      evaluations.set(
        equals,
        new Evaluation(filter, quota, changes, first.slow ? 'slow' : undefined),
      );
    }
    const { runner } = this.#services;
    await runner.run(new PageJob(runner, page, [...evaluations.values()], pacer));

    const telling = [...evaluations].filter(
      ([, { isComplete, matches, logs }]) => !isComplete || matches.length + logs.length > 0,
    );
    const syncing = syncFacts(telling.map(([{ queries }]) => queries));
    const isSynced = syncing === undefined || (await syncing);

    for (const [{ queries }, evaluation] of telling) {
      const { error, escalation, isComplete, nextChange } = evaluation;
      const { isolation } = escalation;
      // The evaluations that never began leave at one offset, and so stay one cohort.
      const hasBegun = evaluation.done > 0 || error !== undefined || isolation !== undefined;
      const change = hasBegun ? (nextChange ?? candidates.end) : start;
      const offset = page.offsetAfter(change);
      for (const query of queries) {
        if (!query.consumer.hasRoom) {
          this.#detach(query, { offset: page.offsetAfter(start) });
          continue;
        }
        const facts = query.consumer.signIn?.facts;
        const withheld = facts && !(isSynced && facts.isCurrent) ? { page, evaluation } : undefined;
        if (withheld) query.consumer.progress(page.offsetAfter(start));
        else deliver(query.consumer, page, evaluation, offset);
        if (isComplete && !withheld) continue;
        const stuck = isComplete ? undefined : isolation && { page, change, isolation };
        this.#detach(query, { offset, error, withheld, stuck });
      }
      if (pacer.isDue) await pacer.pause();
    }
  }

  report(offset: LogOffset): void {
    for (const { consumer } of this.#queries()) consumer.progress(offset);
  }

  findCatchingUp(): void {
    for (const query of this.#queries()) if (query.consumer.catchingUp) this.#catchingUp.add(query);
  }

  reportToThoseCatchingUp(offset: LogOffset): void {
    for (const query of this.#catchingUp) {
      query.consumer.progress(offset);
      if (!query.consumer.catchingUp) this.#catchingUp.delete(query);
    }
  }

  fail(offset: LogOffset, error: Error): void {
    for (const query of this.#queries()) this.#detach(query, { offset, error });
  }

  #queries(): LiveQuery[] {
    return [...this.#byFilter.values()].flatMap(({ queries }) => [...queries]);
  }

  #detach(query: LiveQuery, detachment: Detachment): void {
    this.delete(query);
    query.onDetach(detachment);
  }
}
