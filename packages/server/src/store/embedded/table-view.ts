import { CostMeter } from '../../base/cost.js';
import { atOnce, Pacer, paced, type Steps } from '../../base/pacing.js';
import { type Intervals, NO_INTERVALS } from '../../model/intervals.js';
import type { KeyRange, SortKey } from '../../model/sort-key.js';
import { type Span, type SpanPage, type SpanRead, spanAfter } from '../../model/spans.js';
import { FIRST_PAGE_ROWS } from '../pages.js';
import { PAGE_BYTES } from '../store.js';
import type { Memtable } from './memtable.js';
import { KeyCursor, Merge, type TableRows } from './merge.js';
import type { Page, PageRef } from './page.js';
import { DamagedPage, type Pages } from './pages.js';
import { LayeredCursor } from './tree-cursor.js';
import { leafFor, peekRow, type ScanOptions, scanLeaves, type Trees } from './tree-reader.js';

/** Leaves are fetched about this much at a time. */
const FETCH_BYTES = 4 * PAGE_BYTES;
/** Keys that one read of a span may sort, or look at, without a pause. */
const SPAN_STEPS = 2048;
/** Fewer deleted rows are stepped over as quickly as a gap is kept. */
const MIN_GAP_ROWS = 32;

interface GapKeeper {
  gaps: Intervals;
  readonly additions: number;
}

/** A table at one moment. Its pages must be pinned while it is read: see `Readers`. */
export class TableView {
  readonly trees: Trees;
  /** Newest first. Only the first may still be written to. */
  readonly memtables: readonly Memtable[];
  readonly #pages: Pages;
  readonly #versionCount: number;
  readonly #table: GapKeeper | undefined;
  readonly #gaps: Intervals;
  readonly #additions: number | undefined;

  constructor(pages: Pages, trees: Trees, memtables: readonly Memtable[], table?: GapKeeper) {
    this.#table = table;
    this.#gaps = table?.gaps ?? NO_INTERVALS;
    this.#additions = table?.additions;
    this.trees = trees;
    this.memtables = memtables;
    this.#pages = pages;
    this.#versionCount = memtables[0]?.versionCount ?? 0;
  }

  /** What the memtables say of a key: null if deleted, undefined if the tree must be asked. */
  written(key: SortKey): Uint8Array | null | undefined {
    let versionCount = this.#versionCount;
    for (const memtable of this.memtables) {
      const value = memtable.get(key, versionCount);
      if (value !== undefined) return value;
      versionCount = Number.POSITIVE_INFINITY;
    }
    return undefined;
  }

  /** The keys of the memtables, in order. */
  *writtenKeys(isWanted?: (key: SortKey) => boolean): Steps<SortKey[]> {
    const keys: SortKey[] = [];
    let steps = 0;
    for (const cursor = yield* this.#cursor({}); cursor.key !== undefined; cursor.advance()) {
      if (isWanted?.(cursor.key) ?? true) keys.push(cursor.key);
      if (++steps % 1024 === 0) yield;
    }
    return keys;
  }

