import { unreachable } from '../../base/invariant.js';
import { type RowPage, type Sink, wantedBy } from '../../model/query-jobs.js';
import { type Grouping, neededBy, type Stage } from '../../model/stages.js';
import { current } from '../ambient.js';
import { chainStage, projectionSource } from './chain.js';
import type { Evaluator, Push } from './evaluator.js';
import { Pager } from './pager.js';
import { type Compare, comparisonOf, type Ranked, Sorter } from './sorter.js';
import { collectorFor, encodeResult, exactSum, reduceGroups } from './terminals.js';

/** Rows `from` up to `to` of two arrays. */
export interface RowSlice {
  readonly keys: readonly string[];
  readonly rows: readonly unknown[];
  /** Whether some rows must be opened even if no copies are wanted. */
  readonly mixed: boolean;
  readonly from: number;
  readonly to: number;
}

/** Rows between two looks at the clock. */
const BLOCK = 256;
const STEP_OUTPUT_BYTES = 256 * 1024;
const ITEM_OVERHEAD = 16;

/** Stops to give the process back (`paused`), or for the next page (`needsPage`). */
export type Run<Result = void> = Generator<'paused' | 'needsPage', Result, RowPage | null>;

function ranking(take: (item: Ranked) => boolean): Push {
  let arrival = 0;
  return (element, key) => take({ element, key, arrival: arrival++ });
}

/** One query's stages and sink, as a chain that rows are pushed through. */
export class QueryExecutor<V> {
  readonly #evaluator: Evaluator<V>;
  #pager: Pager<V> | undefined;
  #examined = 0;
  /** What `#examined` will be at the end of the current page. */
  #pageEnd = 0;
  #page: { to: number } | undefined;
  #items: unknown[] = [];
  #itemBytes = 0;
  readonly #head: Push;
  /** What is left to do after the last row, in order. */
  readonly #endings: (() => Run | undefined)[] = [];

  constructor(evaluator: Evaluator<V>, stages: readonly Stage<V>[], sink: Sink<V>) {
    this.#evaluator = evaluator;
    if (sink.kind === 'rows') {
      const project = projectionSource(evaluator, stages);
      this.#head = (value, key) => {
        const projection = project(value, key);
        return (
          projection === null ||
          this.#emit({ key, value: projection }, key.length + projection.length)
        );
      };
      return;
    }
    this.#head = stages.reduceRight((next: Push, stage, index) => {
      if (stage.kind === 'group') return this.#group(stage, next);
      if (stage.kind !== 'sort') return chainStage(evaluator, stage, next);
      const keep = neededBy(stages.slice(index + 1), wantedBy(sink));
      const compare = this.#comparison(stage.visitor);
      const pass = ({ element, key }: Ranked): boolean => next(element, key);
      const pager = this.#pager;
      if (sink.kind !== 'page' || pager === undefined)
        return ranking(this.#sort(compare, keep, pass));
      const order = pager.orderOf(compare);
      const enter = (unit: Ranked): boolean => {
        pager.enter(unit);
        return pass(unit);
      };
      return pager.resume(order, sink.isPresorted ? enter : this.#sort(order, keep, enter));
    }, this.#openSink(sink));
  }

  takeItems(): unknown[] {
    const items = this.#items;
    this.#items = [];
    this.#itemBytes = 0;
    return items;
  }

