// One page of a query's elements, and where the next begins.
import { compareKeys } from '@sojourn/serializer/protocol';
import type { PageEnd, PageSink, SinkItems } from '../../model/query-jobs.js';
import type { Evaluator } from './evaluator.js';
import type { Compare, Ranked } from './sorter.js';
import { encodeResult } from './terminals.js';

/**
 * Pages resume at a unit: an entry or, after a sort, one of its elements, whose `arrival` counts
 * the elements of the same entry. The stages that follow may make several elements of one unit.
 */
export class Pager<V> {
  readonly #evaluator: Evaluator<V>;
  readonly #sink: PageSink;
  readonly #entries: [string, unknown][] = [];
  #sortedUnit: Ranked | undefined;
  #unit: Ranked | undefined;
  #givenOfUnit = 0;
  #end: { readonly unit: Ranked; readonly given: number } | undefined;
  #hasMore = false;

  constructor(evaluator: Evaluator<V>, sink: PageSink) {
    this.#evaluator = evaluator;
    this.#sink = sink;
  }

  /**
   * A total order, as far as one can be made of the comparator. Elements that it cannot compare with
   * themselves come last, two that each beat the other are a tie, and ties go by key.
   */
  orderOf(compare: Compare): Compare {
    const direction = this.#sink.reverse ? -1 : 1;
    const isOdd = (unit: Ranked): number => Number(Number.isNaN(compare(unit, unit)));
    return (a, b) => {
      const forth = compare(a, b);
      const order = Number.isNaN(forth)
        ? isOdd(a) - isOdd(b)
        : Number(compare(b, a) < 0) - Number(forth < 0);
      return order || direction * compareKeys(a.key, b.key) || a.arrival - b.arrival;
    };
  }

  /** In front of the sort: drops the units of earlier pages. */
  resume(
    order: Compare,
    next: (unit: Ranked) => boolean,
  ): (element: unknown, key: string) => boolean {
    const { after } = this.#sink;
    const last = after?.element && { ...after, element: this.#evaluator.decode(after.element) };
    let previous: Ranked | undefined;
    return (element, key) => {
      const unit = { element, key, arrival: previous?.key === key ? previous.arrival + 1 : 0 };
      previous = unit;
      return (!!last && order(unit, last) < 0) || next(unit);
    };
  }

  /** Behind the sort: the next elements are of this unit. */
  enter(unit: Ranked): void {
    this.#sortedUnit = unit;
  }

  readonly push = (element: unknown, key: string): boolean => {
    const { size, after } = this.#sink;
    const earlier = this.#unit;
    const unit =
      this.#sortedUnit ?? (earlier?.key === key ? earlier : { element: null, key, arrival: 0 });
    this.#unit = unit;
    this.#givenOfUnit = unit === earlier ? this.#givenOfUnit + 1 : 1;
    const given = this.#givenOfUnit;
    if (after?.key === key && after.arrival === unit.arrival && given <= after.given) return true;
    this.#hasMore = this.#entries.length === size;
    if (this.#hasMore) return false;
    this.#entries.push([key, element]);
    this.#end = { unit, given };
    return true;
  };

  /** `next` is the last field, so that the server can put its text there. */
  result(): SinkItems['page'] {
    const evaluator = this.#evaluator;
    const result = encodeResult(evaluator, { entries: this.#entries, next: undefined });
    if (!this.#hasMore || this.#end === undefined) return { result, end: null };
    const { unit, given } = this.#end;
    const compared = (): unknown => evaluator.pick(unit.element, this.#sink.comparedFields);
    const element = this.#sortedUnit ? evaluator.encode(compared(), 'element') : null;
    const end: PageEnd = { key: unit.key, arrival: unit.arrival, given, element };
    return { result, end };
  }
}
