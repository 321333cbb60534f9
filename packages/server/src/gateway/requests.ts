// Requests as the rest of the server sees them. The engine has those that are calls on maps.
import type { IndexOptions } from '../engine/index-calls.js';
import type { MapRequest } from '../engine/request.js';
import type { ViewCall } from '../engine/view-runner.js';
import type { TrialRequest } from '../indexes/trial.js';
import type { AskedQuery, Ending } from '../query/query.js';

/** One that the gateway keeps track of until it ends, and that a client can cancel. */
export type OpenableRequest =
  | { readonly kind: 'maps' | 'catchUp' }
  | { readonly kind: 'view'; readonly call: ViewCall }
  | { readonly kind: 'dump'; readonly maps: readonly string[] | null }
  | { readonly kind: 'indexes' | 'triggers'; readonly map: string }
  | ({ readonly kind: 'tryEntries' } & TrialRequest)
  | { readonly kind: 'createIndex'; readonly map: string; readonly options: IndexOptions }
  | { readonly kind: 'stream' | 'visibleSize'; readonly query: AskedQuery }
  | { readonly kind: 'query' | 'watch'; readonly query: AskedQuery; readonly terminal: Ending }
  | {
      readonly kind: 'subscribe';
      readonly query: AskedQuery;
      readonly initial: boolean;
      readonly after: string | null;
    };

export type AdmittedRequest = MapRequest | OpenableRequest;

const OPENABLE: Readonly<Record<OpenableRequest['kind'], true>> = {
  maps: true,
  catchUp: true,
  view: true,
  dump: true,
  indexes: true,
  triggers: true,
  tryEntries: true,
  createIndex: true,
  stream: true,
  visibleSize: true,
  query: true,
  watch: true,
  subscribe: true,
};

export function isOpenable(request: AdmittedRequest): request is OpenableRequest {
  return request.kind in OPENABLE;
}
