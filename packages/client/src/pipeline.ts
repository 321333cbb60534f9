import type { Packed } from '@sojourn/serializer/internal';
import { checkKey, type Stage, type WireRange } from '@sojourn/serializer/protocol';
import { checkOptions, FLAG, SIGNAL, TEXT } from './arguments.js';
import type { Scope } from './scope.js';

export interface AbortOptions {
  /** Stops the work on the server. The caller gets the signal's reason. */
  signal?: AbortSignal | undefined;
}

export interface QueryOptions extends AbortOptions {
  /** Only keys that begin with this. */
  prefix?: string | undefined;
  /** Only keys from this one on. */
  gte?: string | undefined;
  /** Only keys before this one. */
  lt?: string | undefined;
  /** From the last key to the first. */
  reverse?: boolean | undefined;
}

export interface Plan {
  readonly range: WireRange;
  readonly stages: Stage<Packed>[];
  readonly signals: readonly AbortSignal[];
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

const QUERY_RULES = { prefix: TEXT, gte: TEXT, lt: TEXT, reverse: FLAG, signal: SIGNAL };

/**
 * A query's range and stages, encoded as they are added. A mistake is kept until the query is run,
 * so that a whole chain fails in one way: by rejecting.
 */
export class Pipeline {
  readonly scope: Scope;
  readonly plan: () => Plan;

  private constructor(scope: Scope, makePlan: () => Plan) {
    this.scope = scope;
    this.plan = settleNow(makePlan);
  }

  static over(scope: Scope, options: QueryOptions | undefined): Pipeline {
    return new Pipeline(scope, () => {
      checkOptions('query', options, QUERY_RULES);
      const { prefix = null, gte = null, lt = null, reverse = false, signal } = options ?? {};
      for (const bound of [prefix, gte, lt]) {
        if (bound !== null) checkKey(bound, scope.requests.limits.keyBytes, 'A bound of a query');
      }
      return { range: [prefix, gte, lt, reverse], stages: [], signals: signal ? [signal] : [] };
    });
  }

  withStage(makeStage: () => Stage<Packed>): Pipeline {
    return new Pipeline(this.scope, () => {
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
