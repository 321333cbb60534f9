// The entries that a lookup proposes, in key order.
import { required } from '../../base/invariant.js';
import { paced, type Steps } from '../../base/pacing.js';
import { fetchEntries } from '../../indexes/scan.js';
import { isOneIndexKey } from '../../model/index-range.js';
import { narrow, type Range } from '../../model/key-range.js';
import { fromSortKey, type SortKey, toSortKey } from '../../model/sort-key.js';
import { SortedKeys } from '../../model/sorted-keys.js';
import { idOfSpan, isEmptySpan, type Span, spanOfKeys } from '../../model/spans.js';
import { FIRST_PAGE_ROWS, nextPageRows } from '../../store/pages.js';
import type { Rows, Snapshot } from '../../store/store.js';
import type { IdleRead } from '../idle-reads.js';
import { type Rest, restOf } from '../row-reader.js';
import type { Lookup } from './options.js';

/** Of one read, over all its spans. */
const READ_ROWS = 4096;
/** Each costs a read whenever the merge needs more. */
const MAX_STREAMS = 32;
/** A key is a slice of its index row, and keeps that alive. */
const KEY_BYTES = 96;

/** The first keys of one index key's rows, which are in key order. */
interface Stream {
  readonly keys: readonly SortKey[];
  readonly rest: Span | undefined;
}

function keysOf(rows: readonly SortKey[]): SortKey[] {
  return rows.map((row) => row.slice(row.indexOf('\0') + 1));
}

function* sortDistinct(keys: readonly SortKey[], reverse: boolean): Steps<SortKey[]> {
  const distinct = new Set<SortKey>();
  for (const [at, key] of keys.entries()) {
    distinct.add(key);
    if (at % READ_ROWS === READ_ROWS - 1) yield;
  }
  let sorted = [...distinct];
  if (sorted.length <= READ_ROWS) sorted.sort();
  else {
    const set = new SortedKeys();
    for (const key of sorted) set.add(key);
    yield* set.sort();
    sorted = set.all();
  }
  return reverse ? sorted.reverse() : sorted;
}

function spansOf({ parts }: Lookup, keys: Span): { points: Span[]; others: Span[] } {
  const [points, others] = [new Map<string, Span>(), new Map<string, Span>()];
  for (const { index, ranges } of parts) {
    for (const range of ranges) {
      const start = `${index.prefix}${range.gte}\0`;
      const lt = keys.lt === undefined ? `${index.prefix}${range.gte}\x01` : start + keys.lt;
      const span = isOneIndexKey(range)
        ? { of: 'indexRows' as const, gte: start + keys.gte, lt, reverse: keys.reverse }
        : index.spanOf(range);
      if (!isEmptySpan(span)) (isOneIndexKey(range) ? points : others).set(idOfSpan(span), span);
    }
  }
  return { points: [...points.values()], others: [...others.values()] };
}

export class Candidates {
  readonly #snapshot: Snapshot;
  readonly #reverse: boolean;
  /** The first has all the keys that were collected. */
  readonly #streams: readonly Stream[];

  private constructor(snapshot: Snapshot, reverse: boolean, streams: readonly Stream[]) {
    this.#snapshot = snapshot;
    this.#reverse = reverse;
    this.#streams = streams;
  }

  /**
   * Undefined if that takes collecting more than `maxRows`. If it `mayStream`, the rows of single
   * index keys do not count: they are read only as far as the query goes.
   */
  static async gather(
    snapshot: Snapshot,
    lookup: Lookup,
    range: Range,
    maxRows: number,
    mayStream: boolean,
  ): Promise<Candidates | undefined> {
    const bounds = spanOfKeys(range);
    const { points, others } = spansOf(lookup, bounds);
    const streams: Stream[] = [];
    const keys: SortKey[] = [];
    let [spans, count] = [[...points, ...others], 0];
    const streaming = mayStream && points.length <= MAX_STREAMS ? points.length : 0;
    for (let [limit, isFirst] = [FIRST_PAGE_ROWS, true]; spans.length > 0; isFirst = false) {
      const each = Math.max(2, Math.min(limit, Math.floor(READ_ROWS / spans.length)));
      const pages = await snapshot.readIndex(spans.map((span) => ({ span, limit: each })));
      spans = [];
      for (const [at, { rows, rest }] of pages.entries()) {
        if (isFirst && at < streaming && rest !== undefined) {
          streams.push({ keys: keysOf(rows), rest });
          continue;
        }
        count += rows.length;
        for (const key of keysOf(rows))
          if (key >= bounds.gte && (bounds.lt === undefined || key < bounds.lt)) keys.push(key);
        if (rest !== undefined) spans.push(rest);
      }
      if (count > maxRows) return undefined;
      limit = nextPageRows(limit);
    }
    for (const keyRange of lookup.keyRanges) {
      for await (const page of snapshot.scan(narrow(keyRange, range.gte, range.lt))) {
        for (const key of page.keys) keys.push(toSortKey(key));
        if (keys.length > maxRows) return undefined;
      }
    }
    const sorted = keys.length < 2 ? keys : await paced(sortDistinct(keys, bounds.reverse));
    return new Candidates(snapshot, bounds.reverse, [
      { keys: sorted, rest: undefined },
      ...streams,
    ]);
  }

