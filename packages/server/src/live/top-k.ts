import { compareKeys } from '@sojourn/serializer/protocol';
import type { CheckedVisitor } from '../code/registry.js';
import type { KeyedValue, Write } from '../model/entry.js';
import type { Match } from '../model/entry-jobs.js';
import type { RowPage, SinkItems } from '../model/query-jobs.js';
import { neededBy } from '../model/stages.js';
import type { Query } from '../query/query.js';
import { collectQuery } from '../query/run-query.js';
import { EMPTY_HEAD, type Snapshot } from '../store/store.js';
import type { LogOffset } from './cursor.js';
import type { ChangePage } from './log-reader.js';
import {
  leadingPerEntry,
  type Maintainer,
  publishResult,
  type WatchedQuery,
} from './watch-maintenance.js';

const MAX_NEEDED = 10_000;
const SPARE = 32;
const MAX_PENDING_BYTES = 32 * 1024 * 1024;

function needed({ query, terminal }: WatchedQuery): number {
  const wanted = terminal.kind === 'first' ? 1 : Number.POSITIVE_INFINITY;
  return neededBy(query.stages.slice(leadingPerEntry(query).length + 1), wanted);
}

/**
 * `sort` with `limit`. It keeps the leading rows, more than the limit needs, ranks each changed row
 * among them, and runs the query on those alone. It scans again only when too few are left.
 */
export class TopK implements Maintainer {
  readonly stages: Query['stages'];
  readonly numberOf = null;
  readonly #watch: WatchedQuery;
  readonly #compare: CheckedVisitor;
  readonly #needed: number;
  readonly #capacity: number;
  /** The rows are whole entries, however little of them the query keeps, and go to the sandbox as one page. */
  readonly #maxBytes: number;
  #rows: KeyedValue[] = [];
  /** Every matching row that is not kept ranks after this one. Undefined when all are kept. */
  #cutoff: KeyedValue | undefined;
  /** The latest value of each changed key, or null if it matches no more. */
  #pending = new Map<string, Uint8Array | null>();
  #pendingBytes = 0;
  #reached: LogOffset = EMPTY_HEAD;
  #running = false;

  static fits(watch: WatchedQuery): boolean {
    const { query } = watch;
    const leading = leadingPerEntry(query);
    const oneForOne = leading.every(({ kind }) => kind !== 'flatMap');
    // Its ties go by key, and these count entries or resume among them.
    if (watch.ordered !== query || ['page', 'explain'].includes(watch.terminal.kind)) return false;
    return (
      oneForOne && query.stages[leading.length]?.kind === 'sort' && needed(watch) <= MAX_NEEDED
    );
  }

  constructor(watch: WatchedQuery) {
    this.#watch = watch;
    this.stages = leadingPerEntry(watch.query);
    this.#compare = (watch.query.stages[this.stages.length] as { visitor: CheckedVisitor }).visitor;
    this.#needed = needed(watch);
    this.#capacity = 2 * this.#needed + SPARE;
    this.#maxBytes = watch.services.limits.transactionBytes / 2;
  }

  async start(snapshot: Snapshot): Promise<void> {
    const keys = (await this.#rank(snapshot, this.#capacity)).map(({ key }) => key);
    const entries = await snapshot.get(keys, this.#maxBytes + 1);
    const rows = entries.map((entry, index) => {
      // Copied, or each value would keep a whole page from being freed.
      return { key: keys[index] as string, value: new Uint8Array(entry?.value as Uint8Array) };
    });
    if (rows.length < keys.length || weigh(rows) > this.#maxBytes) return this.#watch.outgrow();
    this.#rows = rows;
    this.#cutoff = this.#rows[this.#capacity - 1];
    await this.#publish();
  }

  take(page: ChangePage, matches: readonly Match[]): void {
    for (const { change, after: projected } of matches) {
      const { key, after } = page.writes[change] as Write;
      const value = projected === null ? null : (after?.value ?? null);
      this.#pending.set(key, value);
      this.#pendingBytes += key.length + (value?.length ?? 0);
    }
    if (this.#pendingBytes > MAX_PENDING_BYTES) this.#watch.end();
  }

  reached(offset: LogOffset): void {
    this.#reached = offset;
    if (this.#running) return;
    this.#running = true;
    this.#catchUp().catch((error: unknown) => this.#watch.end(error));
  }

  async #catchUp(): Promise<void> {
    while (this.#reached.consumed === undefined && this.#pending.size > 0) {
      const [changed, offset] = [this.#pending, this.#reached];
      this.#pending = new Map();
      this.#pendingBytes = 0;
      const shown = this.#rows.slice(0, this.#needed);
      await this.#merge(changed);
      if (weigh(this.#rows) > this.#maxBytes) return this.#watch.outgrow();
      if (this.#cutoff !== undefined && this.#rows.length < this.#needed) return this.#watch.end();
      const now = this.#rows.slice(0, this.#needed);
      const same = now.length === shown.length && now.every((row, index) => row === shown[index]);
      if (!same) await this.#publish();
      this.#watch.hasShown(offset);
    }
    if (this.#pending.size === 0) this.#watch.hasShown(this.#reached);
    this.#running = false;
  }

  async #merge(changed: Map<string, Uint8Array | null>): Promise<void> {
    const candidates = this.#rows.filter(({ key }) => !changed.has(key));
    for (const [key, value] of changed) if (value !== null) candidates.push({ key, value });
    // A copy, so that it is told from the row itself. On a tie with that row it comes second.
    const cutoff = this.#cutoff && { ...this.#cutoff };
    if (cutoff !== undefined) candidates.push(cutoff);
    const ordered = this.#inKeyOrder(candidates);
    const best = await this.#rank(toPage(ordered), this.#capacity);
    const ranked = best.map(({ arrival }) => ordered[arrival] as KeyedValue);

    const cutoffAt = cutoff === undefined ? -1 : ranked.indexOf(cutoff);
    // The values are views of whole frames, which they would keep from being freed.
    const own = (row: KeyedValue): KeyedValue =>
      changed.has(row.key) ? { ...row, value: new Uint8Array(row.value) } : row;
    this.#rows = (cutoffAt === -1 ? ranked : ranked.slice(0, cutoffAt)).map(own);
    if (cutoffAt === -1) this.#cutoff = this.#rows[this.#capacity - 1];
  }

  #inKeyOrder(rows: readonly KeyedValue[]): KeyedValue[] {
    const direction = this.#watch.query.range.reverse ? -1 : 1;
    return rows.toSorted((a, b) => direction * compareKeys(a.key, b.key));
  }

  #rank(source: Snapshot | RowPage, count: number): Promise<SinkItems['top'][]> {
    const { services, query, requester } = this.#watch;
    return collectQuery<'top'>(services, {
      ...{ source, requester },
      query: { ...query, stages: this.stages },
      sink: { kind: 'top', compare: this.#compare, count },
      live: true,
    });
  }

  #publish(): Promise<void> {
    return publishResult(this.#watch, toPage(this.#inKeyOrder(this.#rows.slice(0, this.#needed))));
  }
}

function weigh(rows: readonly KeyedValue[]): number {
  return rows.reduce((bytes, { value }) => bytes + value.length, 0);
}

function toPage(rows: readonly KeyedValue[]): RowPage {
  return { keys: rows.map(({ key }) => key), values: rows.map(({ value }) => value) };
}
