// What a subscriber sees of a snapshot.
import { compareKeys } from '@sojourn/serializer/protocol';
import type { KeyedValue } from '../model/entry.js';
import type { Query, QueryServices } from '../query/query.js';
import type { ChangeEvent, Requester } from '../query/requester.js';
import { runQuery } from '../query/run-query.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import type { Snapshot } from '../store/store.js';

/** Pages in the order of the query's range, none empty. */
export async function* matchingRows(
  services: QueryServices,
  query: Query,
  snapshot: Snapshot,
  requester: Requester,
): AsyncGenerator<KeyedValue[]> {
  // The planner may find an index for a read rule.
  if (query.stages.length > 0 || query.visibility?.branches !== undefined) {
    const job = { query, sink: { kind: 'rows' }, source: snapshot, live: true, requester } as const;
    yield* runQuery<'rows'>(services, job);
    return;
  }
  const source = visiblePart(services.runner, snapshot, query.visibility, requester);
  for await (const { keys, values } of source.scan(query.range))
    yield keys.map((key, index) => ({ key, value: values[index] as Uint8Array }));
}

/** The entries that leave and enter between two queries that differ only in their visibility. */
export async function* differingRows(
  services: QueryServices,
  [from, to]: readonly [Query, Query],
  snapshot: Snapshot,
  requester: Requester,
): AsyncGenerator<Omit<ChangeEvent, 'cursor'>[]> {
  const direction = from.range.reverse ? -1 : 1;
  const sides = [from, to].map((query) => {
    return {
      pages: matchingRows(services, query, snapshot, requester),
      rows: [] as KeyedValue[],
      isDone: false,
    };
  });
  const [old, next] = sides as [(typeof sides)[0], (typeof sides)[0]];
  try {
    while (!old.isDone || !next.isDone) {
      for (const side of sides) {
        if (side.rows.length > 0 || side.isDone) continue;
        const page = await side.pages.next();
        // Reversed, so that rows are taken from the end.
        if (page.done) side.isDone = true;
        else side.rows = page.value.toReversed();
      }
      const changes: Omit<ChangeEvent, 'cursor'>[] = [];
      while (sides.every(({ rows, isDone }) => rows.length > 0 || isDone)) {
        const [was, is] = [old.rows.at(-1), next.rows.at(-1)];
        if (was === undefined && is === undefined) break;
        const order = was && is ? direction * compareKeys(was.key, is.key) : was ? -1 : 1;
        if (was && order < 0) changes.push({ key: was.key, value: null, previous: was.value });
        if (is && order > 0) changes.push({ key: is.key, value: is.value, previous: null });
        if (order <= 0) old.rows.pop();
        if (order >= 0) next.rows.pop();
      }
      if (changes.length > 0) yield changes;
    }
  } finally {
    for (const { pages } of sides) await pages.return(undefined);
  }
}
