import { SojournError } from '@sojourn/serializer';
import { encodeValue, holdsCode } from '@sojourn/serializer/internal';
import type { CheckedVisitor } from '../code/registry.js';
import { requireIndexKeys } from '../indexes/entry-keys.js';
import { rangeAfter, rangeFrom } from '../model/key-range.js';
import { type PageSink, type SinkItems, wantedBy } from '../model/query-jobs.js';
import type { Snapshot } from '../store/store.js';
import { type PagePosition, PageTokens } from './page-token.js';
import { firstCovered } from './plan/index-order.js';
import { type AccessPath, planAccess } from './plan/planner.js';
import { fingerprint, type PageRequest, type Query, type QueryServices } from './query.js';
import type { QueryJob } from './query-job.js';
import { collectQuery } from './run-query.js';

/** How `undefined` ends a page's result. */
const UNDEFINED_BYTES = 3;

/** The query's comparator, if it has one. */
function checkPageable({ stages }: Query): CheckedVisitor | undefined {
  const sorts = stages.flatMap((stage) => (stage.kind === 'sort' ? stage.visitor : []));
  const counting = stages.find(({ kind }) => ['skip', 'limit', 'distinct', 'group'].includes(kind));
  if (counting === undefined && sorts.length <= 1) return sorts[0];
  throw new SojournError(
    'INVALID_ARGUMENT',
    counting
      ? `A paged query cannot have ${counting.kind}, which depends on the elements of earlier pages. Leave it out.`
      : 'A paged query can have only one sort. Join the comparators, as in (a, b) => a.x - b.x || a.y - b.y.',
  );
}

function comparedFields({ code: { fieldUse, secondFieldUse } }: CheckedVisitor): string[] | null {
  const fields = fieldUse && secondFieldUse && [...fieldUse, ...secondFieldUse];
  return fields?.every((field) => typeof field === 'string') ? fields : null;
}

/** Resolves to the encoded `{ entries, next }`. */
export async function readPage(
  services: QueryServices,
  job: Omit<QueryJob, 'sink'> & { readonly source: Snapshot },
  { size, after: text, mayHoldCode }: PageRequest,
): Promise<Uint8Array> {
  const { source, live } = job;
  let { query } = job;
  const compare = checkPageable(query);
  const named =
    query.index &&
    (await services.catalogs.load(source.head.catalog)).resolve(query.map, query.index);
  const sealer = new PageTokens(
    services.store,
    // Paging goes on after a renewal that changes what the user may read.
    fingerprint([{ ...query, visibility: undefined }, named?.index.function.identity]),
  );
  const after = text === null ? null : sealer.open(text);
  if (after?.element && !mayHoldCode && holdsCode(after.element)) {
    const message = 'A signed-in user cannot page by a sort that reads a stored closure.';
    throw new SojournError('FORBIDDEN', `${message} Compare named fields, as in a.x - b.x.`);
  }
  await services.code.admitValues([after?.element]);

  // An entry may have elements left for this page.
  const includesIt = compare !== undefined || query.stages.some(({ kind }) => kind === 'flatMap');
  if (after && !compare && !named)
    query = { ...query, range: (includesIt ? rangeFrom : rangeAfter)(query.range, after.key) };
  const sink: PageSink = {
    kind: 'page',
    size,
    after:
      after && includesIt
        ? { key: after.key, arrival: after.arrival, given: after.given, element: after.element }
        : null,
    reverse: query.range.reverse ?? false,
    comparedFields: compare ? comparedFields(compare) : null,
    isPresorted: false,
  };
  const place = after?.place && {
    indexKey: after.place[0],
    identity: after.place[1],
    key: after.key,
    includesIt,
  };
  // An order that depends on the clock would otherwise shift between pages.
  const now = live ? null : (after?.now ?? Date.now());
  const demand = {
    wanted: wantedBy(sink),
    now,
    isPaged: true,
    seek: after ? (place ?? null) : undefined,
  };
  const access = await planAccess(services, query, source, demand);
  const isPresorted = access.order?.sortStage !== undefined;
  const [page] = await collectQuery<'page'>(services, {
    ...job,
    query,
    sink: isPresorted ? { ...sink, isPresorted } : sink,
    planned: { access, now },
  });
  const { result, end } = page as SinkItems['page'];
  if (end === null) return result;
  const isInIndexOrder = access.order !== undefined && (isPresorted || compare === undefined);
  const next = sealer.seal({
    ...end,
    now: compare ? now : null,
    place: isInIndexOrder ? await placeOf(services, access, source, end.key) : null,
  });
  return Buffer.concat([
    result.subarray(0, -UNDEFINED_BYTES),
    encodeValue(next, 'next').subarray(1),
  ]);
}

async function placeOf(
  services: QueryServices,
  { index, order, query }: AccessPath,
  snapshot: Snapshot,
  key: string,
): Promise<PagePosition['place']> {
  const [entry] = await snapshot.get([key], 1);
  if (index === undefined || order === undefined || entry === undefined) return null;
  const [all = []] = await requireIndexKeys(services.runner, index, [{ key, value: entry.value }]);
  const indexKey = firstCovered(all, order.indexKeys, query.range.reverse ?? false);
  return indexKey === undefined ? null : [indexKey, index.function.identity];
}
