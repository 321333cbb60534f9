import type { Entry } from '../../model/entry.js';
import type { Range } from '../../model/key-range.js';
import type { SpanPage, SpanRead } from '../../model/spans.js';
import type { StoredCommit } from '../commit-record.js';
import { FIRST_PAGE_ROWS, nextPageRows, readAhead } from '../pages.js';
import type { MovingSource } from '../rewind.js';
import { type Head, type MapReadResult, PAGE_BYTES, type Position, type Rows } from '../store.js';
import { orStoreError } from './failures.js';
import type { Keyspace } from './layout.js';
import { readLogPage, readMaps, readPage, type ScanPage } from './reads.js';
import type { Router } from './router.js';

/** Redis has no snapshots. This reads the map as it moves on, for `rewind.ts` to undo. */
export class MovingMap implements MovingSource {
  readonly head: Head;
  readonly close: () => void;
  readonly #router: Router;
  readonly #keyspace: Keyspace;

  constructor(router: Router, keyspace: Keyspace, head: Head, endHold: () => void) {
    this.close = endHold;
    this.head = head;
    this.#router = router;
    this.#keyspace = keyspace;
  }

  async get(
    keys: readonly string[],
    maxBytes: number,
  ): Promise<{ at: Position; entries: readonly (Entry | undefined)[] }> {
    // An empty map may be forgotten meanwhile, or placed elsewhere.
    if (this.head.size === 0) return { at: this.head, entries: keys.map(() => undefined) };
    const requests = [{ keyspace: this.#keyspace, keys }];
    const [result] = await orStoreError(readMaps(this.#router, requests, maxBytes));
    const { head, entries } = result as MapReadResult;
    return { at: head, entries };
  }

  async *scan(
    { gte, lt, reverse = false }: Range,
    firstRows = FIRST_PAGE_ROWS,
  ): AsyncIterable<{ at: Position; rows: Rows }> {
    if (this.head.size === 0) return;
    const low = gte === undefined ? '-' : `[${gte}`;
    const high = lt === undefined ? '+' : `(${lt}`;
    const to = reverse ? low : high;
    const read = (from: string, count: number): Promise<ScanPage> =>
      orStoreError(readPage(this.#router, this.#keyspace, { from, to, count, reverse }));

    let count = firstRows;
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

  async readIndex(
    spans: readonly SpanRead[],
  ): Promise<{ at: Position; pages: readonly SpanPage[] }> {
    const requests = [{ keyspace: this.#keyspace, keys: [], spans }];
    const [result] = await orStoreError(readMaps(this.#router, requests, 0));
    const { head, spans: pages = [] } = result as MapReadResult;
    return { at: head, pages };
  }

  async readLog(revision: number): Promise<readonly StoredCommit[]> {
    const page = { revision, maxBytes: PAGE_BYTES, inGrace: true };
    return (await orStoreError(readLogPage(this.#router, this.#keyspace, page))).commits;
  }
}
