import { type Commit, follows, type Position, type Store } from './store.js';

const PAGE_BYTES = 1024 * 1024;

/**
 * The commits after `from`, a page at a time, up to `to` or else to the log's end as it is now. It stops
 * early where the log is trimmed or of another history, so the caller must check where it has come to.
 */
export async function* commitsAfter(
  store: Store,
  map: string,
  from: Position,
  to?: Position,
): AsyncGenerator<Commit[]> {
  for (let [at, end] = [from, to?.revision]; end === undefined || at.revision < end; ) {
    const { head, commits } = await store.readLog(map, at.revision + 1, PAGE_BYTES);
    end ??= head.revision;
    const page = commits.slice(0, Math.max(0, end - at.revision));
    const [first, last] = [page[0], page.at(-1)];
    if (first === undefined || last === undefined || !follows(first, at)) return;
    yield page;
    at = last.head;
  }
}