  /** The values of the first keys, up to and including the one that reaches `maxBytes`. */
  async get(keys: readonly SortKey[], maxBytes: number): Promise<(Uint8Array | null)[]> {
    const values: (Uint8Array | null)[] = [];
    const pacer = new Pacer();
    const meter = new CostMeter();
    let fetched = new Map<SortKey, Page | undefined>();
    for (let bytes = 0; values.length < keys.length && bytes < maxBytes; ) {
      const key = keys[values.length] as SortKey;
      let value = this.written(key);
      if (value === undefined && !fetched.has(key)) {
        value = peekRow(this.#pages, this.trees.root, key);
        if (value === undefined) fetched = await this.#fetchLeaves(keys, values.length);
      }
      if (value === undefined) value = fetched.get(key)?.find(key);
      if (value === undefined) throw new DamagedPage();
      values.push(value);
      bytes += value?.length ?? 0;
      if (meter.add() && pacer.isDue) await pacer.pause();
    }
    return values;
  }

  /** Pages of rows, none empty. They start small, for scans that stop early. */
  async *scan(whole: KeyRange, options: ScanOptions = {}): AsyncGenerator<TableRows> {
    const range = this.#gaps.clip(whole);
    const pacer = new Pacer();
    const cursor = await paced(this.#cursor(range), pacer);
    const merge = new Merge(
      (key) => this.written(key),
      cursor,
      range,
      options.firstRows ?? FIRST_PAGE_ROWS,
    );
    const drain = async function* (leaf: Page | undefined): AsyncGenerator<TableRows> {
      for (merge.begin(leaf); !merge.fill(); ) {
        if (merge.isFull) yield merge.take();
        if (pacer.isDue) await pacer.pause();
      }
    };
    for await (const leaves of scanLeaves(this.#pages, this.trees.root, range, options)) {
      for (const leaf of leaves) {
        merge.begin(leaf);
        if (!merge.fill()) yield* drain(leaf);
      }
    }
    yield* drain(undefined);
    if (!merge.isEmpty) yield merge.take();
  }

  /** Undefined if it would have to wait for the disk, or to sort many keys. */
  peekSpan(read: SpanRead): SpanPage | undefined {
    if (this.memtables.some(({ keys }) => keys.unsortedCount > SPAN_STEPS)) return undefined;
    for (const { keys } of this.memtables) if (keys.unsortedCount > 0) atOnce(keys.sort());
    const page = this.#walk(read, (ref) => this.#pages.peek(ref));
    return 'rest' in page ? page : undefined;
  }

  /** It has `limit` rows unless the span ends first. */
  async readSpan({ span, limit }: SpanRead, pacer: Pacer): Promise<SpanPage> {
    for (const { keys } of this.memtables)
      if (keys.unsortedCount > 0) await paced(keys.sort(), pacer);
    // Kept here, since the cache may be too small for even one path.
    const held = new Map<number, Page>();
    const peek = (ref: PageRef): Page | undefined => held.get(ref.id) ?? this.#pages.peek(ref);
    let rows: SortKey[] = [];
    let rest: Span | undefined = span;
    while (rest !== undefined && rows.length < limit) {
      const page: SpanPage | PageRef = this.#walk({ span: rest, limit: limit - rows.length }, peek);
      if ('rest' in page) [rows, rest] = [rows.concat(page.rows), page.rest];
      else held.set(page.id, await this.#pages.read(page));
      if (pacer.isDue) await pacer.pause();
    }
    return { rows, rest };
  }

  /** Gives the page that it lacks if it cannot even begin. The memtables must be sorted. */
  #walk({ span, limit }: SpanRead, peek: (ref: PageRef) => Page | undefined): SpanPage | PageRef {
    const range = this.#gaps.clip(span);
    const tree = new LayeredCursor(this.trees, range, peek);
    if (tree.missing !== undefined) return tree.missing;
    const written = new KeyCursor(this.memtables, range);
    const rows: SortKey[] = [];
    let deletedAtStart = 0;
    let rest: Span | undefined;
    for (let steps = 1; ; steps++) {
      const [stored, newer] = [tree.key, written.key];
      const isNewerFirst =
        stored === undefined ||
        (newer !== undefined && (span.reverse ? newer >= stored : newer <= stored));
      const key = isNewerFirst ? newer : stored;
      if (key === undefined) break;
      const value = isNewerFirst ? this.written(key) : undefined;
      if (value === undefined ? key === stored && !tree.isDeleted : value !== null) rows.push(key);
      else if (rows.length === 0) deletedAtStart++;
      if (key === stored) tree.advance();
      if (isNewerFirst) written.advance();
      if (rows.length < limit && steps < SPAN_STEPS && tree.missing === undefined) continue;
      const hasMore = (tree.key ?? tree.missing ?? written.key) !== undefined;
      rest = hasMore ? spanAfter(span, key) : undefined;
      break;
    }
    const page = { rows, rest };
    const table = this.#table;
    if (
      deletedAtStart >= MIN_GAP_ROWS &&
      table !== undefined &&
      table.additions === this.#additions
    )
      table.gaps = table.gaps.before(span, page);
    return page;
  }

  *#cursor(range: KeyRange): Steps<KeyCursor> {
    for (const memtable of this.memtables) yield* memtable.keys.sort();
    return new KeyCursor(this.memtables, range);
  }

  /** The leaves of the keys from `start` on, as many as one read should fetch. */
  async #fetchLeaves(
    keys: readonly SortKey[],
    start: number,
  ): Promise<Map<SortKey, Page | undefined>> {
    const leafIds = new Map<SortKey, number>();
    const refs = new Map<number, PageRef>();
    let bytes = 0;
    for (const key of keys.slice(start, start + 256)) {
      if (bytes >= FETCH_BYTES) break;
      if (this.written(key) !== undefined) continue;
      const ref = await leafFor(this.#pages, this.trees.root as PageRef, key);
      if (!refs.has(ref.id)) bytes += ref.bytes;
      refs.set(ref.id, ref);
      leafIds.set(key, ref.id);
    }
    const leaves = await this.#pages.readMany([...refs.values()], true);
    const byId = new Map([...refs.keys()].map((id, index) => [id, leaves[index]]));
    return new Map([...leafIds].map(([key, id]) => [key, byId.get(id)]));
  }
}
