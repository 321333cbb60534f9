import { compareKeys } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import type { Pipeline } from '../query/pipeline.js';
import { collectQuery } from '../query/query-run.js';
import type { Hit, Page, SinkItems } from '../sandbox/jobs.js';
import { neededAfterSort } from '../sandbox/needed.js';
import type { Snapshot, Write } from '../store/store.js';
import type { Place } from './cursor.js';
import type { ChangePage } from './log-reader.js';
import { leadingPerEntry, publishResult, type Upkeep, type Watched } from './upkeep.js';

const MAX_NEEDED = 10_000;
const SPARE = 32;
/** Leaders are read this many at a time, since their values may be large. */
const READ_ROWS = 32;
const MAX_PENDING_BYTES = 32 * 1024 * 1024;

interface Row {
  readonly key: string;
  readonly value: Uint8Array;
}

function needed({ pipeline, terminal }: Watched): number {
  return neededAfterSort(pipeline.stages.slice(leadingPerEntry(pipeline).length + 1), terminal[0]);
}

/**
 * `sort` with `limit`. It keeps the leading rows, more than the limit needs, ranks each changed row
 * among them, and runs the query on those alone. It scans again only when too few are left.
 */
export class Leaders implements Upkeep {
  readonly stages: Pipeline['stages'];
  readonly numberOf = null;
  readonly #watched: Watched;
  readonly #compare: CheckedVisitor;
  readonly #needed: number;
  readonly #capacity: number;
  /** The rows are whole entries, however little of them the query keeps, and cross as one page. */
  readonly #maxBytes: number;
  #rows: Row[] = [];
  /** Every matching row that is not kept ranks after this one. Undefined when all are kept. */
  #bar: Row | undefined;
  /** The latest value of each changed key, or null if it matches no more. */
  #pending = new Map<string, Uint8Array | null>();
  #pendingBytes = 0;
  #atCommitEnd = true;
  #running = false;

  static fits(watched: Watched): boolean {
    const { pipeline } = watched;
    const leading = leadingPerEntry(pipeline);
    const oneForOne = leading.every(([kind]) => kind !== 'flatMap');
    return (
      oneForOne && pipeline.stages[leading.length]?.[0] === 'sort' && needed(watched) <= MAX_NEEDED
    );
  }

  constructor(watched: Watched) {
    this.#watched = watched;
    this.stages = leadingPerEntry(watched.pipeline);
    this.#compare = watched.pipeline.stages[this.stages.length]?.[1] as CheckedVisitor;
    this.#needed = needed(watched);
    this.#capacity = 2 * this.#needed + SPARE;
    this.#maxBytes = watched.services.limits.transactionBytes / 2;
  }

  async start(snapshot: Snapshot): Promise<void> {
    const keys = (await this.#rank(snapshot, this.#capacity)).map(([key]) => key);
    let bytes = 0;
    for (let from = 0; from < keys.length; from += READ_ROWS) {
      const some = keys.slice(from, from + READ_ROWS);
      const entries = await snapshot.get(some);
      const rows = some.map((key, index) => ({ key, value: entries[index]?.value as Uint8Array }));
      bytes += weigh(rows);
      if (bytes > this.#maxBytes) return this.#watched.outgrow();
      this.#rows.push(...rows);
    }
    this.#bar = this.#rows[this.#capacity - 1];
    await this.#publish();
  }

  take(page: ChangePage, hits: readonly Hit[]): void {
    for (const [change, , matches] of hits) {
      const { key, after } = page.writes[change] as Write;
      const value = matches === null ? null : (after?.value ?? null);
      this.#pending.set(key, value);
      this.#pendingBytes += key.length + (value?.length ?? 0);
    }
    if (this.#pendingBytes > MAX_PENDING_BYTES) this.#watched.end();
  }

  reached(place: Place): void {
    this.#atCommitEnd = place.consumed === undefined;
    if (this.#running) return;
    this.#running = true;
    this.#catchUp().catch((error: unknown) => this.#watched.end(error));
  }

  async #catchUp(): Promise<void> {
    while (this.#atCommitEnd && this.#pending.size > 0) {
      const changed = this.#pending;
      this.#pending = new Map();
      this.#pendingBytes = 0;
      const shown = this.#rows.slice(0, this.#needed);
      await this.#merge(changed);
      if (weigh(this.#rows) > this.#maxBytes) return this.#watched.outgrow();
      if (this.#bar !== undefined && this.#rows.length < this.#needed) return this.#watched.end();
      const now = this.#rows.slice(0, this.#needed);
      const same = now.length === shown.length && now.every((row, index) => row === shown[index]);
      if (!same) await this.#publish();
    }
    this.#running = false;
  }

  async #merge(changed: Map<string, Uint8Array | null>): Promise<void> {
    const candidates = this.#rows.filter(({ key }) => !changed.has(key));
    for (const [key, value] of changed) if (value !== null) candidates.push({ key, value });
    // A copy, so that it is told from the row itself. On a tie with that row it comes second.
    const bar = this.#bar && { ...this.#bar };
    if (bar !== undefined) candidates.push(bar);
    const ordered = this.#inKeyOrder(candidates);
    const best = await this.#rank(toPage(ordered), this.#capacity);
    const ranked = best.map(([, arrival]) => ordered[arrival] as Row);

    const barAt = bar === undefined ? -1 : ranked.indexOf(bar);
    // The values are views of whole frames, which they would keep from being freed.
    const own = (row: Row): Row =>
      changed.has(row.key) ? { ...row, value: new Uint8Array(row.value) } : row;
    this.#rows = (barAt === -1 ? ranked : ranked.slice(0, barAt)).map(own);
    if (barAt === -1) this.#bar = this.#rows[this.#capacity - 1];
  }

  #inKeyOrder(rows: readonly Row[]): Row[] {
    const direction = this.#watched.pipeline.range.reverse ? -1 : 1;
    return rows.toSorted((a, b) => direction * compareKeys(a.key, b.key));
  }

  #rank(source: Snapshot | Page, count: number): Promise<SinkItems['best'][]> {
    const { services, pipeline, requester } = this.#watched;
    return collectQuery<'best'>(services, {
      ...{ source, requester },
      pipeline: { ...pipeline, stages: this.stages },
      sink: ['best', this.#compare, count],
      live: true,
    });
  }

  #publish(): Promise<void> {
    return publishResult(
      this.#watched,
      toPage(this.#inKeyOrder(this.#rows.slice(0, this.#needed))),
    );
  }
}

function weigh(rows: readonly Row[]): number {
  return rows.reduce((bytes, { value }) => bytes + value.length, 0);
}

function toPage(rows: readonly Row[]): Page {
  return [rows.map(({ key }) => key), rows.map(({ value }) => value)];
}