  /** How many rows at the end of the current page have not been visited. */
  get unread(): number {
    return Math.max(0, this.#pageEnd - this.#examined);
  }

  /** Leaves the unread rows out. The next page may bring them again. */
  dropPage(): void {
    if (this.#page !== undefined) this.#page.to = 0;
    this.#pageEnd = this.#examined;
  }

  *overSlices(
    slices: Iterable<RowSlice>,
    reverse: boolean,
    copy: boolean,
    open: (row: unknown, copy: boolean) => unknown,
  ): Run {
    const head = this.#head;
    const opened: Push = (row, key) => head(open(row, copy), key);
    for (const slice of slices) {
      if (!(yield* this.#feed(slice, reverse, copy || slice.mixed ? opened : head))) break;
    }
    yield* this.#end();
  }

  *overPages(first: RowPage | null): Run {
    const head = this.#head;
    const { decode } = this.#evaluator;
    const decoded: Push = (bytes, key) => head(decode(bytes as Uint8Array), key);
    for (let page = first; page !== null && page.keys.length > 0; page = yield 'needsPage') {
      const { keys, values: rows } = page;
      const slice = { keys, rows, mixed: false, from: 0, to: keys.length };
      this.#page = slice;
      this.#pageEnd = this.#examined + keys.length;
      if (!(yield* this.#feed(slice, false, decoded))) break;
    }
    yield* this.#end();
  }

  #emit(item: unknown, bytes: number): true {
    this.#items.push(item);
    this.#itemBytes += bytes + ITEM_OVERHEAD;
    return true;
  }

  #comparison(visitor: V): Compare {
    return comparisonOf(this.#evaluator.build(visitor), current.serial);
  }

  /** Must be called from the last stage to the first. */
  #sort(compare: Compare, keep: number, take: (item: Ranked) => boolean): (item: Ranked) => true {
    const sorter = new Sorter(compare, keep);
    this.#endings.unshift(() => this.#drain(sorter, take));
    return (item) => {
      sorter.add(item);
      return true;
    };
  }

  /** Must be called in the same order as `#sort`. */
  #group(grouping: Grouping<V>, next: Push): Push {
    const { push, result } = reduceGroups(this.#evaluator, grouping);
    this.#endings.unshift(() =>
      this.#feedAgain(result(), ({ group, value, key }) => next({ group, value }, key)),
    );
    return push;
  }

  #openSink(sink: Exclude<Sink<V>, { kind: 'rows' }>): Push {
    const evaluator = this.#evaluator;
    const endWith = (item: () => unknown): void => {
      this.#endings.push(() => void this.#emit(item(), 0));
    };
    switch (sink.kind) {
      case 'terminal': {
        const { push, result } = collectorFor(evaluator, sink.terminal);
        endWith(() => encodeResult(evaluator, result()));
        return push;
      }
      case 'aggregate': {
        const { push, result } = exactSum(evaluator, sink.numberOf);
        endWith(() => result().state());
        return push;
      }
      case 'top': {
        const emit = ({ key, arrival }: Ranked): boolean =>
          this.#emit({ key, arrival }, key.length);
        return ranking(this.#sort(this.#comparison(sink.compare), sink.count, emit));
      }
      case 'explain': {
        let matched = 0;
        endWith(() =>
          encodeResult(evaluator, { index: sink.index, examined: this.#examined, matched }),
        );
        return () => ++matched > 0;
      }
      case 'page': {
        const pager = new Pager(evaluator, sink);
        this.#pager = pager;
        endWith(() => pager.result());
        return pager.push;
      }
      case 'stream':
        return (element) => {
          const bytes = evaluator.encode(element, 'element');
          return this.#emit(bytes, bytes.length);
        };
      default:
        return unreachable(sink);
    }
  }

  /** Returns whether the chain wants more rows. */
  *#feed(slice: RowSlice, reverse: boolean, push: Push): Run<boolean> {
    for (let fed = 0; fed < slice.to - slice.from; ) {
      fed = this.#feedBlock(slice, reverse, fed, push);
      if (fed < 0) return false;
      if (this.#itemBytes >= STEP_OUTPUT_BYTES || this.#evaluator.mustPause()) yield 'paused';
    }
    return true;
  }

  /** Returns how many of the slice's rows are fed now, or -1 if the chain wants no more. */
  #feedBlock(
    { keys, rows, from, to }: RowSlice,
    reverse: boolean,
    start: number,
    push: Push,
  ): number {
    const end = Math.min(start + BLOCK, to - from);
    let fed = start;
    while (fed < end && this.#itemBytes < STEP_OUTPUT_BYTES) {
      const index = reverse ? to - 1 - fed : from + fed;
      const key = keys[index] as string;
      current.key = key;
      this.#examined++;
      if (!push(rows[index], key)) return -1;
      fed++;
    }
    return fed;
  }

  *#drain(sorter: Sorter, take: (ranked: Ranked) => boolean): Run {
    yield* this.#feedAgain(yield* sorter.sorted(this.#evaluator.mustPause), take);
  }

  /** For what a stage has held back until the last row. */
  *#feedAgain<Row extends { key: string }>(rows: readonly Row[], take: (row: Row) => boolean): Run {
    const examined = this.#examined;
    const slice = {
      keys: rows.map(({ key }) => key),
      rows,
      mixed: false,
      from: 0,
      to: rows.length,
    };
    yield* this.#feed(slice, false, (row) => {
      // These rows were counted when they came in.
      this.#examined = examined;
      return take(row as Row);
    });
  }

  *#end(): Run {
    for (const ending of this.#endings) yield* ending() ?? [];
  }
}