  /** Undefined if some are still to be read. */
  get count(): number | undefined {
    return this.#streams.length === 1 ? this.#streams[0]?.keys.length : undefined;
  }

  get heldBytes(): number {
    return this.#streams.reduce((bytes, { keys }) => bytes + keys.length * KEY_BYTES, 0);
  }

  async *pages(firstRows = FIRST_PAGE_ROWS): AsyncGenerator<Rows> {
    let size = firstRows;
    for await (const keys of this.#keys()) {
      for (let at = 0; at < keys.length; at += size, size = nextPageRows(size))
        yield* fetchEntries(this.#snapshot, keys.slice(at, at + size).map(fromSortKey));
    }
  }

  /** Merges the streams as far as all of them are known, and reads on in those that run out. */
  async *#keys(): AsyncGenerator<readonly SortKey[]> {
    const isBefore = (a: SortKey, b: SortKey): boolean => (this.#reverse ? a > b : a < b);
    let streams = this.#streams;
    for (
      let limit = FIRST_PAGE_ROWS;
      streams.length > 1 || streams[0]?.rest;
      limit = nextPageRows(limit)
    ) {
      const dry = streams.filter(({ keys, rest }) => rest && keys.length === 0);
      if (dry.length > 0) {
        const each = Math.min(limit, Math.ceil(READ_ROWS / dry.length));
        const pages = await this.#snapshot.readIndex(
          dry.map(({ rest }) => ({ span: rest as Span, limit: each })),
        );
        streams = [
          ...streams.filter((stream) => !dry.includes(stream)),
          ...pages.map(({ rows, rest }) => ({ keys: keysOf(rows), rest })),
        ];
        continue;
      }
      const ends = streams.flatMap(({ keys, rest }) => (rest ? (keys.at(-1) as SortKey) : []));
      const end = ends.reduce<SortKey | undefined>(
        (a, b) => (a === undefined || isBefore(b, a) ? b : a),
        undefined,
      );
      const known: SortKey[][] = [];
      streams = streams.flatMap(({ keys, rest }) => {
        const beyond = end === undefined ? -1 : keys.findIndex((key) => isBefore(end, key));
        const cut = beyond === -1 ? keys.length : beyond;
        known.push(keys.slice(0, cut));
        return cut < keys.length || rest ? { keys: keys.slice(cut), rest } : [];
      });
      yield await paced(sortDistinct(known.flat(), this.#reverse));
    }
    if (streams[0] !== undefined) yield streams[0].keys;
  }
}

/** The candidates of a query that may pause. Once they are released, they are gathered again. */
export class LookupKeys implements IdleRead {
  heldBytes: number;
  readonly #snapshot: Snapshot;
  readonly #lookup: Lookup;
  readonly #range: Range;
  /** Of the whole range. */
  #gathered: Candidates | undefined;

  constructor(snapshot: Snapshot, lookup: Lookup, range: Range, gathered: Candidates) {
    this.heldBytes = gathered.heldBytes;
    this.#snapshot = snapshot;
    this.#lookup = lookup;
    this.#range = range;
    this.#gathered = gathered;
  }

  release(): void {
    this.#gathered = undefined;
    this.heldBytes = 0;
  }

  pages(rest: Rest | undefined): AsyncGenerator<Rows> {
    return rest === undefined && this.#gathered ? this.#gathered.pages() : this.#gatherAgain(rest);
  }

  async *#gatherAgain(rest: Rest | undefined): AsyncGenerator<Rows> {
    const range = restOf(this.#range, rest);
    const found = await Candidates.gather(this.#snapshot, this.#lookup, range, Infinity, true);
    const candidates = required(found, 'a lookup with no bound gives candidates');
    this.heldBytes = candidates.heldBytes;
    yield* candidates.pages(rest?.rows);
  }
}
