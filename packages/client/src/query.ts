import type { Packed } from '@sojourn/serializer/internal';
import { decodeValue } from '@sojourn/serializer/internal';
import { Down, type Terminal, Up } from '@sojourn/serializer/protocol';
import { COUNT, check, checkOptions, SIGNAL } from './arguments.js';
import { captureSite, type Entry, onBehalfOf } from './calls/call-site.js';
import { stream } from './calls/stream.js';
import {
  type Change,
  type ChangeFeed,
  openChanges,
  type SubscribeOptions,
  type Subscription,
  subscribe,
} from './live/subscription.js';
import { type AbortOptions, type Pipeline, settleNow } from './pipeline.js';
import { QueryResult } from './query-result.js';
import type { Reducer, Visitor } from './visitor-types.js';

/** After `flatMap`, a change carries all the outputs of its key as one array. */
type Projected<Element, Flat extends boolean> = Flat extends true ? Element[] : Element;

/**
 * A pipeline that runs on the server, in key order, over one snapshot. A stage returns a new query
 * and leaves this one as it is. Every callback gets the element and the key that it came from.
 */
export class Query<Element, Flat extends boolean = false> implements AsyncIterable<Element> {
  readonly #pipeline: Pipeline;

  constructor(pipeline: Pipeline) {
    this.#pipeline = pipeline;
  }

  filter<Kept extends Element>(
    predicate: (element: Element, key: string) => element is Kept,
  ): Query<Kept, Flat>;
  filter(predicate: Visitor<Element, unknown>): Query<Element, Flat>;
  filter(predicate: Visitor<Element, unknown>): Query<Element, Flat> {
    return this.#visit('filter', predicate);
  }

  map<Next>(project: Visitor<Element, Next>): Query<Next, Flat> {
    return this.#visit('map', project);
  }

  /** Like the array method: an array is spread, and anything else is one element. */
  flatMap<Next>(expand: Visitor<Element, Next | readonly Next[]>): Query<Next, true> {
    return this.#visit('flatMap', expand);
  }

  /** Stable. Followed by `limit(n)`, it keeps only n elements at a time. */
  sort(compare: (a: Element, b: Element) => number): Query<Element, Flat> {
    return this.#visit('sort', compare);
  }

