import { orUnavailable } from '../failures.js';
import { FIRST_PAGE_ROWS, nextPageRows, readAhead } from '../pages.js';
import type { MapSource } from '../rewind.js';
import {
  type Commit,
  type Entry,
  type Head,
  PAGE_BYTES,
  type Position,
  type Range,
  type Rows,
} from '../store.js';
import type { Place } from './layout.js';
import { readKeys, readLogPage, readPage, type ScanPage } from './reads.js';
import type { Router } from './router.js';

/** Redis has no snapshots. This reads the map as it moves on, for `rewind.ts` to undo. */
export class LiveMap implements MapSource {
  readonly head: Head;
  readonly #router: Router;
  readonly #place: Place;

  constructor(router: Router, place: Place, head: Head) {
    this.head = head;
    this.#router = router;
    this.#place = place;
  }

  async get(keys: readonly string[]): Promise<{ at: Position; entries: (Entry | undefined)[] }> {
    const { head, entries } = await orUnavailable(readKeys(this.#router, this.#place, { keys }));
    return { at: head, entries: [...entries] };
  }

  async *scan({ gte, lt, reverse = false }: Range): AsyncIterable<{ at: Position; rows: Rows }> {
    const low = gte === undefined ? '-' : `[${gte}`;
    const high = lt === undefined ? '+' : `(${lt}`;
    const to = reverse ? low : high;
    const read = (from: string, count: number): Promise<ScanPage> =>
      orUnavailable(readPage(this.#router, this.#place, { from, to, count, reverse }));

    let count = FIRST_PAGE_ROWS;
    let page = await read(reverse ? high : low, count);
    // Many scans stop at their first page, so reading ahead begins with the second.
    for (let first = true; !page.isLast; first = false) {
      const { keys } = page.rows;
      const from = `(${keys.at(-1)}`;
      count = keys.length < count ? Math.ceil(keys.length * 1.1) : nextPageRows(count);
      const ahead = first ? undefined : readAhead(read(from, count));
      yield page;
      page = await (ahead ?? read(from, count));
    }
    yield page;
  }

  async readLog(revision: number): Promise<readonly Commit[]> {
    const page = { revision, maxBytes: PAGE_BYTES, inGrace: true };
    return (await orUnavailable(readLogPage(this.#router, this.#place, page))).commits;
  }

  close(): void {}
}
