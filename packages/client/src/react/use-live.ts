import { SojournError } from '@sojourn/serializer';
import { invalid } from '@sojourn/serializer/arguments';
import { useMemo, useSyncExternalStore } from 'react';
import type { Requests } from '../calls/requests.js';
import { partsOfQuery, type QueryResult } from '../query-result.js';
import { queryKey } from './query-key.js';
import { SharedWatch } from './shared-watch.js';
import { current, failed, type Live, LOADING } from './state.js';

/** What React reads. Two with the same `requests` and `key` are interchangeable. */
interface Source {
  readonly requests?: Requests;
  readonly key: string;
  subscribe(onChange: () => void): () => void;
  state(): Live<unknown>;
  /** On a server and while hydrating, which must agree. */
  firstState(): Live<unknown>;
}

function constant(key: string, state: Live<unknown>): Source {
  return { key, subscribe: () => () => {}, state: () => state, firstState: () => state };
}

const NO_QUERY = constant('', current(undefined));

function sourceOf(query: QueryResult<unknown> | undefined): Source {
  if (query === undefined) return NO_QUERY;
  const parts = partsOfQuery(query);
  if (parts === undefined) {
    throw invalid(
      'useLive takes a query that ends in a terminal, such as map.query().toArray(), a view, or undefined.',
    );
  }
  const { requests } = parts;
  try {
    const plan = parts.plan();
    if (plan.signals.length > 0) {
      throw invalid('useLive takes no query with a signal. To stop watching, pass undefined.');
    }
    const key = queryKey(plan);
    return {
      requests,
      key,
      subscribe: (onChange) => SharedWatch.of(query, parts, key).join(onChange),
      state: () => SharedWatch.find(requests, key)?.state ?? LOADING,
      firstState: () => LOADING,
    };
  } catch (error) {
    if (error instanceof SojournError) return constant(error.message, failed(error));
    throw error;
  }
}

/**
 * The current result of a query or a view, which renders the component again whenever it changes. Equal
 * queries share one watch, so the query can be written in the component, with no dependencies.
 */
export function useLive<Result>(query: QueryResult<Result>): Live<Result>;
/** With no query, `data` and `error` are undefined, and `loading` is false. */
export function useLive<Result = never>(
  query: QueryResult<Result> | undefined,
): Live<Result | undefined>;
export function useLive(query: QueryResult<unknown> | undefined): Live<unknown> {
  const latest = sourceOf(query);
  // biome-ignore lint/correctness/useExhaustiveDependencies: these two stand for all of it
  const source = useMemo(() => latest, [latest.requests, latest.key]);
  return useSyncExternalStore(source.subscribe, source.state, source.firstState);
}
