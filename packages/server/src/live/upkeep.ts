// The ways in which a watched result is kept up.
import { setTimeout as pause } from 'node:timers/promises';
import { encodeValue } from '@sojourn/serializer/internal';
import type { Terminal } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import { isPerEntry, type Pipeline } from '../query/pipeline.js';
import { collectQuery, mayStopEarly } from '../query/query-run.js';
import type { Requester } from '../query/requester.js';
import { ExactSum, type SumState } from '../sandbox/exact-sum.js';
import type { Hit, Page } from '../sandbox/jobs.js';
import type { Snapshot } from '../store/store.js';
import type { Place } from './cursor.js';
import type { LiveServices } from './live.js';
import type { ChangePage } from './log-reader.js';

export interface Watched {
  readonly services: LiveServices;
  readonly pipeline: Pipeline;
  readonly terminal: Terminal<CheckedVisitor>;
  readonly requester: Requester;
  publish(result: Uint8Array): void;
  /** Ends this upkeep. With no error, a new one starts from a new snapshot. */
  end(error?: unknown): void;
  /** Ends this upkeep because it holds too much. From then on the query is run again instead. */
  outgrow(): void;
}

export interface Upkeep {
  /** The stages that tell which changes concern it, and the visitor for their numbers. */
  readonly stages: Pipeline['stages'];
  readonly numberOf: CheckedVisitor | null;
  /** Publishes the first result. */
  start(snapshot: Snapshot): Promise<void>;
  take(page: ChangePage, hits: readonly Hit[]): void;
  /** It has been given every change up to this place. */
  reached(place: Place): void;
}

export function leadingPerEntry({ stages }: Pipeline): Pipeline['stages'] {
  const end = stages.findIndex((stage) => !isPerEntry(stage));
  return end === -1 ? stages : stages.slice(0, end);
}

export async function publishResult(watched: Watched, source: Snapshot | Page): Promise<void> {
  const { services, pipeline, terminal, requester } = watched;
  const job = { pipeline, sink: ['terminal', terminal], source, live: true, requester } as const;
  const [result] = await collectQuery<'terminal'>(services, { ...job, sink: [...job.sink] });
  watched.publish(result as Uint8Array);
}

/** `count`, `sum` and `average`: each change takes its old numbers out and puts its new ones in. */
export class Tally implements Upkeep {
  readonly stages: Pipeline['stages'];
  readonly numberOf: CheckedVisitor | null;
  readonly #watched: Watched;
  #sum = new ExactSum();
  /** The commit whose changes are in the sum and not yet published. */
  #openRevision: number | undefined;

  static fits({ pipeline, terminal: [kind] }: Watched): boolean {
    return ['count', 'sum', 'average'].includes(kind) && pipeline.stages.every(isPerEntry);
  }

  constructor(watched: Watched) {
    this.#watched = watched;
    this.stages = watched.pipeline.stages;
    this.numberOf = watched.terminal[1] ?? null;
  }

  async start(source: Snapshot): Promise<void> {
    const { services, pipeline, requester } = this.#watched;
    const [state] = await collectQuery<'tally'>(services, {
      ...{ pipeline, source, requester },
      sink: ['tally', this.numberOf],
      live: true,
    });
    this.#sum = ExactSum.from(state as SumState);
    this.#publish();
  }

  take(page: ChangePage, hits: readonly Hit[]): void {
    for (const [change, before, after] of hits) {
      const revision = page.revisionOf(change);
      if (this.#openRevision !== undefined && this.#openRevision !== revision) this.#publish();
      this.#openRevision = revision;
      for (const number of before ?? []) this.#sum.add(number, -1);
      for (const number of after ?? []) this.#sum.add(number);
    }
  }

  reached({ revision, consumed }: Place): void {
    if (this.#openRevision === undefined) return;
    if (consumed === undefined || revision > this.#openRevision) this.#publish();
  }

  #publish(): void {
    this.#openRevision = undefined;
    const kind = this.#watched.terminal[0] as 'count' | 'sum' | 'average';
    this.#watched.publish(encodeValue(this.#sum.result(kind), 'result'));
  }
}

/** Any query: runs it again after changes that concern it, once for all that came meanwhile. */
export class Rerun implements Upkeep {
  readonly stages: Pipeline['stages'];
  readonly numberOf = null;
  readonly #watched: Watched;
  #shownRevision = 0;
  #changedRevision = 0;
  #running = false;

  constructor(watched: Watched) {
    this.#watched = watched;
    // A stage that throws on a row which the query never gets to must not end the watch.
    const partial = mayStopEarly(watched.pipeline, ['terminal', watched.terminal]);
    this.stages = partial ? [] : leadingPerEntry(watched.pipeline);
  }

  async start(snapshot: Snapshot): Promise<void> {
    this.#shownRevision = snapshot.head.revision;
    await publishResult(this.#watched, snapshot);
  }

  take(page: ChangePage, hits: readonly Hit[]): void {
    const last = hits.at(-1);
    if (last !== undefined) this.#changedRevision = page.revisionOf(last[0]);
  }

  reached(): void {
    if (this.#running || this.#changedRevision <= this.#shownRevision) return;
    this.#running = true;
    this.#rerun().catch((error: unknown) => this.#watched.end(error));
  }

  async #rerun(): Promise<void> {
    const { services, pipeline, requester } = this.#watched;
    const startedAt = performance.now();
    const wanted = this.#changedRevision;
    const snapshot = await services.engine.sharedSnapshot(pipeline.map);
    await this.start(snapshot).finally(() => snapshot.close());
    // The log was rewound.
    if (this.#shownRevision < wanted) return this.#watched.end();
    // Under steady writes it leaves half of the time to others.
    await pause(performance.now() - startedAt, undefined, { signal: requester.signal });
    this.#running = false;
    this.reached();
  }
}
