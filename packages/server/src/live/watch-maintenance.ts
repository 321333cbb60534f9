// The ways in which a watched result is kept current.
import { setTimeout as pause } from 'node:timers/promises';
import { encodeValue } from '@sojourn/serializer/internal';
import type { CheckedVisitor } from '../code/registry.js';
import type { Match } from '../model/entry-jobs.js';
import { ExactSum, type SumState } from '../model/exact-sum.js';
import type { RowPage } from '../model/query-jobs.js';
import { runToEnding } from '../query/ending.js';
import { type Ending, isPerEntry, mayStopEarly, type Query } from '../query/query.js';
import type { Requester } from '../query/requester.js';
import { collectQuery } from '../query/run-query.js';
import type { SignIn } from '../rules/sign-in.js';
import { EMPTY_HEAD, type Snapshot } from '../store/store.js';
import type { LogOffset } from './cursor.js';
import type { LiveServices } from './live.js';
import type { ChangePage } from './log-reader.js';

export interface WatchedQuery {
  readonly services: LiveServices;
  /** In key order, for telling which changes concern it. */
  readonly query: Query;
  /** As it was asked. It is another query only if it names an index. */
  readonly ordered: Query;
  readonly terminal: Ending;
  readonly requester: Requester;
  readonly signIn: SignIn | undefined;
  publish(result: Uint8Array): void;
  /** The published result holds every change up to this offset. */
  hasShown(offset: LogOffset): void;
  /** Ends this maintainer. With no error, a new one starts from a new snapshot. */
  end(error?: unknown): void;
  /** Ends this maintainer because it holds too much. From then on the query is run again instead. */
  outgrow(): void;
}

export interface Maintainer {
  /** The stages that tell which changes concern it, and the visitor for their numbers. */
  readonly stages: Query['stages'];
  readonly numberOf: CheckedVisitor | null;
  /** Its stages also meet entries that the query stops short of, so their errors are not the query's. */
  readonly looksBeyond?: boolean;
  /** Publishes the first result. */
  start(snapshot: Snapshot): Promise<void>;
  take(page: ChangePage, matches: readonly Match[]): void;
  /** It has been given every change up to this offset. */
  reached(offset: LogOffset): void;
}

export function leadingPerEntry({ stages }: Query): Query['stages'] {
  const end = stages.findIndex((stage) => !isPerEntry(stage));
  return end === -1 ? stages : stages.slice(0, end);
}

export async function publishResult(
  watch: WatchedQuery,
  source: Snapshot | RowPage,
): Promise<void> {
  const { services, ordered: query, terminal, requester } = watch;
  watch.publish(await runToEnding(services, { query, source, live: true, requester }, terminal));
}

/** `count`, `sum` and `average`: each change takes its old numbers out and puts its new ones in. */
export class RunningAggregate implements Maintainer {
  readonly stages: Query['stages'];
  readonly numberOf: CheckedVisitor | null;
  readonly #watch: WatchedQuery;
  #sum = new ExactSum();
  /** The commit whose changes are in the sum and not yet published. */
  #openRevision: number | undefined;

  static fits({ query, terminal: { kind } }: WatchedQuery): boolean {
    return ['count', 'sum', 'average'].includes(kind) && query.stages.every(isPerEntry);
  }

  constructor(watch: WatchedQuery) {
    this.#watch = watch;
    this.stages = watch.query.stages;
    this.numberOf = 'visitor' in watch.terminal ? watch.terminal.visitor : null;
  }

  async start(source: Snapshot): Promise<void> {
    const { services, query, requester } = this.#watch;
    const [state] = await collectQuery<'aggregate'>(services, {
      ...{ query, source, requester },
      sink: { kind: 'aggregate', numberOf: this.numberOf },
      live: true,
    });
    this.#sum = ExactSum.from(state as SumState);
    this.#publish();
  }

  take(page: ChangePage, matches: readonly Match[]): void {
    for (const { change, before, after } of matches) {
      const revision = page.revisionOf(change);
      if (this.#openRevision !== undefined && this.#openRevision !== revision) this.#publish();
      this.#openRevision = revision;
      for (const number of before ?? []) this.#sum.add(number, -1);
      for (const number of after ?? []) this.#sum.add(number);
    }
  }

  reached(offset: LogOffset): void {
    const { revision, consumed } = offset;
    const open = this.#openRevision;
    if (open !== undefined && (consumed === undefined || revision > open)) this.#publish();
    this.#watch.hasShown(offset);
  }

  #publish(): void {
    this.#openRevision = undefined;
    const kind = this.#watch.terminal.kind as 'count' | 'sum' | 'average';
    this.#watch.publish(encodeValue(this.#sum.result(kind), 'result'));
  }
}

/** Any query: runs it again after changes that concern it, once for all that came meanwhile. */
export class Recomputation implements Maintainer {
  readonly stages: Query['stages'];
  readonly numberOf = null;
  readonly looksBeyond: boolean;
  readonly #watch: WatchedQuery;
  #shownRevision = 0;
  #changedRevision = 0;
  #reached: LogOffset = EMPTY_HEAD;
  #running = false;

  /** With `everyChange`, it runs no filter to tell which changes concern it. */
  constructor(watch: WatchedQuery, everyChange = false) {
    this.#watch = watch;
    const { query, terminal } = watch;
    const isFiltered = !everyChange && terminal.kind !== 'explain';
    this.stages = isFiltered
      ? leadingPerEntry(query)
      : query.stages.filter(({ kind }) => kind === 'indexed');
    this.looksBeyond =
      isFiltered && mayStopEarly(query, terminal.kind === 'first' || terminal.kind === 'page');
  }

  async start(snapshot: Snapshot): Promise<void> {
    await publishResult(this.#watch, snapshot);
    this.#shownRevision = snapshot.head.revision;
    this.#watch.hasShown(snapshot.head);
  }

  take(page: ChangePage, matches: readonly Match[]): void {
    const last = matches.at(-1);
    if (last !== undefined) this.#changedRevision = page.revisionOf(last.change);
  }

  reached(offset: LogOffset): void {
    this.#reached = offset;
    if (this.#changedRevision <= this.#shownRevision) {
      if (offset.revision > this.#shownRevision) this.#watch.hasShown(offset);
    } else if (!this.#running) {
      this.#running = true;
      this.#recompute().catch((error: unknown) => this.#watch.end(error));
    }
  }

  async #recompute(): Promise<void> {
    const { services, query, requester, signIn } = this.#watch;
    const startedAt = performance.now();
    const wanted = this.#changedRevision;
    const snapshot = await services.engine.latestSnapshot(query.map, query.range);
    try {
      // The snapshot may hold what was written after a change of the user's facts, which ends this maintainer.
      await signIn?.confirm();
      requester.signal.throwIfAborted();
      await this.start(snapshot);
    } finally {
      snapshot.close();
    }
    // The log was rewound.
    if (this.#shownRevision < wanted) return this.#watch.end();
    // Under steady writes it leaves half of the time to others.
    await pause(performance.now() - startedAt, undefined, { signal: requester.signal });
    this.#running = false;
    this.reached(this.#reached);
  }
}
