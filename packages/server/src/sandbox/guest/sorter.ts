import type { WireVisitor } from '@sojourn/serializer/protocol';
import { current } from './ambient.js';
import { build } from './runtime.js';
import { sliceIsOver } from './slice.js';
import type { Push } from './stages.js';

export interface Ranked {
  readonly element: unknown;
  readonly key: string;
  readonly arrival: number;
}

/** The most that is sorted in one go. Longer lists are merged from such runs, with pauses. */
const RUN = 8192;

/** A stable sort that keeps only the first `keep` elements, and orders as `Array#sort` does. */
export class Sorter {
  readonly push: Push;
  readonly #compare: (a: Ranked, b: Ranked) => number;
  readonly #keep: number;
  #items: Ranked[] = [];
  /** The last of the best `keep` so far: what does not beat it need not be kept. */
  #bar: Ranked | undefined;

  constructor(visitor: WireVisitor, keep: number) {
    const visit = build(visitor);
    const serial = current.serial;
    const order = (a: unknown, b: unknown): number => {
      if (a === undefined || b === undefined)
        return Number(a === undefined) - Number(b === undefined);
      current.serial = serial;
      return +(visit(a, b) as number);
    };
    let arrival = -1;
    this.#keep = keep;
    this.#compare = (a, b) => {
      current.key = a.key;
      return order(a.element, b.element);
    };
    this.push = (element, key) => {
      arrival++;
      const bar = this.#bar;
      // Asked this way round, a comparator that never returns 0 still keeps the earlier of a tie.
      if (bar !== undefined && !(order(element, bar.element) < 0)) return true;
      if (this.#items.push({ element, key, arrival }) >= 2 * keep + 32) this.#cut();
      return true;
    };
  }

  #cut(): void {
    this.#items.sort(this.#compare).length = this.#keep;
    this.#bar = this.#items.at(-1);
  }

  *sorted(): Generator<'paused', Ranked[]> {
    let runs: Ranked[][] = [];
    for (let start = 0; start < this.#items.length; start += RUN) {
      runs.push(this.#items.slice(start, start + RUN).sort(this.#compare));
      if (sliceIsOver()) yield 'paused';
    }
    this.#items = [];
    while (runs.length > 1) {
      const merged: Ranked[][] = [];
      for (let index = 0; index < runs.length; index += 2) {
        merged.push(yield* this.#merge(runs[index] as Ranked[], runs[index + 1] ?? []));
      }
      runs = merged;
    }
    return (runs[0] ?? []).slice(0, this.#keep);
  }

  *#merge(left: Ranked[], right: Ranked[]): Generator<'paused', Ranked[]> {
    const merged: Ranked[] = [];
    let l = 0;
    let r = 0;
    while (l < left.length && r < right.length) {
      const rightFirst = this.#compare(right[r] as Ranked, left[l] as Ranked) < 0;
      merged.push((rightFirst ? right[r++] : left[l++]) as Ranked);
      if (merged.length % 1024 === 0 && sliceIsOver()) yield 'paused';
    }
    return merged.concat(left.slice(l), right.slice(r));
  }
}
