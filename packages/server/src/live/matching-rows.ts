// What a subscriber sees of a snapshot.
import { compareKeys } from '@sojourn/serializer/protocol';
import type { KeyedValue } from '../model/entry.js';
import type { Query, QueryServices } from '../query/query.js';
import type { ChangeEvent, ResponseStream } from '../query/requester.js';
import { querySteps } from '../query/run-query.js';
import { type ReadSteps, scanSteps } from '../query/steps.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import type { Snapshot } from '../store/store.js';

/** Gives `take` pages in the order of the query's range, none empty, and one in a step at most. */
export function matchingRows(
  services: QueryServices,
  query: Query,
  snapshot: Snapshot,
  requester: ResponseStream,
  take: (rows: KeyedValue[]) => void,
): ReadSteps {
  // The planner may find an index for a read rule.
  if (query.stages.length > 0 || query.visibility?.branches !== undefined) {
    const job = { query, sink: { kind: 'rows' }, source: snapshot, live: true, requester } as const;
    return querySteps<'rows'>(services, job, requester, take);
  }
  const source = visiblePart(services.runner, snapshot, query.visibility, requester);
  return scanSteps(services, source, query.range, requester, ({ keys, values }) =>
    take(keys.map((key, index) => ({ key, value: values[index] as Uint8Array }))),
  );
}

/** The entries that leave and enter between two queries that differ only in their visibility. */
export async function* differingRows(
  services: QueryServices,
  [from, to]: readonly [Query, Query],
  snapshot: Snapshot,
  requester: ResponseStream,
): AsyncGenerator<Omit<ChangeEvent, 'cursor'>[]> {
  const direction = from.range.reverse ? -1 : 1;
  const sides = [from, to].map((query) => {
    const take = (rows: KeyedValue[]): void => {
      // Reversed, so that rows are taken from the end.
      side.rows = rows.toReversed();
    };
    const steps = matchingRows(services, query, snapshot, requester, take);
    const side = { steps, rows: [] as KeyedValue[], isDone: false };
    return side;
  });
  const [old, next] = sides as [(typeof sides)[0], (typeof sides)[0]];
  try {
    while (sides.some(({ rows, isDone }) => rows.length > 0 || !isDone)) {
      for (const side of sides) {
        if (side.rows.length === 0 && (await side.steps.next()).done) side.isDone = true;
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
    for (const { steps } of sides) await steps.return();
  }
}
