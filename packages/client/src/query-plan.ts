import type { Captures } from '@sojourn/serializer';
import { ANYTHING, checkOptions, FLAG, invalid, SIGNAL, TEXT } from '@sojourn/serializer/arguments';
import type { Packed } from '@sojourn/serializer/internal';
import { checkKey, type Stage, type WireRange } from '@sojourn/serializer/protocol';
import type { MapContext } from './context.js';
import type { IndexRange, KeyRange } from './visitor-types.js';

export interface AbortOptions {
  /** Stops the work on the server. The caller gets the signal's reason. */
  signal?: AbortSignal | undefined;
}

export interface QueryOptions extends AbortOptions, KeyRange {}

export interface IndexQueryOptions extends AbortOptions, IndexRange {}

export interface Plan {
  readonly range: WireRange;
  readonly stages: Stage<Packed>[];
  readonly signals: readonly AbortSignal[];
  /** As in "gte is undefined". A bulk change refuses it. */
  readonly blank: string | undefined;
}

/** Does `work` now, and returns the way to its result, which throws what `work` threw. */
export function settleNow<Result>(work: () => Result): () => Result {
  try {
    const result = work();
    return () => result;
  } catch (error) {
    return () => {
      throw error;
    };
  }
}

const QUERY_RULES = {
  prefix: TEXT,
  gte: TEXT,
  lt: TEXT,
  reverse: FLAG,
  index: TEXT,
  equals: ANYTHING,
  signal: SIGNAL,
};
const INDEX_RULES = {
  index: TEXT,
  equals: ANYTHING,
  gte: ANYTHING,
  lt: ANYTHING,
  reverse: FLAG,
  signal: SIGNAL,
};

/** An option that selects everything, as an unset variable makes one. */
export function blankAmong(
  options: QueryOptions | IndexQueryOptions | undefined,
): string | undefined {
  const given: Partial<Record<string, unknown>> = { ...options };
  const missing = ['gte', 'lt', 'index'].find((name) => name in given && given[name] === undefined);
  if (missing) return `${missing} is undefined`;
  if (given.prefix === '') return 'prefix is empty';
  const isEmpty = (bound: unknown): boolean => Array.isArray(bound) && bound.length === 0;
  if (isEmpty(given.equals)) return 'equals is empty';
  const isOnlyBound = ['prefix', 'equals', 'lt'].every((name) => given[name] === undefined);
  return isOnlyBound && (given.gte === '' || isEmpty(given.gte)) ? 'gte is empty' : undefined;
}

/** Taken as left out, it would give every entry to a caller who asked for a few. */
function refuseUndefined(options: object | undefined, name: 'prefix' | 'equals'): void {
  if (!options || !(name in options) || Reflect.get(options, name) !== undefined) return;
  throw invalid(`The option ${name} of query is undefined. Pass a value, or leave the option out.`);
}

function keyRange(
  { requests }: MapContext,
  options: (QueryOptions & { equals?: unknown }) | undefined,
): WireRange {
  checkOptions('query', options, QUERY_RULES);
  refuseUndefined(options, 'prefix');
  refuseUndefined(options, 'equals');
  const { prefix = null, gte = null, lt = null, reverse = false, equals } = options ?? {};
  if (equals !== undefined) throw invalid('The option equals of query needs the option index.');
  for (const bound of [prefix, gte, lt]) {
    if (bound !== null) checkKey(bound, requests.limits.keyBytes, 'A bound of a query');
  }
  return [prefix, gte, lt, reverse];
}

function indexRange(context: MapContext, options: IndexQueryOptions): WireRange {
  checkOptions('A query by index', options, INDEX_RULES);
  refuseUndefined(options, 'equals');
  const encode = (name: 'equals' | 'gte' | 'lt'): Uint8Array | null =>
    options[name] === undefined ? null : context.encode(options[name], name);
  return [
    null,
    null,
    null,
    options.reverse ?? false,
    [options.index, encode('equals'), encode('gte'), encode('lt')],
  ];
}

/**
 * A query's range and stages, encoded as they are added. A mistake is kept until the query is run,
 * so that a whole chain fails in one way: by rejecting.
 */
export class PlanBuilder {
  readonly context: MapContext;
  readonly plan: () => Plan;

  private constructor(context: MapContext, makePlan: () => Plan) {
    this.context = context;
    this.plan = settleNow(makePlan);
  }

  static over(
    context: MapContext,
    options: QueryOptions | IndexQueryOptions | undefined,
  ): PlanBuilder {
    return new PlanBuilder(context, () => {
      const isNamed = (options as IndexQueryOptions | undefined)?.index !== undefined;
      const range = isNamed
        ? indexRange(context, options as IndexQueryOptions)
        : keyRange(context, options as QueryOptions);
      const signals = options?.signal ? [options.signal] : [];
      return { range, stages: [], signals, blank: blankAmong(options) };
    });
  }

  withCaptures(captures: Captures): PlanBuilder {
    return new PlanBuilder(this.context.with(captures), this.plan);
  }

  withStage(makeStage: () => Stage<Packed>): PlanBuilder {
    return new PlanBuilder(this.context, () => {
      const plan = this.plan();
      return { ...plan, stages: [...plan.stages, makeStage()] };
    });
  }

  /** The plan, also stopped by the signal among `options`, which the caller has checked. */
  planWith(options: AbortOptions | undefined): Plan {
    const plan = this.plan();
    return options?.signal ? { ...plan, signals: [...plan.signals, options.signal] } : plan;
  }
}
