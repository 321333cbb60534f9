// Runs a query to its one result.
import { encodeValue } from '@sojourn/serializer/internal';
import { required } from '../base/invariant.js';
import { rangeAfter } from '../model/key-range.js';
import { visiblePart } from '../rules/visible-snapshot.js';
import type { Snapshot } from '../store/store.js';
import { readPage } from './page.js';
import { planAccess, scanOf } from './plan/planner.js';
import {
  type Ending,
  inKeyOrder,
  type KeysRequest,
  type Query,
  type QueryServices,
} from './query.js';
import type { QueryJob } from './query-job.js';
import { collectQuery } from './run-query.js';

const STEP_KEYS = 1024;
const STEP_BYTES = 2 * 1024 * 1024;

/** Only a terminal can have rows as its source. */
export async function runToEnding(
  services: QueryServices,
  job: Omit<QueryJob, 'sink' | 'planned'>,
  ending: Ending,
): Promise<Uint8Array> {
  const { query, source, live, requester } = job;
  if (ending.kind === 'page' || ending.kind === 'keys') {
    const visible = visiblePart(services.runner, source as Snapshot, query.visibility, requester);
    return ending.kind === 'page'
      ? readPage(services, { query, source: visible, live, requester }, ending)
      : nextKeys(services, query, visible, ending);
  }
  const sink =
    ending.kind === 'explain'
      ? { kind: ending.kind, index: null }
      : { kind: 'terminal' as const, terminal: ending };
  const [result] = await collectQuery<'terminal' | 'explain'>(services, { sink, ...job });
  return required(result, 'a terminal gives one item');
}

/**
 * The keys that the next step of `updateEach` or `deleteEach` is to test. They go in key order, in
 * which no change can make an entry come again. No function of the query runs here.
 */
async function nextKeys(
  services: QueryServices,
  whole: Query,
  snapshot: Snapshot,
  { after, scans }: KeysRequest,
): Promise<Uint8Array> {
  const ordered = await inKeyOrder(services, whole, snapshot, after === null);
  const query = after === null ? ordered : { ...ordered, range: rangeAfter(ordered.range, after) };
  const access = scans
    ? scanOf(query, STEP_KEYS)
    : await planAccess(services, query, snapshot, {
        wanted: STEP_KEYS,
        now: Date.now(),
        isShown: true,
      });
  const keys: string[] = [];
  let bytes = 0;
  const finish = (isLast: boolean): Uint8Array => {
    services.monitor.rowsRead.inc(keys.length);
    return encodeValue({ keys, isLast, scans: scans || access.hasPassedOver === true }, 'result');
  };
  for await (const page of access.pages?.() ?? snapshot.scan(access.query.range)) {
    for (const [row, key] of page.keys.entries()) {
      bytes += key.length + (page.values[row] as Uint8Array).length;
      if (keys.length === STEP_KEYS || (keys.length > 0 && bytes > STEP_BYTES))
        return finish(false);
      keys.push(key);
    }
  }
  return finish(true);
}