  /** Keeps the first of equal elements. */
  distinct(): Query<Element, Flat> {
    return new Query(this.#pipeline.withStage(() => ['distinct']));
  }

  skip(count: number): Query<Element, Flat> {
    return this.#cut('skip', count);
  }

  limit(count: number): Query<Element, Flat> {
    return this.#cut('limit', count);
  }

  toArray(options?: AbortOptions): QueryResult<Element[]> {
    return this.#end(this.toArray, 'toArray', options, () => ['toArray']);
  }

  first(options?: AbortOptions): QueryResult<Element | undefined> {
    return this.#end(this.first, 'first', options, () => ['first']);
  }

  count(options?: AbortOptions): QueryResult<number> {
    return this.#end(this.count, 'count', options, () => ['count']);
  }

  /** The exact sum, rounded once, so the order of the numbers makes no difference. */
  sum(numberOf: Visitor<Element, number>, options?: AbortOptions): QueryResult<number> {
    return this.#measure('sum', numberOf, options);
  }

  average(
    numberOf: Visitor<Element, number>,
    options?: AbortOptions,
  ): QueryResult<number | undefined> {
    return this.#measure('average', numberOf, options);
  }

  /** The least number. For the element that has it, use `sort` and `first`. */
  min(numberOf: Visitor<Element, number>, options?: AbortOptions): QueryResult<number | undefined> {
    return this.#measure('min', numberOf, options);
  }

  /** The greatest number. For the element that has it, use `sort` and `first`. */
  max(numberOf: Visitor<Element, number>, options?: AbortOptions): QueryResult<number | undefined> {
    return this.#measure('max', numberOf, options);
  }

  reduce<Result>(
    reducer: Reducer<Element, Result>,
    initial: Result,
    options?: AbortOptions,
  ): QueryResult<Result> {
    return this.#end(this.reduce, 'reduce', options, () => [
      'reduce',
      this.#pack('reduce', reducer),
      this.#pipeline.scope.encode(initial, 'initial'),
    ]);
  }

  /** The elements of each group. */
  groupBy<Group>(
    groupOf: Visitor<Element, Group>,
    options?: AbortOptions,
  ): QueryResult<Map<Group, Element[]>>;
  /** The result of each group, reduced from that group's own copy of `initial`. */
  groupBy<Group, Result>(
    groupOf: Visitor<Element, Group>,
    reducer: Reducer<Element, Result>,
    initial: Result,
    options?: AbortOptions,
  ): QueryResult<Map<Group, Result>>;
  groupBy(
    groupOf: Entry,
    second?: Entry | AbortOptions,
    initial?: unknown,
    options?: AbortOptions,
  ): QueryResult<unknown> {
    const pack = (visitor: Entry): Packed => this.#pack('groupBy', visitor);
    if (typeof second !== 'function') {
      return this.#end(this.groupBy, 'groupBy', second, () => ['groupBy', pack(groupOf)]);
    }
    return this.#end(this.groupBy, 'groupBy', options, () => [
      'groupReduce',
      pack(groupOf),
      pack(second),
      this.#pipeline.scope.encode(initial, 'initial'),
    ]);
  }

  /** Streams the elements as fast as they are read. */
  [Symbol.asyncIterator](): AsyncIterableIterator<Element> {
    const { scope, plan } = this.#pipeline;
    return stream(scope.requests, captureSite(this[Symbol.asyncIterator]), {
      prepare: () => {
        const { range, stages, signals } = plan();
        return { draft: [Up.Stream, 0, scope.map, range, stages], signals };
      },
      unpack: (message) => (message[0] === Down.Items ? message[3] : []),
      decode: (bytes) => decodeValue(bytes) as Element,
    });
  }

  /**
   * Calls `listener` with each entry that matches now, resolves, and goes on with each change. If
   * the listener returns a promise, the next change waits for it. The query may have only `filter`,
   * `map` and `flatMap` stages.
   */
  subscribe(
    listener: (change: Change<Projected<Element, Flat>>) => unknown,
    options?: SubscribeOptions,
  ): Promise<Subscription> {
    return subscribe(this.#pipeline, listener, options, captureSite(this.subscribe));
  }

  /** `subscribe` as an async iterable. It begins now, not at the first `next()`. */
  changes(options?: SubscribeOptions): ChangeFeed<Projected<Element, Flat>> {
    return openChanges(this.#pipeline, options, captureSite(this.changes));
  }

  #pack(method: string, visitor: Entry): Packed {
    return this.#pipeline.scope.pack(`The visitor of ${method}`, visitor);
  }

  #visit<Next, NextFlat extends boolean>(
    kind: 'filter' | 'map' | 'flatMap' | 'sort',
    visitor: Entry,
  ): Query<Next, NextFlat> {
    const pack = (): Packed => this.#pack(kind, visitor);
    return new Query(this.#pipeline.withStage(() => [kind, onBehalfOf(this[kind], pack)]));
  }

  #cut(kind: 'skip' | 'limit', count: number): Query<Element, Flat> {
    return new Query(
      this.#pipeline.withStage(() => {
        check(`The count of ${kind}`, count, COUNT);
        return [kind, count];
      }),
    );
  }

  #measure<Result>(
    kind: 'sum' | 'average' | 'min' | 'max',
    numberOf: Entry,
    options: AbortOptions | undefined,
  ): QueryResult<Result> {
    return this.#end(this[kind], kind, options, () => [kind, this.#pack(kind, numberOf)]);
  }

  #end<Result>(
    entry: Entry,
    method: string,
    options: AbortOptions | undefined,
    makeTerminal: () => Terminal<Packed>,
  ): QueryResult<Result> {
    const plan = settleNow(() => {
      checkOptions(method, options, { signal: SIGNAL });
      return { ...this.#pipeline.planWith(options), terminal: onBehalfOf(entry, makeTerminal) };
    });
    return new QueryResult(this.#pipeline.scope, plan, captureSite(entry));
  }
}
