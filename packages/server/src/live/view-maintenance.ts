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
import type { Snapshot } from '../store/store.js';
import type { LogOffset } from './cursor.js';
import type { LiveServices } from './live.js';
import type { ChangePage } from './log-reader.js';

export interface WatchedView {
  readonly services: LiveServices;
  /** In key order, for telling which changes concern it. */
  readonly query: Query;
  /** As it was asked. It is another query only if it names an index. */
  readonly ordered: Query;
  readonly terminal: Ending;
  readonly requester: Requester;
  publish(result: Uint8Array): void;
  /** Ends this maintainer. With no error, a new one starts from a new snapshot. */
  end(error?: unknown): void;
  /** Ends this maintainer because it holds too much. From then on the query is run again instead. */
  outgrow(): void;
}

export interface ViewMaintainer {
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

export async function publishResult(view: WatchedView, source: Snapshot | RowPage): Promise<void> {
  const { services, ordered: query, terminal, requester } = view;
  view.publish(await runToEnding(services, { query, source, live: true, requester }, terminal));
}

/** `count`, `sum` and `average`: each change takes its old numbers out and puts its new ones in. */
export class RunningAggregate implements ViewMaintainer {
  readonly stages: Query['stages'];
  readonly numberOf: CheckedVisitor | null;
  readonly #view: WatchedView;
  #sum = new ExactSum();
  /** The commit whose changes are in the sum and not yet published. */
  #openRevision: number | undefined;

  static fits({ query, terminal: { kind } }: WatchedView): boolean {
    return ['count', 'sum', 'average'].includes(kind) && query.stages.every(isPerEntry);
  }

  constructor(view: WatchedView) {
    this.#view = view;
    this.stages = view.query.stages;
    this.numberOf = 'visitor' in view.terminal ? view.terminal.visitor : null;
  }

  async start(source: Snapshot): Promise<void> {
    const { services, query, requester } = this.#view;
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

  reached({ revision, consumed }: LogOffset): void {
    if (this.#openRevision === undefined) return;
    if (consumed === undefined || revision > this.#openRevision) this.#publish();
  }

  #publish(): void {
    this.#openRevision = undefined;
    const kind = this.#view.terminal.kind as 'count' | 'sum' | 'average';
    this.#view.publish(encodeValue(this.#sum.result(kind), 'result'));
  }
}

/** Any query: runs it again after changes that concern it, once for all that came meanwhile. */
export class Recomputation implements ViewMaintainer {
  readonly stages: Query['stages'];
  readonly numberOf = null;
  readonly looksBeyond: boolean;
  readonly #view: WatchedView;
  #shownRevision = 0;
  #changedRevision = 0;
  #running = false;

  /** With `everyChange`, it runs no filter to tell which changes concern it. */
  constructor(view: WatchedView, everyChange = false) {
    this.#view = view;
    const { query, terminal } = view;
    const isFiltered = !everyChange && terminal.kind !== 'explain';
    this.stages = isFiltered
      ? leadingPerEntry(query)
      : query.stages.filter(({ kind }) => kind === 'indexed');
    this.looksBeyond =
      isFiltered && mayStopEarly(query, terminal.kind === 'first' || terminal.kind === 'page');
  }

  async start(snapshot: Snapshot): Promise<void> {
    this.#shownRevision = snapshot.head.revision;
    await publishResult(this.#view, snapshot);
  }

  take(page: ChangePage, matches: readonly Match[]): void {
    const last = matches.at(-1);
    if (last !== undefined) this.#changedRevision = page.revisionOf(last.change);
  }

  reached(): void {
    if (this.#running || this.#changedRevision <= this.#shownRevision) return;
    this.#running = true;
    this.#recompute().catch((error: unknown) => this.#view.end(error));
  }

  async #recompute(): Promise<void> {
    const { services, query, requester } = this.#view;
    const startedAt = performance.now();
    const wanted = this.#changedRevision;
    const snapshot = await services.engine.latestSnapshot(query.map, query.range);
    await this.start(snapshot).finally(() => snapshot.close());
    // The log was rewound.
    if (this.#shownRevision < wanted) return this.#view.end();
    // Under steady writes it leaves half of the time to others.
    await pause(performance.now() - startedAt, undefined, { signal: requester.signal });
    this.#running = false;
    this.reached();
  }
}
