import { nextTurn } from '../base/pacing.js';
import type { Place } from '../model/calls.js';
import { type Range, rangeAfter } from '../model/key-range.js';
import type { RowPage } from '../model/query-jobs.js';
import { nextPageRows, readAhead } from '../store/pages.js';

/** A key's string and a value's view. */
const ROW_OVERHEAD = 128;
/** One page that is being visited, one that is read ahead, and what the store holds for the next. */
const PAGES_HELD = 3;

/** The rows after this place. Their first page should have about `rows` of them. */
export interface Rest extends Place {
  readonly rows: number;
}

export function restOf(range: Range, rest: Rest | undefined): Range {
  return rest === undefined ? range : rangeAfter(range, rest.key);
}

/** Pages in the order of an index have the index key of each row. */
export interface PlacedPage extends RowPage {
  readonly indexKeys?: readonly string[];
}

/** Reads the pages of a snapshot. It can let go of them at any row, and later goes on from there. */
export class RowReader<Page extends PlacedPage> {
  /** An estimate of what `release` would free. */
  heldBytes = 0;
  readonly #open: (rest: Rest | undefined) => AsyncIterable<Page>;
  #pages: AsyncIterator<Page> | undefined;
  #ahead: Promise<IteratorResult<Page>> | undefined;
  #pageCount = 0;
  /** Of the page that was given last. */
  #places: Omit<PlacedPage, 'values'> | undefined;
  #rest: Rest | undefined;

  constructor(open: (rest: Rest | undefined) => AsyncIterable<Page>) {
    this.#open = open;
  }

  /** Undefined after the last page. */
  async next(): Promise<Page | undefined> {
    const pages = this.#pages ?? this.#open(this.#rest)[Symbol.asyncIterator]();
    this.#pages = pages;
    const next = await (this.#ahead ?? pages.next());
    // The store reads while the page is used. A query that stops early seldom gets this far.
    const readsAhead = !next.done && ++this.#pageCount > 2;
    // In the next turn, by when this page has been sent.
    this.#ahead = readsAhead ? readAhead(nextTurn().then(() => pages.next())) : undefined;
    this.heldBytes = 0;
    if (next.done) return undefined;
    const { keys, values, indexKeys } = next.value;
    this.#places = indexKeys ? { keys, indexKeys } : { keys };
    for (const { length } of values) this.heldBytes += PAGES_HELD * (length + ROW_OVERHEAD);
    return next.value;
  }

  /** The next page then starts with the last `unread` rows of the one before, which must have more. */
  release(unread = 0): void {
    if (this.#places !== undefined) {
      const { keys, indexKeys } = this.#places;
      const last = keys.length - unread - 1;
      // A reader that lets go after every page must still get to pages of full size.
      const rows = nextPageRows(keys.length);
      this.#rest = { key: keys[last] as string, indexKey: indexKeys?.[last] ?? '', rows };
    }
    this.#pages?.return?.().catch(() => {});
    this.#pages = this.#ahead = this.#places = undefined;
    this.#pageCount = this.heldBytes = 0;
  }
}
