import type { Captures } from '@sojourn/serializer';
import { COUNT, check, checkOptions, type Rule, SIGNAL, TEXT } from '@sojourn/serializer/arguments';
import type { Packed } from '@sojourn/serializer/internal';
import { decodeValue } from '@sojourn/serializer/internal';
import { Down, type Stage, type Terminal, Up } from '@sojourn/serializer/protocol';
import { clock } from '#platform';
import {
  captureSite,
  captureSiteIfCheap,
  type Entry,
  fromCaller,
  onBehalfOf,
} from './calls/call-site.js';
import { stream } from './calls/stream.js';
import { changeEach, EACH_RULES, type EachOptions } from './change-each.js';
import {
  type Change,
  type ChangeFeed,
  openChanges,
  type SubscribeOptions,
  type Subscription,
  subscribe,
} from './live/subscription.js';
import { type AbortOptions, type PlanBuilder, settleNow } from './query-plan.js';
import { QueryResult, type ResultPlan } from './query-result.js';
import { explainRefusal } from './stays.js';
import type { Reducer, SyncVisitor, Updater, Visitor } from './visitor-types.js';

export interface PageOptions extends AbortOptions {
  /** The most entries that the page has. */
  size: number;
  /** The `next` of the page before. */
  after?: string | undefined;
}

export interface Page<Element> {
  readonly entries: [key: string, element: Element][];
  /** Opaque and safe in a URL. Undefined on the last page. */
  readonly next: string | undefined;
}

export interface Explanation {
  /** The index that proposed the entries, or null for a scan. */
  readonly index: string | null;
  /** How many entries the stages were given. */
  readonly examined: number;
  /** How many elements came out. */
  readonly matched: number;
}

const SIZE: Rule = ['a whole number, 1 or more', (value) => COUNT[1](value) && value !== 0];
const PAGE_RULES = { size: SIZE, after: TEXT, signal: SIGNAL };

/** After `flatMap`, a change carries all the outputs of its key as one array. */
type Projected<Element, Flat extends boolean> = Flat extends true ? Element[] : Element;

/**
 * A pipeline that runs on the server, in key order, over one snapshot. A stage returns a new query
 * and leaves this one as it is. Every callback gets the element and the key that it came from.
 * `Value` is what the map holds, which a filter does not narrow.
 */
export class Query<Element, Flat extends boolean = false, Value = Element>
  implements AsyncIterable<Element>
{
  readonly #builder: PlanBuilder;

  constructor(builder: PlanBuilder) {
    this.#builder = builder;
  }

  /** Declares captures for the stages that follow. */
  with(captures: Captures): Query<Element, Flat, Value> {
    return new Query(this.#builder.withCaptures(captures));
  }

  filter<Kept extends Element>(
    predicate: (element: Element, key: string) => element is Kept,
  ): Query<Kept, Flat, Value>;
  filter<Result, Later = never>(
    predicate: SyncVisitor<Element, Result, Later>,
  ): Query<Element, Flat, Value>;
  filter(predicate: Visitor<Element, unknown>): Query<Element, Flat, Value> {
    return this.#visit('filter', predicate);
  }

  map<Next, Later = never>(project: SyncVisitor<Element, Next, Later>): Query<Next, Flat> {
    return this.#visit('map', project);
  }

  /** Like the array method: an array is spread, and anything else is one element. */
  flatMap<Next, Later = never>(
    expand: SyncVisitor<Element, Next | readonly Next[], Later>,
  ): Query<Next, true> {
    return this.#visit('flatMap', expand);
  }

  /** Stable. Followed by `limit(n)`, it keeps only n elements at a time. */
  sort(compare: (a: Element, b: Element) => number): Query<Element, Flat> {
    return this.#visit('sort', compare);
  }

  /**
   * One element for each group, in the order in which the groups first appear. Its `value` is reduced
   * from that group's own copy of `initial`.
   */
  group<Group, Result>(
    groupOf: Visitor<Element, Group>,
    reducer: Reducer<Element, Result>,
    initial: Result,
  ): Query<{ group: Group; value: Result }, Flat> {
    const stage = (): Stage<Packed> => [
      'group',
      this.#pack('group', groupOf),
      this.#pack('group', reducer),
      this.#builder.context.encode(initial, 'initial'),
    ];
    return new Query(this.#builder.withStage(() => onBehalfOf(this.group, stage)));
  }

  /** Keeps the first of equal elements. */
  distinct(): Query<Element, Flat> {
    return new Query(this.#builder.withStage(() => ['distinct']));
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

  /** Each element with the key that it came from. */
  entries(options?: AbortOptions): QueryResult<[key: string, element: Element][]> {
    return this.#end(this.entries, 'entries', options, () => ['entries']);
  }

  /** An entry that stays unchanged while the pages are read is on exactly one of them. */
  page(options: PageOptions): QueryResult<Page<Element>> {
    return this.#end(
      this.page,
      'page',
      options,
      () => {
        check('The option size of page', options?.size, SIZE);
        return ['page', options.size, options.after ?? null];
      },
      PAGE_RULES,
    );
  }

  /** Runs the stages, and tells how their entries were found. */
  explain(options?: AbortOptions): QueryResult<Explanation> {
    return this.#end(this.explain, 'explain', options, () => ['explain']);
  }

  /**
   * Changes every entry that passes the filters, as `updateKey` would, and resolves to their number.
   * It works in steps: each entry is tested again and changed atomically, and once.
   */
  updateEach(updater: Updater<Element, Value>, options?: EachOptions): Promise<number> {
    return this.#changeEach(this.updateEach, 'updateEach', options, () =>
      this.#pack('updateEach', updater),
    );
  }

  /** The same, deleting them. */
  deleteEach(options?: EachOptions): Promise<number> {
    return this.#changeEach(this.deleteEach, 'deleteEach', options, () => null);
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
      this.#builder.context.encode(initial, 'initial'),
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
      this.#builder.context.encode(initial, 'initial'),
    ]);
  }

  /** Streams the elements as fast as they are read. */
  [Symbol.asyncIterator](): AsyncIterableIterator<Element> {
    const { context, plan } = this.#builder;
    return stream(context.requests, captureSite(this[Symbol.asyncIterator]), {
      prepare: () => {
        const { range, stages, signals } = plan();
        return { draft: [Up.Stream, 0, context.map, range, stages], signals };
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
    return subscribe(this.#builder, listener, options, captureSite(this.subscribe));
  }

  /** `subscribe` as an async iterable. It begins now, not at the first `next()`. */
  changes(options?: SubscribeOptions): ChangeFeed<Projected<Element, Flat>> {
    return openChanges(this.#builder, options, captureSite(this.changes));
  }

  #changeEach(
    entry: Entry,
    method: string,
    options: EachOptions | undefined,
    pack: () => Packed | null,
  ): Promise<number> {
    try {
      checkOptions(method, options, EACH_RULES);
      const builder = this.#builder;
      return changeEach(
        builder.context,
        builder.planWith(options),
        pack(),
        options?.onProgress,
        captureSite(entry),
      );
    } catch (error) {
      return Promise.reject(fromCaller(error, entry));
    }
  }

  #pack(method: string, visitor: Entry): Packed {
    return this.#builder.context.pack(`The visitor of ${method}`, visitor);
  }

  #visit<Next, NextFlat extends boolean, NextValue>(
    kind: 'filter' | 'map' | 'flatMap' | 'sort',
    visitor: Entry,
  ): Query<Next, NextFlat, NextValue> {
    const pack = (): Packed => this.#pack(kind, visitor);
    return new Query(this.#builder.withStage(() => [kind, onBehalfOf(this[kind], pack)]));
  }

  #cut(kind: 'skip' | 'limit', count: number): Query<Element, Flat> {
    return new Query(
      this.#builder.withStage(() => {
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
    rules: Record<string, Rule> = { signal: SIGNAL },
  ): QueryResult<Result> {
    const { requests, map } = this.#builder.context;
    const plan = settleNow((): ResultPlan => {
      checkOptions(method, options, rules);
      const { range, stages, signals } = this.#builder.planWith(options);
      const terminal = onBehalfOf(entry, makeTerminal);
      return { request: [Up.Query, 0, map, range, stages, terminal], watchTag: Up.Watch, signals };
    });
    return new QueryResult(
      requests,
      plan,
      captureSiteIfCheap(entry, clock.now(), requests.unsettled),
    );
  }
}

explainRefusal(Query, 'a query', 'Await its result first, and pass that.');
